"""Joins the trees of any library into the forest operator."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from onbeat.compiler.ops import Array, Forest


@dataclass(frozen=True)
class Tree:
    """Node 0 is the root, and a leaf's children are negative. Splits are as in `Forest`."""

    feature: Array
    threshold: Array
    left: Array
    right: Array
    missing_goes_left: Array
    values: dict[int, Array]  # for each output that the tree adds to, a value at each leaf
    categories: dict[int, frozenset[int]] = field(default_factory=dict)


def float32_threshold(threshold: Any, inclusive: bool) -> Array:
    """What a float32 must be below, exactly when it is below this float64 or, if `inclusive`, equal to it."""
    exact = np.asarray(threshold, np.float64)
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32)
        too_low = rounded <= exact if inclusive else rounded < exact
        return np.where(too_low, np.nextafter(rounded, np.float32(np.inf)), rounded)


def join_trees(trees: Iterable[Tree], features: int, base: Any, **options: Any) -> Forest:
    """A tree that adds to several outputs becomes one tree for each."""
    columns: dict[str, Any] = defaultdict(list)
    categories: dict[int, frozenset[int]] = {}
    first = 0
    for tree in trees:
        is_leaf, own = tree.left < 0, np.arange(len(tree.left))
        left, right = (np.where(is_leaf, own, children) for children in (tree.left, tree.right))
        if right.min() < 0 or max(left.max(), right.max()) >= len(own):
            raise ValueError("a split has no child")
        for output, values in tree.values.items():
            parts = {
                "roots": [first],
                "tree_outputs": [output],
                "feature": np.where(is_leaf, 0, tree.feature).astype(int),
                "threshold": np.where(is_leaf, 0, tree.threshold).astype(np.float32),
                "left": left + first,
                "right": right + first,
                "missing_goes_left": np.asarray(tree.missing_goes_left, bool),
                "leaf_value": np.asarray(values, np.float32),
            }
            for name, part in parts.items():
                columns[name].append(part)
            categories |= {first + node: members for node, members in tree.categories.items()}
            first += len(own)
    if not first:
        raise ValueError("it has no trees")
    arrays: dict[str, Any] = {name: np.concatenate(parts) for name, parts in columns.items()}
    forest = Forest(features, np.array(base, np.float32).ravel(), categories=categories, **(arrays | options))
    _check(forest)
    return forest


def _check(forest: Forest) -> None:
    """The generated code trusts these indices."""
    if forest.feature.min() < 0 or forest.feature.max() >= forest.features:
        raise ValueError("a split reads a feature that the model does not have")
    if forest.tree_outputs.max() >= len(forest.base):
        raise ValueError("a tree adds to an output that the model does not have")
    values = np.concatenate([forest.leaf_value[forest.is_leaf], forest.base])
    if np.isnan(forest.threshold).any() or not np.isfinite(values).all():
        raise ValueError("a threshold, leaf or base score is not a number")
    forest.depths  # noqa: B018 (finds cycles)
