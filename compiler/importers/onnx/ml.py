"""ONNX-ML's linear models, support vector regressor and preprocessing."""

from collections.abc import Callable

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.machines.kernels import build_kernel, svm_kernels
from onbeat.compiler.importers.machines.posterior import machine_mean

from .call import OPERATORS, Call, operator

ML = "ai.onnx.ml."

OPERATORS.update(
    {
        ML + "Binarizer": lambda call: t.binary("less", call.get("threshold", 0.0), call.x),
        ML + "Scaler": lambda call: t.multiply(
            t.subtract(call.x, call.numbers("offset", [0])), call.numbers("scale", [1])
        ),
        ML + "ZipMap": lambda call: call.x,
    }
)


def _rows(x: Node) -> Node:
    return t.reshape(x, (-1, x.shape[-1]))


def for_each_row(x: Node, function: Callable[[Node], Node]) -> Node:
    return t.stack([function(t.index(_rows(x), [row])) for row in range(_rows(x).shape[0])], 0)


def transformed(scores: Node, transform: str | None) -> Node:
    functions = {
        "NONE": layers.FUNCTIONS["identity"],
        "LOGISTIC": layers.FUNCTIONS["sigmoid"],
        "SOFTMAX": layers.softmax,
    }
    if (transform or "NONE") not in functions:
        raise UnsupportedError(f"the transform {transform}")
    return functions[transform or "NONE"](scores)


def labelled(call: Call, scores: Node, returned: Node) -> list[Node]:
    """The label of the highest score. A label that is a word becomes its place in the list of classes."""
    best = t.reduce("argmax", scores, [-1], keep=False)
    numbers = call.get("classlabels_int64s") or call.get("classlabels_ints")
    are_places = not numbers or list(numbers) == list(range(scores.shape[-1]))
    return [best if are_places else t.gather(np.array(numbers), best), returned]


def _linear(call: Call) -> Node:
    weights = call.numbers("coefficients").reshape(-1, call.x.shape[-1]).T
    return layers.linear(_rows(call.x), weights, call.numbers("intercepts", np.zeros(weights.shape[1])))


@operator(ML + "LinearRegressor")
def linear_regressor(call: Call) -> Node:
    if (scores := _linear(call)).shape[1] == 1 and call.get("post_transform", "NONE") != "NONE":
        raise UnsupportedError("a transform of one target")
    return transformed(scores, call.get("post_transform"))


@operator(ML + "LinearClassifier")
def linear_classifier(call: Call) -> list[Node]:
    if (scores := _linear(call)).shape[1] == 1:
        raise UnsupportedError("one row of coefficients for two classes")
    return labelled(call, scores, transformed(scores, call.get("post_transform")))


@operator(ML + "SVMRegressor")
def support_vector_regressor(call: Call) -> Node:
    if call.get("one_class") or call.get("post_transform", "NONE") != "NONE":
        raise UnsupportedError("one class, or a transform")
    weights, rho, features = call.numbers("coefficients")[:, None], call.numbers("rho"), call.x.shape[-1]
    if not call.get("n_supports"):
        return layers.linear(_rows(call.x), weights, rho)
    kernels = svm_kernels(*call.numbers("kernel_params", [1, 0, 1]))
    description = kernels[call.get("kernel_type", "LINEAR").lower()]
    kernel, _ = build_kernel(description, call.numbers("support_vectors").reshape(len(weights), features))
    return for_each_row(
        call.x, lambda row: machine_mean(kernel, weights, np.vstack([rho, np.zeros((features, 1))]), row)
    )


@operator(ML + "Normalizer")
def normalizer(call: Call) -> Node:
    x = call.x
    norm = {
        "MAX": t.reduce("maximum", x, [-1]),
        "L1": t.reduce("add", t.unary("abs", x), [-1]),
        "L2": t.unary("sqrt", t.reduce("add", t.multiply(x, x), [-1])),
    }[call.get("norm", "MAX")]
    return t.where(norm, t.divide(x, norm), x)


@operator(ML + "Imputer")
def imputer(call: Call) -> Node:
    if not call.get("imputed_value_floats"):
        raise UnsupportedError("integers")
    marker = call.get("replaced_value_float", 0.0)
    is_missing = (
        t.logical_not(t.binary("equal", call.x, call.x))
        if marker != marker
        else t.binary("equal", call.x, marker)
    )
    return t.where(is_missing, call.numbers("imputed_value_floats"), call.x)


@operator(ML + "ArrayFeatureExtractor")
def extract(call: Call) -> Node:
    table, indices = call.inputs
    if isinstance(table, np.ndarray) and table.dtype == object:
        table = np.arange(table.size).reshape(table.shape)
    chosen = t.gather(table, t.reshape(indices, [-1]) if isinstance(indices, Node) else indices.ravel(), -1)
    return t.expand_dims(chosen, [0] * (chosen.ndim == 1))


@operator(ML + "OneHotEncoder")
def one_hot(call: Call) -> Node:
    if not call.get("cats_int64s"):
        raise UnsupportedError("words")
    return t.binary("equal", t.expand_dims(t.truncate(call.x), [-1]), call.numbers("cats_int64s"))
