"""Turns a treelite model into the forest operator and its link function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest

from .trees import Tree, join_trees

LEAF, CATEGORICAL = 0, 2  # treelite's node types
LESS = 2  # and its comparison

LINKS: dict[str, Callable[[Node], Node]] = {
    "identity": lambda margin: margin,
    "sigmoid": lambda margin: t.unary("sigmoid", margin),
    "exponential": lambda margin: t.unary("exp", margin),
    "hinge": lambda margin: t.binary("less", 0, margin),
    "softmax": layers.softmax,
}


def link_name(model: Any) -> str:
    name = model.get_header_accessor().get_field("postprocessor")
    if name not in LINKS:
        raise UnsupportedError(
            f"the link function {name!r} is not supported.", "Train with another objective."
        )
    return name


def to_forest(model: Any, tree_count: int, missing_marker: float | None) -> Forest:
    header = model.get_header_accessor()
    classes = int(header.get_field("num_class").max())
    firsts = header.get_field("target_id").clip(0) * classes + header.get_field("class_id").clip(0)
    trees = (_tree(model.get_tree_accessor(index), int(firsts[index])) for index in range(tree_count))
    return join_trees(
        trees, model.num_feature, header.get_field("base_scores"), missing_marker=missing_marker
    )


def _tree(tree: Any, first_output: int) -> Tree:
    kind = tree.get_field("node_type")
    if (tree.get_field("cmp")[(kind != LEAF) & (kind != CATEGORICAL)] != LESS).any():
        raise UnsupportedError("a split uses another comparison than <.", "Save the model with XGBoost.")
    left, right = (np.where(kind == LEAF, -1, tree.get_field(name)) for name in ("cleft", "cright"))
    missing_goes_left = tree.get_field("default_left").astype(bool)
    sets = {}
    for node in np.flatnonzero(kind == CATEGORICAL):
        begin, end = (tree.get_field(f"category_list_{edge}")[node] for edge in ("begin", "end"))
        sets[int(node)] = frozenset(tree.get_field("category_list")[begin:end].tolist())
        if not tree.get_field("category_list_right_child")[node]:
            left[node], right[node] = right[node], left[node]
            missing_goes_left[node] = not missing_goes_left[node]
    splits = tree.get_field("split_index"), tree.get_field("threshold"), left, right, missing_goes_left
    return Tree(*splits, dict(enumerate(_leaf_values(tree), first_output)), sets)


def _leaf_values(tree: Any) -> Array:
    """One row for each output that the tree adds to."""
    begin, end = (tree.get_field(f"leaf_vector_{edge}").astype(int) for edge in ("begin", "end"))
    if not (end > begin).any():
        return np.array(tree.get_field("leaf_value"), np.float32)[None]
    places = np.where(end > begin, begin, 0) + np.arange((end - begin).max())[:, None]
    return tree.get_field("leaf_vector")[places].astype(np.float32)
