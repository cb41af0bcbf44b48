"""Sums of decision trees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .base import Array, Op, Shape, ShapeError, format_shape

LIGHTGBM_ZERO = np.float32(1e-35)


def float_order(values: Array) -> Array:
    """Integers that sort as these float32 values do. Neighbours differ by 1, and both zeros give 0."""
    bits = np.asarray(values, np.float32).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def from_float_order(order: Array) -> Array:
    return np.where(order < 0, 0x80000000 - order, order).astype(np.uint32).view(np.float32)


@dataclass(frozen=True, eq=False)
class Forest(Op):
    """Each output is its base value plus one leaf of each of its trees, added in order in float32.

    The node arrays run over all trees. A row goes left if its float32 feature is below the threshold,
    so an importer turns any other comparison into this one. At a node in `categories` it goes right if
    the feature's category is in the set. Both children of a leaf are the leaf.

    `dialect` holds what the libraries disagree on. XGBoost's category is the integer part of a value that
    is not negative. LightGBM's is that of a value above -1, and its marker also covers all within 1e-35 of
    it, in numerical splits only. ONNX's is a whole value.
    """

    features: int
    base: Array
    roots: Array
    tree_outputs: Array
    feature: Array
    threshold: Array
    left: Array
    right: Array
    missing_goes_left: Array
    leaf_value: Array
    categories: Mapping[int, frozenset[int]] = field(default_factory=dict)
    missing_marker: float | None = None
    dialect: Literal["xgboost", "lightgbm", "onnx"] = "xgboost"

    @cached_property
    def is_leaf(self) -> Array:
        return self.left == np.arange(len(self.left))

    @cached_property
    def depths(self) -> Array:
        depths = np.zeros(len(self.roots), int)
        nodes, trees = self.roots, np.arange(len(self.roots))
        visited = 0
        while len(nodes):
            visited += len(nodes)
            if visited > len(self.left):
                raise ShapeError("a tree has a cycle")
            splits = ~self.is_leaf[nodes]
            depths[trees[splits]] += 1
            nodes = np.concatenate([self.left[nodes[splits]], self.right[nodes[splits]]])
            trees = np.tile(trees[splits], 2)
        return depths

    @property
    def adds_to(self) -> Array:
        """[tree, output]: whether the one is part of the other."""
        return self.tree_outputs[:, None] == np.arange(len(self.base))

    @cached_property
    def tree_of_node(self) -> Array:
        """-1 for a node that no root leads to."""
        trees, level = np.full(len(self.left), -1), self.roots
        trees[level] = np.arange(len(level))
        while len(splits := level[~self.is_leaf[level]]):
            trees[level := np.concatenate([self.left[splits], self.right[splits]])] = np.tile(
                trees[splits], 2
            )
        return trees

    def result_shape(self, *shapes: Shape) -> Shape:
        if shapes[0] != (self.features,):
            raise ShapeError(f"the forest takes {self.features} features, not {format_shape(shapes[0])}")
        return self.base.shape

    def children(self, nodes: Array, values: Array) -> Array:
        """Where each node sends the float32 value of its feature."""
        missing, goes_left = np.isnan(values), values < self.threshold[nodes]
        if self.missing_marker is not None:
            within = LIGHTGBM_ZERO * (self.dialect == "lightgbm")
            missing |= np.abs(values - np.float32(self.missing_marker)) <= within
        for node in self.categories.keys() & set(np.unique(nodes).tolist() if self.categories else ()):
            here = values[nodes == node]
            valid = {"xgboost": here >= 0, "lightgbm": here > -1, "onnx": here % 1 == 0}[self.dialect]
            goes_left[nodes == node] = ~(valid & np.isin(np.trunc(here), list(self.categories[node])))
            if self.dialect == "lightgbm":
                missing[nodes == node] = np.isnan(here)
        goes_left = np.where(missing, self.missing_goes_left[nodes], goes_left)
        return np.where(goes_left, self.left[nodes], self.right[nodes])

    def leaves(self, rows: Array) -> Array:
        """The leaf that each row reaches in each tree."""
        rows, nodes = rows.astype(np.float32), np.tile(self.roots, (len(rows), 1))
        for _ in range(self.depths.max(initial=0)):
            nodes = self.children(nodes, np.take_along_axis(rows, self.feature[nodes], axis=1))
        return nodes

    def with_fixed(self, features: Sequence[int], values: Sequence[float]) -> "Forest":
        """The forest on the other features, without the splits that these values decide."""
        row, nodes = np.zeros(self.features, np.float32), np.arange(len(self.left))
        row[list(features)] = values
        decided = np.isin(self.feature, features)
        ahead = np.where(decided, self.children(nodes, row[self.feature]), nodes)
        while (ahead != ahead[ahead]).any():
            ahead = ahead[ahead]
        left, right, kept = ahead[self.left], ahead[self.right], [ahead[self.roots]]
        while len(splits := kept[-1][~self.is_leaf[kept[-1]]]):
            kept.append(np.concatenate([left[splits], right[splits]]))
        order, places = np.concatenate(kept), np.full(len(nodes), -1)
        places[order] = np.arange(len(order))
        free = np.delete(np.arange(self.features), features)
        return replace(
            self,
            features=len(free),
            roots=places[kept[0]],
            feature=np.searchsorted(free, self.feature[order]) * ~self.is_leaf[order],
            left=places[left[order]],
            right=places[right[order]],
            categories={int(places[n]): members for n, members in self.categories.items() if places[n] >= 0},
            **{name: getattr(self, name)[order] for name in ("threshold", "missing_goes_left", "leaf_value")},
        )

    def evaluate(self, *values: Array) -> Array:
        leaves = self.leaf_value[self.leaves(values[0])].astype(np.float32)
        total = np.tile(self.base.astype(np.float32), (len(leaves), 1))
        for tree, output in enumerate(self.tree_outputs):
            total[:, output] += leaves[:, tree]
        return total.astype(np.float64)

    def behind(self, scale: Callable[[Array, Array], Array]) -> "Forest":
        """The forest that takes the same leaves on raw features as this one does on scaled ones.

        `scale(values, features)` must not fall as a value rises. Inverting it by algebra would round
        differently and flip rows that lie on a threshold, so each threshold is found by bisection.
        """
        limit = int(float_order(np.array(np.inf)))
        goes_left = np.full(len(self.threshold), -limit - 1)
        goes_right = np.full(len(self.threshold), limit)
        while (undecided := goes_right - goes_left > 1).any():
            middle = (goes_left + goes_right + 1) // 2
            with np.errstate(over="ignore"):
                below = scale(from_float_order(middle), self.feature).astype(np.float32) < self.threshold
            goes_left = np.where(undecided & below, middle, goes_left)
            goes_right = np.where(undecided & ~below, middle, goes_right)
        return replace(self, threshold=from_float_order(goes_right))

    def multiplies(self, result: Shape) -> int:
        return int(self.depths.sum())

    def describe(self) -> str:
        return f"forest, {len(self.roots)} trees, depth {self.depths.max(initial=0)}, {len(self.left)} nodes"
