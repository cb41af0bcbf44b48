"""ONNX-ML's linear models, support vector regressor and preprocessing."""

from collections.abc import Callable
from math import isnan

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.machines.kernels import build_kernel, svm_kernels
from onbeat.compiler.importers.machines.posterior import machine_mean

from .call import ML, Call, Converter


def for_each_row(x: Node, function: Callable[[Node], Node]) -> Node:
    """Apply a function of one row of features to each row of x."""
    row_count = x.size // x.shape[-1]
    return t.stack([function(t.index(_rows(x), [row])) for row in range(row_count)], 0)


def transformed(scores: Node, transform: str | None) -> Node:
    """The scores after an operator's `post_transform`."""
    if not transform or transform == "NONE":
        return scores
    if transform == "LOGISTIC":
        return t.unary("sigmoid", scores)
    if transform == "SOFTMAX":
        return layers.softmax(scores)
    raise UnsupportedError(f"the transform {transform}")


def labelled(call: Call, scores: Node, returned_scores: Node) -> list[Node]:
    """A classifier's two outputs. A label that is a word becomes its place in the list of classes."""
    label = t.reduce("argmax", scores, [-1], keep=False)
    numbers = call.get("classlabels_int64s") or call.get("classlabels_ints")
    if numbers and list(numbers) != list(range(scores.shape[-1])):
        label = t.gather(np.array(numbers), label)
    return [label, returned_scores]


def _rows(x: Node) -> Node:
    return t.reshape(x, (-1, x.shape[-1]))


def _linear_scores(call: Call) -> Node:
    weights = call.numbers("coefficients").reshape(-1, call.x.shape[-1]).T
    return layers.linear(_rows(call.x), weights, call.numbers("intercepts", np.zeros(weights.shape[1])))


def _linear_regressor(call: Call) -> Node:
    scores = _linear_scores(call)
    if scores.shape[1] == 1 and call.get("post_transform", "NONE") != "NONE":
        raise UnsupportedError("a transform of one target")
    return transformed(scores, call.get("post_transform"))


def _linear_classifier(call: Call) -> list[Node]:
    scores = _linear_scores(call)
    if scores.shape[1] == 1:
        raise UnsupportedError("one row of coefficients for two classes")
    return labelled(call, scores, transformed(scores, call.get("post_transform")))


def _support_vector_regressor(call: Call) -> Node:
    if call.get("one_class") or call.get("post_transform", "NONE") != "NONE":
        raise UnsupportedError("one class, or a transform")
    weights = call.numbers("coefficients")[:, None]
    intercept = call.numbers("rho")
    if not call.get("n_supports"):
        return layers.linear(_rows(call.x), weights, intercept)
    features = call.x.shape[-1]
    descriptions = svm_kernels(*call.numbers("kernel_params", [1, 0, 1]))
    description = descriptions[call.get("kernel_type", "LINEAR").lower()]
    points = call.numbers("support_vectors").reshape(len(weights), features)
    kernel = build_kernel(description, points).kernel
    trend = np.vstack([intercept, np.zeros((features, 1))])
    return for_each_row(call.x, lambda row: machine_mean(kernel, weights, trend, row))


def _scaler(call: Call) -> Node:
    return t.multiply(t.subtract(call.x, call.numbers("offset", [0])), call.numbers("scale", [1]))


def _normalizer(call: Call) -> Node:
    x = call.x
    norms = {
        "MAX": t.reduce("maximum", x, [-1]),
        "L1": t.reduce("add", t.unary("abs", x), [-1]),
        "L2": t.unary("sqrt", t.reduce("add", t.multiply(x, x), [-1])),
    }
    norm = norms[call.get("norm", "MAX")]
    return t.where(norm, t.divide(x, norm), x)


def _imputer(call: Call) -> Node:
    if not call.get("imputed_value_floats"):
        raise UnsupportedError("integers")
    marker = call.get("replaced_value_float", 0.0)
    if isnan(marker):
        is_missing = t.logical_not(t.binary("equal", call.x, call.x))
    else:
        is_missing = t.binary("equal", call.x, marker)
    return t.where(is_missing, call.numbers("imputed_value_floats"), call.x)


def _extract_features(call: Call) -> Node:
    table, indices = call.inputs
    if isinstance(table, np.ndarray) and table.dtype == object:
        table = np.arange(table.size).reshape(table.shape)  # a word becomes its place
    flat_indices = t.reshape(indices, [-1]) if isinstance(indices, Node) else indices.ravel()
    chosen = t.gather(table, flat_indices, -1)
    new_axes = [0] if chosen.ndim == 1 else []
    return t.expand_dims(chosen, new_axes)


def _one_hot(call: Call) -> Node:
    if not call.get("cats_int64s"):
        raise UnsupportedError("words")
    return t.binary("equal", t.expand_dims(t.truncate(call.x), [-1]), call.numbers("cats_int64s"))


OPERATORS: dict[str, Converter] = {
    ML + "ArrayFeatureExtractor": _extract_features,
    ML + "Binarizer": lambda call: t.binary("less", call.get("threshold", 0.0), call.x),
    ML + "Imputer": _imputer,
    ML + "LinearClassifier": _linear_classifier,
    ML + "LinearRegressor": _linear_regressor,
    ML + "Normalizer": _normalizer,
    ML + "OneHotEncoder": _one_hot,
    ML + "Scaler": _scaler,
    ML + "SVMRegressor": _support_vector_regressor,
    ML + "ZipMap": lambda call: call.x,
}
