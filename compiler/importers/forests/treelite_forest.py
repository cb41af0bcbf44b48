"""Turns a treelite model into the forest operator and its link function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest

from .trees import NO_CHILD, Tree, join_trees

# treelite's numbers for two types of node, and for the comparison <.
_LEAF = 0
_CATEGORICAL = 2
_LESS = 2

LINKS: dict[str, Callable[[Node], Node]] = {
    "identity": lambda margin: margin,
    "sigmoid": lambda margin: t.unary("sigmoid", margin),
    "exponential": lambda margin: t.unary("exp", margin),
    "hinge": lambda margin: t.binary("less", 0, margin),
    "softmax": layers.softmax,
}


def link_name(model: Any) -> str:
    """The key in `LINKS` of the function that turns the sum of the leaves into the prediction."""
    name = model.get_header_accessor().get_field("postprocessor")
    if name not in LINKS:
        raise UnsupportedError(
            f"the link function {name!r} is not supported.", "Train with another objective."
        )
    return name


def to_forest(model: Any, tree_count: int, missing_marker: float | None) -> Forest:
    """The forest of the model's first `tree_count` trees."""
    header = model.get_header_accessor()
    classes = int(header.get_field("num_class").max())
    first_outputs = header.get_field("target_id").clip(0) * classes + header.get_field("class_id").clip(0)
    trees = (_tree(model.get_tree_accessor(i), int(first_outputs[i])) for i in range(tree_count))
    return join_trees(
        trees, model.num_feature, header.get_field("base_scores"), missing_marker=missing_marker
    )


def _tree(tree: Any, first_output: int) -> Tree:
    node_type = tree.get_field("node_type")
    is_numerical = (node_type != _LEAF) & (node_type != _CATEGORICAL)
    if (tree.get_field("cmp")[is_numerical] != _LESS).any():
        raise UnsupportedError("a split uses another comparison than <.", "Save the model with XGBoost.")
    left = np.where(node_type == _LEAF, NO_CHILD, tree.get_field("cleft"))
    right = np.where(node_type == _LEAF, NO_CHILD, tree.get_field("cright"))
    missing_goes_left = tree.get_field("default_left").astype(bool)
    categories = {}
    for node in np.flatnonzero(node_type == _CATEGORICAL):
        begin = tree.get_field("category_list_begin")[node]
        end = tree.get_field("category_list_end")[node]
        categories[int(node)] = frozenset(tree.get_field("category_list")[begin:end].tolist())
        if not tree.get_field("category_list_right_child")[node]:
            left[node], right[node] = right[node], left[node]
            missing_goes_left[node] = not missing_goes_left[node]
    return Tree(
        feature=tree.get_field("split_index"),
        threshold=tree.get_field("threshold"),
        left=left,
        right=right,
        missing_goes_left=missing_goes_left,
        values=dict(enumerate(_leaf_values(tree), first_output)),
        categories=categories,
    )


def _leaf_values(tree: Any) -> Array:
    """One row for each output that the tree adds to."""
    begin = tree.get_field("leaf_vector_begin").astype(int)
    end = tree.get_field("leaf_vector_end").astype(int)
    has_vector = end > begin
    if not has_vector.any():
        return np.array(tree.get_field("leaf_value"), np.float32)[None]
    places = np.where(has_vector, begin, 0) + np.arange((end - begin).max())[:, None]
    return tree.get_field("leaf_vector")[places].astype(np.float32)
