"""Sums of decision trees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, assert_never

import numpy as np

from .base import Array, Op, Shape, ShapeError, format_shape

LIGHTGBM_ZERO = np.float32(1e-35)


def float_order(values: Array) -> Array:
    """Returns integers that sort as these float32 values do. Neighbours differ by 1; both zeros give 0."""
    bits = np.asarray(values, np.float32).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def from_float_order(order: Array) -> Array:
    """Undoes `float_order`."""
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
        """The most splits from each tree's root to a leaf."""
        depths = np.zeros(len(self.roots), int)
        nodes = self.roots
        trees = np.arange(len(self.roots))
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
        """Whether each tree is part of each output, as [tree, output]."""
        return self.tree_outputs[:, None] == np.arange(len(self.base))

    @cached_property
    def tree_of_node(self) -> Array:
        """The tree of each node, or -1 for a node that no root leads to."""
        trees = np.full(len(self.left), -1)
        trees[self.roots] = np.arange(len(self.roots))
        splits = self._splits_among(self.roots)
        while len(splits):
            children = np.concatenate([self.left[splits], self.right[splits]])
            trees[children] = np.tile(trees[splits], 2)
            splits = self._splits_among(children)
        return trees

    def _splits_among(self, nodes: Array) -> Array:
        return nodes[~self.is_leaf[nodes]]

    def result_shape(self, *shapes: Shape) -> Shape:
        if shapes[0] != (self.features,):
            raise ShapeError(f"the forest takes {self.features} features, not {format_shape(shapes[0])}")
        return self.base.shape

    def children(self, nodes: Array, values: Array) -> Array:
        """Returns the child to which each node sends the float32 value of its feature."""
        goes_left = values < self.threshold[nodes]
        is_missing = np.isnan(values)
        if self.missing_marker is not None:
            tolerance = LIGHTGBM_ZERO if self.dialect == "lightgbm" else 0
            is_missing |= np.abs(values - np.float32(self.missing_marker)) <= tolerance
        if self.categories:
            for node in self.categories.keys() & set(np.unique(nodes).tolist()):
                here = nodes == node
                goes_left[here] = ~self._is_in(values[here], self.categories[node])
                if self.dialect == "lightgbm":
                    is_missing[here] = np.isnan(values[here])
        goes_left = np.where(is_missing, self.missing_goes_left[nodes], goes_left)
        return np.where(goes_left, self.left[nodes], self.right[nodes])

    def _is_in(self, values: Array, categories: frozenset[int]) -> Array:
        match self.dialect:
            case "xgboost":
                is_category = values >= 0
            case "lightgbm":
                is_category = values > -1
            case "onnx":
                is_category = values % 1 == 0
            case _:
                assert_never(self.dialect)
        return is_category & np.isin(np.trunc(values), list(categories))

    def leaves(self, rows: Array) -> Array:
        """Returns the leaf that each row reaches in each tree."""
        rows = rows.astype(np.float32)
        nodes = np.tile(self.roots, (len(rows), 1))
        for _ in range(self.depths.max(initial=0)):
            nodes = self.children(nodes, np.take_along_axis(rows, self.feature[nodes], axis=1))
        return nodes

    def with_fixed(self, features: Sequence[int], values: Sequence[float]) -> "Forest":
        """Returns the forest on the other features, without the splits that these values decide."""
        shortcut = self._past_decided_splits(features, values)
        roots, left, right = shortcut[self.roots], shortcut[self.left], shortcut[self.right]

        by_depth = [roots]
        splits = self._splits_among(roots)
        while len(splits):
            by_depth.append(np.concatenate([left[splits], right[splits]]))
            splits = self._splits_among(by_depth[-1])
        kept = np.concatenate(by_depth)
        places = np.full(len(self.left), -1)
        places[kept] = np.arange(len(kept))

        free = np.delete(np.arange(self.features), features)
        return replace(
            self,
            features=len(free),
            roots=places[roots],
            feature=np.where(self.is_leaf[kept], 0, np.searchsorted(free, self.feature[kept])),
            threshold=self.threshold[kept],
            left=places[left[kept]],
            right=places[right[kept]],
            missing_goes_left=self.missing_goes_left[kept],
            leaf_value=self.leaf_value[kept],
            categories={
                int(places[node]): members for node, members in self.categories.items() if places[node] >= 0
            },
        )

    def _past_decided_splits(self, features: Sequence[int], values: Sequence[float]) -> Array:
        """Returns, for each node, the first node from there on that these values do not decide."""
        row = np.zeros(self.features, np.float32)
        row[list(features)] = values
        nodes = np.arange(len(self.left))
        shortcut = np.where(np.isin(self.feature, features), self.children(nodes, row[self.feature]), nodes)
        while (shortcut != shortcut[shortcut]).any():
            shortcut = shortcut[shortcut]
        return shortcut

    def evaluate(self, *values: Array) -> Array:
        leaves = self.leaf_value[self.leaves(values[0])].astype(np.float32)
        total = np.tile(self.base.astype(np.float32), (len(leaves), 1))
        for tree, output in enumerate(self.tree_outputs):
            total[:, output] += leaves[:, tree]
        return total.astype(np.float64)

    def behind(self, scale: Callable[[Array, Array], Array]) -> "Forest":
        """Returns the forest that takes the same leaves on raw features as this one does on scaled ones.

        `scale(values, features)` must not fall as a value rises. Inverting it by algebra would round
        differently and flip rows that lie on a threshold, so each threshold is found by bisection.
        """
        limit = int(float_order(np.array(np.inf)))
        goes_left = np.full(len(self.threshold), -limit - 1)
        goes_right = np.full(len(self.threshold), limit)
        while (goes_right - goes_left > 1).any():
            undecided = goes_right - goes_left > 1
            middle = (goes_left + goes_right + 1) // 2
            with np.errstate(over="ignore"):
                below = scale(from_float_order(middle), self.feature).astype(np.float32) < self.threshold
            goes_left = np.where(undecided & below, middle, goes_left)
            goes_right = np.where(undecided & ~below, middle, goes_right)
        return replace(self, threshold=from_float_order(goes_right))

    def multiplies(self, result: Shape) -> int:
        return int(self.depths.sum())

    def title(self) -> str:
        return "forest"

    def describe(self) -> str:
        return f"forest, {len(self.roots)} trees, depth {self.depths.max(initial=0)}, {len(self.left)} nodes"
