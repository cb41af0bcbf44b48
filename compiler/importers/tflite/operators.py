"""TFLite's operators. Each takes its record, then its inputs as nodes, arrays or None."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Window

from .file import Operator
from .rounding import quantized_on_the_fly

SAME = 0
_FUSED = ("identity", "relu", "hard_tanh", "relu6", "tanh")
_SAME_NAME = "ABS CEIL COS EXP FLOOR LOG RELU RELU6 ROUND RSQRT SIGN SIN SQRT SQUARE TANH"
_FUNCTIONS = {name: name.lower() for name in _SAME_NAME.split()} | {
    "DEQUANTIZE": "identity",
    "HARD_SWISH": "hard_silu",
    "LOGISTIC": "sigmoid",
    "NEG": "negative",
    "QUANTIZE": "identity",
    "RELU_N1_TO_1": "hard_tanh",
}
_BINARY = {name: name.lower() for name in "ADD EQUAL LESS LESS_EQUAL MAXIMUM MINIMUM PRELU".split()} | {
    "DIV": "divide",
    "LOGICAL_AND": "minimum",
    "LOGICAL_OR": "maximum",
    "MUL": "multiply",
    "SUB": "subtract",
}
_REDUCTIONS = {
    "MEAN": "mean",
    "REDUCE_ALL": "minimum",
    "REDUCE_ANY": "maximum",
    "REDUCE_MAX": "maximum",
    "REDUCE_MIN": "minimum",
    "REDUCE_PROD": "multiply",
    "SUM": "add",
}


def fused_activation(op: Operator) -> Callable[[Node], Node]:
    return layers.FUNCTIONS[_FUSED[op.option("FusedActivationFunction")]]


def constant(value: Any) -> Array:
    if isinstance(value, Node):
        raise UnsupportedError("weights, sizes or axes that are computed")
    return value


def _ints(value: Any) -> list[int]:
    return [int(item) for item in np.ravel(constant(value))]


def _hybrid(op: Operator, x: t.Value, axes: range, asymmetric: bool) -> Node:
    source, weights = op.inputs[:2]
    is_hybrid = source and weights and len(weights.steps) and not len(source.steps)
    return quantized_on_the_fly(t.as_node(x), axes, asymmetric) if is_hybrid else t.as_node(x)


def _dense(op: Operator, x: Node, weights: Any, bias: Any = None) -> Node:
    if op.option("WeightsFormat"):
        raise UnsupportedError("shuffled weights")
    x = x if op.option("KeepNumDims") else t.reshape(x, (-1, weights.shape[1]))
    x = _hybrid(op, x, range(x.ndim - 1, x.ndim), op.option("AsymmetricQuantizeInputs"))
    return t.add(layers.matmul(x, t.transpose(t.as_node(weights), (1, 0))), 0 if bias is None else bias)


def _batch_product(op: Operator, a: Any, b: Any) -> Node:
    left, right = (
        t.move_axis(t.as_node(x), -1, -2 if op.option(key) else -1) for x, key in ((a, "AdjX"), (b, "AdjY"))
    )
    return layers.matmul(
        _hybrid(op, left, range(left.ndim - 1, left.ndim), op.option("AsymmetricQuantizeInputs")), right
    )


def _windows(op: Operator, x: Node, sizes: tuple[int, ...]) -> list[Window]:
    windows = [
        Window(size, op.option(f"Stride{axis}"), op.option(f"Dilation{axis}Factor", 1))
        for size, axis in zip(sizes, "HW", strict=True)
    ]
    return list(map(layers.same_padding, windows, x.shape[1:3])) if op.option("Padding") == SAME else windows


def _convolution(op: Operator, x: Node, weights: Any, bias: Any = None) -> Node:
    depthwise, kernel = op.kind.startswith("DEPTHWISE"), np.moveaxis(constant(weights), 0, -1)
    kernel = kernel.swapaxes(-1, -2) if depthwise else kernel
    x = _hybrid(op, x, range(1, 4), depthwise or len(op.inputs[1].steps) > 1)  # type: ignore[union-attr]
    return layers.linear(
        x, kernel, constant(bias), _windows(op, x, kernel.shape[:2]), x.shape[3] // kernel.shape[2]
    )


def _transposed_convolution(op: Operator, shape: Any, weights: Any, x: Node, bias: Any = None) -> Node:
    kernel, windows = np.moveaxis(constant(weights), 0, -1), []
    for size, axis, length, wanted in zip(kernel.shape, "HW", x.shape[1:], _ints(shape)[1:], strict=False):
        window = Window(size, op.option(f"Stride{axis}"))
        before = layers.same_padding(window, wanted).before if op.option("Padding") == SAME else 0
        windows.append(
            replace(window, before=before, after=(length - 1) * window.stride + size - wanted - before)
        )
    return layers.transposed_convolution(x, kernel, constant(bias), windows)


def _pool(op: Operator, x: Node) -> Node:
    pool = layers.max_pool if op.kind.startswith("MAX") else layers.mean_pool
    return pool(x, _windows(op, x, (op.option("FilterHeight"), op.option("FilterWidth"))))


def _pad(op: Operator, x: Node, widths: Any, value: Any = 0.0) -> Node:
    mode = ("reflect", "symmetric")[op.option("Mode")] if op.kind == "MIRROR_PAD" else "constant"
    for axis, (before, after) in enumerate(constant(widths)):
        x = t.pad(x, axis, before, after, mode, float(np.ravel(constant(value))[0]))
    return x


def _sliced(x: Any, key: list[Any]) -> Node | Array:
    """A slice of a constant stays an array, and so does an empty one."""
    stand_in = (x if isinstance(x, np.ndarray) else np.broadcast_to(np.float32(0), x.shape))[tuple(key)]
    return t.index(x, key) if isinstance(x, Node) and stand_in.size else np.asarray(stand_in)


def _strided_slice(op: Operator, x: Any, *ranges: Any) -> Node | Array:
    key: list[Any] = []
    for axis, (begin, end, step) in enumerate(zip(*map(_ints, ranges), strict=True)):
        has = {
            name: op.option(f"{name}Mask") >> axis & 1
            for name in ("Begin", "End", "Ellipsis", "NewAxis", "ShrinkAxis")
        }
        part = slice(
            None if has["Begin"] else begin, None if has["End"] else end + begin * op.option("Offset"), step
        )
        key.append(
            ... if has["Ellipsis"] else None if has["NewAxis"] else begin if has["ShrinkAxis"] else part
        )
    return _sliced(x, key)


def _split(op: Operator, x: Node, sizes: Any, axis: Any) -> list[Node]:
    length, count = x.shape[_ints(axis)[0]], len(op.outputs)
    return t.split(x, _ints(axis)[0], [length // count] * count if sizes is None else _ints(sizes))


def _space_to_batch(op: Operator, x: Node, blocks: Any, widths: Any) -> Node:
    """With the next one, this is how TensorFlow writes a dilated convolution."""
    sizes, count = _ints(blocks), len(blocks)
    x = _pad(op, x, [(0, 0), *constant(widths)])
    lengths = [length // size for length, size in zip(x.shape[1:], sizes, strict=False)]
    x = t.reshape(x, (x.shape[0], *np.column_stack([lengths, sizes]).ravel(), -1))
    x = t.transpose(x, [*range(2, 2 * count + 1, 2), 0, *range(1, 2 * count, 2), -1])
    return t.reshape(x, (-1, *lengths, x.shape[-1]))


def _batch_to_space(op: Operator, x: Node, blocks: Any, crops: Any) -> Node:
    sizes, count = _ints(blocks), len(blocks)
    y = t.reshape(x, (*sizes, -1, *x.shape[1:]))
    y = t.transpose(y, [count, *(axis for i in range(count) for axis in (count + 1 + i, i)), -1])
    y = t.reshape(y, (-1, *np.multiply(x.shape[1 : 1 + count], sizes), x.shape[-1]))
    return _pad(op, y, [(0, 0), *-constant(crops)])


def _resize(op: Operator, x: Node, sizes: Any) -> Node:
    for axis, count in enumerate(_ints(sizes), 1):
        length, corners, half = x.shape[axis], op.option("AlignCorners"), op.option("HalfPixelCenters") / 2
        scale = np.float32((length - 1) / (count - 1) if corners and count > 1 else length / count)
        at = (np.arange(count, dtype=np.float32) + half) * scale
        if op.kind == "RESIZE_BILINEAR":
            x = t.interpolate(x, axis, (at - half).clip(0, length - 1))
        else:
            x = t.take(x, axis, np.floor(at + 0.5 * corners).clip(0, length - 1))
    return x


def _gather(op: Operator, x: Any, indices: Any) -> Node:
    if op.option("BatchDims"):
        raise UnsupportedError("batch axes")
    return t.gather(x, indices, op.option("Axis"))


def _cast(op: Operator, x: Any) -> Node:
    kind = op.outputs[0].type
    return (
        t.logical_not(t.logical_not(x))
        if kind == "bool"
        else t.truncate(x)
        if "int" in kind
        else t.as_node(x)
    )


def _apply(function: Callable[..., Node], op: Operator, *inputs: Any) -> Node:
    return function(*map(t.as_node, inputs))


def _reduce(function: str, op: Operator, x: Any, axes: Any) -> Node:
    return t.reduce(function, t.as_node(x), _ints(axes), op.option("KeepDims"))


OPERATORS: dict[str, Callable[..., Any]] = {
    **{kind: partial(_apply, layers.FUNCTIONS[name]) for kind, name in _FUNCTIONS.items()},
    **{kind: partial(_apply, partial(t.binary, name)) for kind, name in _BINARY.items()},
    **{kind: partial(_reduce, name) for kind, name in _REDUCTIONS.items()},
    **dict.fromkeys(("CONV_2D", "DEPTHWISE_CONV_2D"), _convolution),
    **dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D"), _pool),
    **dict.fromkeys(("PAD", "PADV2", "MIRROR_PAD"), _pad),
    **dict.fromkeys(("RESIZE_BILINEAR", "RESIZE_NEAREST_NEIGHBOR"), _resize),
    **dict.fromkeys(("SELECT", "SELECT_V2"), lambda op, on, a, b: t.where(on, a, b)),
    "ADD_N": lambda op, *xs: reduce(t.add, xs),
    "ARG_MAX": lambda op, x, axis: t.reduce("argmax", x, _ints(axis), keep=False),
    "BATCH_MATMUL": _batch_product,
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": lambda op, x, shape: t.broadcast_to(t.as_node(x), _ints(shape)),
    "CAST": _cast,
    "CONCATENATION": lambda op, *xs: t.concat(xs, op.option("Axis")),
    "ELU": lambda op, x: t.unary("elu", x, 1),
    "EMBEDDING_LOOKUP": lambda op, indices, table: t.gather(table, indices),
    "EXPAND_DIMS": lambda op, x, axis: t.expand_dims(t.as_node(x), _ints(axis)),
    "FILL": lambda op, shape, value: np.full(_ints(shape), constant(value)),
    "FLOOR_DIV": lambda op, a, b: t.unary("floor", t.divide(a, b)),
    "FLOOR_MOD": lambda op, a, b: t.subtract(a, t.multiply(b, t.unary("floor", t.divide(a, b)))),
    "FULLY_CONNECTED": lambda op, x, *rest: _dense(op, t.as_node(x), *rest),
    "GATHER": _gather,
    "GELU": lambda op, x: layers.gelu(x, op.option("Approximate")),
    "GREATER": lambda op, a, b: t.binary("less", b, a),
    "GREATER_EQUAL": lambda op, a, b: t.binary("less_equal", b, a),
    "L2_NORMALIZATION": lambda op, x: t.divide(
        x, t.binary("maximum", t.unary("sqrt", t.reduce("add", t.multiply(x, x), [-1])), 1e-6)
    ),
    "LEAKY_RELU": lambda op, x: t.unary("leaky_relu", x, op.option("Alpha")),
    "LOGICAL_NOT": lambda op, x: t.logical_not(x),
    "LOG_SOFTMAX": lambda op, x: layers.log_softmax(x),
    "NOT_EQUAL": lambda op, a, b: t.logical_not(t.binary("equal", a, b)),
    "PACK": lambda op, *xs: t.stack(xs, op.option("Axis")),
    "POW": lambda op, a, b: layers.power(a, b),
    "RANGE": lambda op, *ends: np.arange(
        constant(ends[0]).item(), constant(ends[1]).item(), constant(ends[2]).item()
    ),
    "RELU_0_TO_1": lambda op, x: t.unary("clip", x, 0, 1),
    "RESHAPE": lambda op, x, shape=None: t.reshape(
        t.as_node(x), _ints(op.option("NewShapeAsNumpy") if shape is None else shape)
    ),
    "REVERSE_V2": lambda op, x, axes: reduce(t.flip, _ints(axes), t.as_node(x)),
    "SHAPE": lambda op, x: np.array(x.shape),
    "SLICE": lambda op, x, begin, size: _sliced(
        x, [slice(a, a + n if n >= 0 else None) for a, n in zip(_ints(begin), _ints(size), strict=True)]
    ),
    "SOFTMAX": lambda op, x: layers.softmax(t.multiply(x, op.option("Beta"))),
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPLIT": lambda op, axis, x: _split(op, t.as_node(x), None, axis),
    "SPLIT_V": _split,
    "SQUARED_DIFFERENCE": lambda op, a, b: layers.FUNCTIONS["square"](t.subtract(a, b)),
    "SQUEEZE": lambda op, x: t.squeeze(
        t.as_node(x), _ints(op.option("SqueezeDimsAsNumpy")) if op.option("SqueezeDimsLength") else None
    ),
    "STRIDED_SLICE": _strided_slice,
    "TILE": lambda op, x, times: t.tile(t.as_node(x), _ints(times)),
    "TRANSPOSE": lambda op, x, axes: t.transpose(t.as_node(x), _ints(axes)),
    "TRANSPOSE_CONV": _transposed_convolution,
    "UNPACK": lambda op, x: [t.gather(x, i, op.option("Axis")) for i in range(len(op.outputs))],
    "ZEROS_LIKE": lambda op, x: np.zeros(x.shape),
}
