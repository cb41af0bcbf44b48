"""The nodes that `a + b`, `x[:, -1]`, `keras.ops` and `tf` functions leave in a saved model."""

import inspect
import re
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .activations import ACTIVATIONS, relu
from .call import Call, class_name

_TF_WRAPPERS = ("TFOpLambda", "SlicingOpLambda")
# Keywords that name the tensors of a call, in their order.
_TENSOR_KEYWORDS = ("x", "x1", "a", "condition", "y", "x2", "b", "bias")


def operator_name(entry: dict[str, Any]) -> str | None:
    """The key in `OPERATORS` that this entry would have, or None if it is a layer."""
    if class_name(entry) in _TF_WRAPPERS:
        function = entry["config"]["function"]
        return str(function).rpartition(".")[2].replace("_", "").removeprefix("reduce").lower()
    # Layers such as Add share their class name with an operator, and .h5 files store no module.
    name = class_name(entry).lower()
    return None if "trainable" in entry["config"] or name not in OPERATORS else name


def apply_operator(name: str, call: Call) -> Any:
    options = {key: value for key, value in (call.config | call.kwargs).items() if value is not None}
    tensors = [options.pop(key) for key in _TENSOR_KEYWORDS if key in options]
    for key in ("name", "trainable", "function", *(["dtype"] if name != "cast" else [])):
        options.pop(key, None)
    try:
        bound = inspect.signature(OPERATORS[name]).bind(*call.args, *tensors, **options)
    except TypeError as error:
        detail = re.search(r"'\w+'", str(error))
        raise UnsupportedError(f"the argument {detail[0]}" if detail else "these arguments") from None
    return OPERATORS[name](*bound.args, **bound.kwargs)


def _get_item(x: Node, key: Any = None, slice_spec: Any = None) -> Node:
    key = slice_spec if key is None else key
    items = key if isinstance(key, list) else [key]
    parts = [part for i in items for part in ((i.start, i.stop, i.step) if isinstance(i, slice) else (i,))]
    if not all(part is None or part is ... or isinstance(part, int) for part in parts):
        raise UnsupportedError("an index that is not an integer or a slice")
    return t.index(x, items)


def _axes(x: Node, axis: Any) -> list[int]:
    return list(range(x.ndim)) if axis is None else [int(item) for item in np.ravel(axis)]


def _reduce(function: str, x: Node, axis: Any = None, keepdims: bool = False) -> Node:
    if function in ("variance", "std"):
        variance = layers.variance(x, _axes(x, axis), keepdims)
        return t.unary("sqrt", variance) if function == "std" else variance
    return t.reduce(function, x, _axes(x, axis), keepdims)


def _pad(
    x: Node, constant_values: float = 0, pad_width: Any = None, paddings: Any = None, mode: str = "constant"
) -> Node:
    widths = np.broadcast_to(paddings if pad_width is None else pad_width, (x.ndim, 2)).astype(int)
    for axis, (before, after) in enumerate(widths):
        x = t.pad(x, axis, before, after, mode.lower(), float(constant_values))
    return x


def _split(
    x: Node, indices_or_sections: Any = None, num_or_size_splits: Any = None, axis: int = 0
) -> list[Node]:
    cuts = indices_or_sections or num_or_size_splits
    length = x.shape[axis]
    if isinstance(cuts, int):
        edges = list(range(0, length + 1, length // cuts))
    elif num_or_size_splits:
        return t.split(x, axis, cuts)
    else:
        edges = [0, *cuts, length]
    return [t.take(x, axis, range(length)[start:stop]) for start, stop in pairwise(edges)]


def _flip(x: Node, axis: Any = None) -> Node:
    return reduce(lambda y, along: t.flip(y, along), _axes(x, axis), x)


def _repeat(x: Node, repeats: Any, axis: int) -> Node:
    return t.take(x, axis, np.repeat(np.arange(x.shape[axis]), repeats))


def _gather(x: Node, indices: Any, axis: int, batch_dims: int = 0) -> Node:
    if batch_dims:
        raise UnsupportedError("batch axes")
    return t.gather(x, indices, axis)


def _matmul(a: Any, b: Any, transpose_a: bool = False, transpose_b: bool = False) -> Node:
    left, right = (
        t.move_axis(t.as_node(x), -1, -2 if turn else -1) for x, turn in ((a, transpose_a), (b, transpose_b))
    )
    return layers.matmul(left, right)


def _cast(x: Node, dtype: Any) -> Node:
    if dtype in ("bool", "int32", "int64"):
        return t.logical_not(t.logical_not(x)) if dtype == "bool" else t.truncate(x)
    if dtype not in ("float32", "float64"):
        raise UnsupportedError(f"a cast to {dtype}")
    return x


def _clip(
    x: Node, x_min: Any = None, x_max: Any = None, clip_value_min: Any = None, clip_value_max: Any = None
) -> Node:
    low, high = (clip_value_min, clip_value_max) if x_min is None else (x_min, x_max)
    return t.binary("minimum", t.binary("maximum", x, low), high)


_BINARY = {
    "add": "add",
    "biasadd": "add",
    "subtract": "subtract",
    "multiply": "multiply",
    "divide": "divide",
    "truediv": "divide",
    "truedivide": "divide",
    "minimum": "minimum",
    "maximum": "maximum",
    "less": "less",
    "lessequal": "less_equal",
    "equal": "equal",
    "logicaland": "minimum",
    "logicalor": "maximum",
}
_REDUCTIONS = {
    "sum": "add",
    "prod": "multiply",
    "max": "maximum",
    "min": "minimum",
    "var": "variance",
    "any": "maximum",
    "all": "minimum",
}

OPERATORS: dict[str, Callable[..., Any]] = {
    **{
        name.replace("_", "").lower(): function for name, function in (ACTIVATIONS | layers.FUNCTIONS).items()
    },
    **{name: partial(t.binary, function) for name, function in _BINARY.items()},
    **{
        name: partial(_reduce, _REDUCTIONS.get(name, name))
        for name in (*_REDUCTIONS, "mean", "std", "variance")
    },
    **dict.fromkeys(("concat", "concatenate"), lambda xs, axis=0: t.concat(xs, axis)),
    **dict.fromkeys(("pow", "power"), layers.power),
    **dict.fromkeys(("clip", "clipbyvalue"), _clip),
    **dict.fromkeys(("flip", "reverse"), _flip),
    "absolute": layers.FUNCTIONS["abs"],
    "arctan": layers.FUNCTIONS["atan"],
    "broadcastto": lambda x, shape: t.broadcast_to(x, [size or 1 for size in shape]),
    "cast": _cast,
    "cumsum": lambda x, axis, exclusive=False, reverse=False: layers.cumulative_sum(
        x, axis, exclusive, reverse
    ),
    "logsumexp": lambda x, axis=None, keepdims=False: layers.log_sum_exp(x, _axes(x, axis), keepdims),
    "moveaxis": lambda x, source, destination: t.transpose(
        x, np.moveaxis(np.empty(range(x.ndim)), source, destination).shape
    ),
    "repeat": _repeat,
    "swapaxes": lambda x, axis1, axis2: t.transpose(x, np.empty(range(x.ndim)).swapaxes(axis1, axis2).shape),
    **dict.fromkeys(("take", "gather"), _gather),
    "tile": lambda x, repeats=None, multiples=None: t.tile(x, repeats or multiples),
    "unstack": lambda x, num=None, axis=0: [t.gather(x, i, axis) for i in range(x.shape[axis])],
    "converttotensor": lambda x, sparse=False, ragged=False: x,
    "einsum": lambda *operands, subscripts: layers.einsum(subscripts, *operands),
    "logicalnot": t.logical_not,
    "notequal": lambda a, b: t.logical_not(t.binary("equal", a, b)),
    "oneslike": lambda x: t.as_node(np.ones(x.shape)),
    "zeroslike": lambda x: t.as_node(np.zeros(x.shape)),
    "elu": lambda x, alpha=1.0: t.unary("elu", x, alpha),
    "expanddims": lambda x, axis: t.expand_dims(x, _axes(x, axis)),
    "gelu": layers.gelu,
    "getitem": _get_item,
    "greater": lambda a, b: t.binary("less", b, a),
    "greaterequal": lambda a, b: t.binary("less_equal", b, a),
    "leakyrelu": lambda x, negative_slope=0.2, alpha=None: relu(
        x, negative_slope if alpha is None else alpha
    ),
    "logsoftmax": lambda x, axis=-1: layers.log_softmax(x, _axes(x, axis)),
    "matmul": _matmul,
    "pad": _pad,
    "relu": lambda x, negative_slope=0, max_value=None, threshold=0: relu(
        x, negative_slope, max_value, threshold
    ),
    "reshape": lambda x, newshape=None, shape=None: t.reshape(x, newshape or shape),
    "softmax": lambda x, axis=-1: layers.softmax(x, _axes(x, axis)),
    "split": _split,
    "squeeze": lambda x, axis=None: t.squeeze(x, None if axis is None else _axes(x, axis)),
    "stack": lambda xs, axis=0: t.stack(xs, axis),
    "stopgradient": layers.FUNCTIONS["identity"],
    "transpose": lambda x, axes=None, perm=None, conjugate=False: t.transpose(
        x, axes or perm or range(x.ndim)[::-1]
    ),
    "where": t.where,
}
