"""ONNX's element-wise operators and reductions."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from onnx import TensorProto

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .call import OPERATORS, Call, operator

_SAME_NAME = """
    Abs Acos Asin Atan Ceil Cos Cosh Erf Exp Floor Identity Log Mish Reciprocal Relu Round Sigmoid Sign Sin
    Sinh Softplus Softsign Sqrt Tan Tanh
"""
_FUNCTIONS = {name: name.lower() for name in _SAME_NAME.split()} | {
    "Neg": "negative",
    "HardSwish": "hard_silu",
}
_BINARY = {
    "Add": "add",
    "Sum": "add",
    "Sub": "subtract",
    "Mul": "multiply",
    "And": "multiply",
    "Min": "minimum",
    "Max": "maximum",
    "Or": "maximum",
    "Less": "less",
    "LessOrEqual": "less_equal",
    "Equal": "equal",
    "PRelu": "prelu",
}


def _function(name: str, call: Call) -> Node:
    return layers.FUNCTIONS[name](call.x)


def _fold(function: str, call: Call) -> Node:
    return reduce(partial(t.binary, function), call.inputs[1:], call.x)


OPERATORS.update({kind: partial(_function, name) for kind, name in _FUNCTIONS.items()})
OPERATORS.update({kind: partial(_fold, name) for kind, name in _BINARY.items()})
OPERATORS.update(
    Celu=lambda call: layers.celu(call.x, call.get("alpha", 1.0)),
    Elu=lambda call: t.unary("elu", call.x, call.get("alpha", 1.0)),
    Erfc=lambda call: t.subtract(1, t.unary("erf", call.x)),  # not in the standard, but tf2onnx writes it
    Gelu=lambda call: layers.gelu(call.x, call.get("approximate") == "tanh"),
    Greater=lambda call: t.binary("less", *call.inputs[::-1]),
    GreaterOrEqual=lambda call: t.binary("less_equal", *call.inputs[::-1]),
    HardSigmoid=lambda call: layers.hard_sigmoid(call.x, call.get("alpha", 0.2), call.get("beta", 0.5)),
    IsNaN=lambda call: t.subtract(1, t.binary("equal", call.x, call.x)),
    LeakyRelu=lambda call: t.unary("leaky_relu", call.x, call.get("alpha", 0.01)),
    Mean=lambda call: t.divide(_fold("add", call), len(call.inputs)),
    Not=lambda call: t.subtract(1, call.x),
    Pow=lambda call: layers.power(*call.inputs),
    Selu=lambda call: layers.selu(call.x, call.get("alpha", 1.6732632), call.get("gamma", 1.0507010)),
    Swish=lambda call: t.multiply(call.x, t.unary("sigmoid", t.multiply(call.x, call.get("alpha", 1.0)))),
    ThresholdedRelu=lambda call: layers.thresholded_relu(call.x, call.get("alpha", 1.0)),
    Where=lambda call: t.where(*call.inputs),
    Xor=lambda call: t.subtract(1, t.binary("equal", *call.inputs)),
)


@operator("Div")
def divide(call: Call) -> Node:
    if any(isinstance(value, np.ndarray) and value.dtype.kind in "iu" for value in call.inputs):
        return t.truncate(t.divide(*call.inputs))
    return t.divide(*call.inputs)


@operator("Clip")
def clip(call: Call) -> Node:
    low, high = call.optional(1, call.get("min", -np.inf)), call.optional(2, call.get("max", np.inf))
    if isinstance(low, Node) or isinstance(high, Node):
        return t.binary("minimum", t.binary("maximum", call.x, low), high)
    return t.unary("clip", call.x, np.ravel(low)[0], np.ravel(high)[0])


@operator("Cast")
def cast(call: Call) -> Node:
    target = call.get("to")
    if target == TensorProto.BOOL:
        return t.subtract(1, t.binary("equal", call.x, 0))
    if target in (TensorProto.INT32, TensorProto.INT64):
        return t.truncate(call.x)
    if target not in (TensorProto.FLOAT, TensorProto.DOUBLE):
        raise UnsupportedError(f"a computed value going to {TensorProto.DataType.Name(target).lower()}")
    return call.x


@operator("CastLike")
def cast_like(call: Call) -> Node | np.ndarray:
    value, like = call.inputs
    if isinstance(like, np.ndarray) and like.dtype.kind != "f":
        raise UnsupportedError("computed integers")
    return value if isinstance(value, Node) else value.astype(np.float32)


@operator("CumSum")
def cumulative_sum(call: Call) -> Node:
    axis = int(np.ravel(call.constant(1, "axis"))[0])
    return layers.cumulative_sum(call.x, axis, call.get("exclusive", 0), call.get("reverse", 0))


@operator("IsInf")
def is_infinite(call: Call) -> Node:
    low, high = (
        t.multiply(t.binary("equal", call.x, end), call.get(f"detect_{sign}", 1))
        for sign, end in (("negative", -np.inf), ("positive", np.inf))
    )
    return t.add(low, high)


@operator("Mod")
def remainder(call: Call) -> Node:
    x, divisor = call.inputs
    return t.subtract(
        x, t.multiply(divisor, t.unary("truncate" if call.get("fmod") else "floor", t.divide(x, divisor)))
    )


@operator("Shrink")
def shrink(call: Call) -> Node:
    moved = t.subtract(call.x, t.multiply(layers.FUNCTIONS["sign"](call.x), call.get("bias", 0.0)))
    return t.binary("keep_if", moved, t.binary("less", call.get("lambd", 0.5), t.unary("abs", call.x)))


@operator("ReduceLogSumExp")
def log_sum_exp(call: Call) -> Node:
    axes = call.integers(1, "axes") or ([] if call.get("noop_with_empty_axes") else range(call.x.ndim))
    return layers.log_sum_exp(call.x, axes, call.get("keepdims", 1))


@operator("Dropout")
def dropout(call: Call) -> list[Node]:
    if call.constant(2, "training_mode", False):
        raise UnsupportedError("training mode on")
    return [call.x, t.as_node(np.ones(call.x.shape))]


def _softmax(function: Callable[[Node, list[int]], Node], call: Call) -> Node:
    if call.opset >= 13:
        return function(call.x, [call.get("axis", -1)])
    return function(call.x, list(range(t.positive_axis(call.get("axis", 1), call.x.ndim), call.x.ndim)))


OPERATORS.update(Softmax=partial(_softmax, layers.softmax), LogSoftmax=partial(_softmax, layers.log_softmax))


def _reduce(before: str, function: str, after: str, call: Call) -> Node:
    axes = call.integers(1, "axes") or ([] if call.get("noop_with_empty_axes") else range(call.x.ndim))
    reduced = t.reduce(function, layers.FUNCTIONS[before](call.x), axes, call.get("keepdims", 1))
    return layers.FUNCTIONS[after](reduced)


OPERATORS.update(
    ReduceL1=partial(_reduce, "abs", "add", "identity"),
    ReduceL2=partial(_reduce, "square", "add", "sqrt"),
    ReduceLogSum=partial(_reduce, "identity", "add", "log"),
    ReduceMax=partial(_reduce, "identity", "maximum", "identity"),
    ReduceMean=partial(_reduce, "identity", "mean", "identity"),
    ReduceMin=partial(_reduce, "identity", "minimum", "identity"),
    ReduceProd=partial(_reduce, "identity", "multiply", "identity"),
    ReduceSum=partial(_reduce, "identity", "add", "identity"),
    ReduceSumSquare=partial(_reduce, "square", "add", "identity"),
)


def _arg_extreme(before: str, call: Call) -> Node:
    if call.get("select_last_index"):
        raise UnsupportedError("select_last_index")
    return t.reduce(
        "argmax", layers.FUNCTIONS[before](call.x), [call.get("axis", 0)], call.get("keepdims", 1)
    )


OPERATORS.update(ArgMax=partial(_arg_extreme, "identity"), ArgMin=partial(_arg_extreme, "negative"))
