"""scikit-learn's trees and forests. A classifier gives its probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.forests.trees import NO_CHILD, Tree, float32_threshold, join_trees
from onbeat.compiler.ops import Array

_LEAST_TOTAL = 1e-300  # keeps a leaf without samples from dividing by zero


def _regressor(model: Any, x: Node) -> Node:
    members = _members(model)
    return _mean_of_trees(members, [_node_values(tree) for tree in members], x)


def _classifier(model: Any, x: Node) -> Node:
    if model.n_outputs_ > 1:
        raise UnsupportedError("a classifier with several outputs is not supported.", "Train one for each.")
    members = _members(model)
    probabilities = []
    for tree in members:
        counts = _node_values(tree)
        probabilities.append(counts / np.maximum(counts.sum(axis=1, keepdims=True), _LEAST_TOTAL))
    return _mean_of_trees(members, probabilities, x)


def _members(model: Any) -> list[Any]:
    """The trees of a forest, or the one of a lone tree."""
    return [member.tree_ for member in getattr(model, "estimators_", [model])]


def _node_values(tree: Any) -> Array:
    """The values as [node, output]."""
    return tree.value.reshape(tree.node_count, -1)


def _mean_of_trees(members: list[Any], node_values: list[Array], x: Node) -> Node:
    trees = []
    for tree, values in zip(members, node_values, strict=True):
        trees.append(_tree(tree, dict(enumerate(values.T / len(members)))))
    return Node(join_trees(trees, x.size, np.zeros(len(trees[0].values))), x)


def _tree(tree: Any, values: dict[int, Array]) -> Tree:
    """scikit-learn casts a row to float32, and then compares with <= in float64."""
    return Tree(
        feature=tree.feature,
        threshold=float32_threshold(tree.threshold, inclusive=True),
        left=tree.children_left,
        right=tree.children_right,
        missing_goes_left=getattr(tree, "missing_go_to_left", np.zeros(tree.node_count)),
        values=values,
    )


def _boosting(model: Any, x: Node) -> Node:
    if model.init not in (None, "zero"):
        raise UnsupportedError("boosting from another estimator is not supported.", "Train with init=None.")
    base = model._raw_predict_init(np.zeros((1, x.size), np.float32))
    trees = []
    for stage in model.estimators_:
        for output, member in enumerate(stage):
            trees.append(_tree(member.tree_, {output: member.tree_.value.ravel() * model.learning_rate}))
    return _through_link(model, Node(join_trees(trees, x.size, base), x))


def _histogram_boosting(model: Any, x: Node) -> Node:
    if model.is_categorical_ is not None:
        raise UnsupportedError("its categorical features are not supported.", "Encode them as numbers.")
    trees = []
    for stage in model._predictors:
        for output, predictor in enumerate(stage):
            trees.append(_histogram_tree(predictor.nodes, output))
    return _through_link(model, Node(join_trees(trees, x.size, model._baseline_prediction), x))


def _histogram_tree(nodes: Any, output: int) -> Tree:
    return Tree(
        feature=nodes["feature_idx"],
        threshold=float32_threshold(nodes["num_threshold"], inclusive=True),
        left=np.where(nodes["is_leaf"], NO_CHILD, nodes["left"].astype(int)),
        right=np.where(nodes["is_leaf"], NO_CHILD, nodes["right"].astype(int)),
        missing_goes_left=nodes["missing_go_to_left"],
        values={output: nodes["value"]},
    )


def _through_link(model: Any, margin: Node) -> Node:
    """Turn the sum of a boosted model's leaves into its prediction."""
    match type(model._loss.link).__name__:
        case "IdentityLink":
            return margin
        case "LogLink":
            return t.unary("exp", margin)
        case "MultinomialLogit":
            return layers.softmax(margin)
        case "LogitLink":
            return t.unary("sigmoid", t.multiply(margin, np.array([-1, 1])))
        case "HalfLogitLink":
            return t.unary("sigmoid", t.multiply(margin, np.array([-2, 2])))
        case _:
            raise UnsupportedError(f"the loss {model.loss!r} is not supported.", "Train with a built-in one.")


# For each class, what gives its prediction for a row x.
FORESTS: dict[str, Callable[[Any, Node], Node]] = {
    "DecisionTreeRegressor": _regressor,
    "DecisionTreeClassifier": _classifier,
    "ExtraTreeRegressor": _regressor,
    "ExtraTreeClassifier": _classifier,
    "RandomForestRegressor": _regressor,
    "RandomForestClassifier": _classifier,
    "ExtraTreesRegressor": _regressor,
    "ExtraTreesClassifier": _classifier,
    "GradientBoostingRegressor": _boosting,
    "GradientBoostingClassifier": _boosting,
    "HistGradientBoostingRegressor": _histogram_boosting,
    "HistGradientBoostingClassifier": _histogram_boosting,
}
