"""scikit-learn's trees and forests. A classifier gives its probabilities."""

from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.forests.trees import Tree, float32_threshold, join_trees

from .machines import own_class

_FAMILIES = "DecisionTree ExtraTree RandomForest ExtraTrees GradientBoosting HistGradientBoosting"
FORESTS = [family + task for family in _FAMILIES.split() for task in ("Regressor", "Classifier")]


def forest(model: Any, x: Node) -> Node:
    kind = own_class(model)
    if "Boosting" in kind:
        return _boosted(model, x)
    if "Classifier" in kind and model.n_outputs_ > 1:
        raise UnsupportedError("a classifier with several outputs is not supported.", "Train one for each.")
    members = [member.tree_ for member in getattr(model, "estimators_", [model])]
    trees = []
    for tree in members:
        values = tree.value.reshape(tree.node_count, -1)
        if "Classifier" in kind:
            values = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
        trees.append(_tree(tree, dict(enumerate(values.T / len(members)))))
    return Node(join_trees(trees, x.size, np.zeros(len(trees[0].values))), x)


def _tree(tree: Any, values: dict[int, Any]) -> Tree:
    """scikit-learn casts a row to float32, and then compares with <= in float64."""
    sides = getattr(tree, "missing_go_to_left", np.zeros(tree.node_count))
    threshold = float32_threshold(tree.threshold, inclusive=True)
    return Tree(tree.feature, threshold, tree.children_left, tree.children_right, sides, values)


def _boosted(model: Any, x: Node) -> Node:
    if own_class(model).startswith("Hist"):
        if model.is_categorical_ is not None:
            raise UnsupportedError("its categorical features are not supported.", "Encode them as numbers.")
        base = model._baseline_prediction
        trees = [
            _histogram_tree(tree.nodes, i) for stage in model._predictors for i, tree in enumerate(stage)
        ]
    else:
        if model.init not in (None, "zero"):
            raise UnsupportedError(
                "boosting from another estimator is not supported.", "Train with init=None."
            )
        base = model._raw_predict_init(np.zeros((1, x.size), np.float32))
        trees = [
            _tree(member.tree_, {i: member.tree_.value.ravel() * model.learning_rate})
            for stage in model.estimators_
            for i, member in enumerate(stage)
        ]
    margin = Node(join_trees(trees, x.size, base), x)
    match type(model._loss.link).__name__:
        case "IdentityLink":
            return margin
        case "LogLink":
            return t.unary("exp", margin)
        case "MultinomialLogit":
            return layers.softmax(margin)
        case "LogitLink" | "HalfLogitLink" as link:
            slope = 1 if link == "LogitLink" else 2
            return t.unary("sigmoid", t.multiply(margin, np.array([-slope, slope])))
    raise UnsupportedError(f"the loss {model.loss!r} is not supported.", "Train with a built-in one.")


def _histogram_tree(nodes: Any, output: int) -> Tree:
    left, right = (np.where(nodes["is_leaf"], -1, nodes[side].astype(int)) for side in ("left", "right"))
    threshold = float32_threshold(nodes["num_threshold"], inclusive=True)
    return Tree(
        nodes["feature_idx"], threshold, left, right, nodes["missing_go_to_left"], {output: nodes["value"]}
    )
