"""ONNX's dense, convolution, pooling and normalisation operators. They hold channels on axis 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Window

from .call import OPERATORS, Call, operator

OPERATORS.update(
    GlobalAveragePool=lambda call: t.reduce("mean", call.x, range(2, call.x.ndim)),
    GlobalMaxPool=lambda call: t.reduce("maximum", call.x, range(2, call.x.ndim)),
    Einsum=lambda call: layers.einsum(call.get("equation"), *call.inputs),
    MatMul=lambda call: layers.matmul(*call.inputs),
)


@operator("Gemm")
def gemm(call: Call) -> Node:
    a, b = (t.as_node(value) for value in call.inputs[:2])
    a, b = (
        t.move_axis(x, -1, -2) if call.get(key) and x.ndim > 1 else x
        for x, key in ((a, "transA"), (b, "transB"))
    )
    product = t.multiply(layers.matmul(a, b), call.get("alpha", 1.0))
    return t.add(product, t.multiply(call.optional(2, 0.0), call.get("beta", 1.0)))


def _given_windows(call: Call, sizes: Sequence[int]) -> list[Window]:
    count = len(sizes)
    if count > 2:
        raise UnsupportedError("three windowed axes")
    pads = call.get("pads") or [0] * 2 * count
    strides, dilations = (call.get(key) or [1] * count for key in ("strides", "dilations"))
    return list(map(Window, sizes, strides, dilations, pads[:count], pads[count:]))


def _windows(call: Call, sizes: Sequence[int]) -> list[Window]:
    windows, mode = _given_windows(call, sizes), call.get("auto_pad", "NOTSET")
    if not mode.startswith("SAME"):
        return windows
    return [
        layers.same_padding(w, n, mode == "SAME_LOWER")
        for w, n in zip(windows, call.x.shape[2:], strict=True)
    ]


@operator("Conv")
def conv(call: Call) -> Node:
    weights = np.moveaxis(call.constant(1, "weights"), (0, 1), (-1, -2))
    windows = _windows(call, weights.shape[:-2])
    x = t.move_axis(call.x, 1, -1)
    return t.move_axis(
        layers.linear(x, weights, call.constant(2, "bias"), windows, call.get("group", 1)), -1, 1
    )


@operator("ConvTranspose")
def conv_transpose(call: Call) -> Node:
    stored, groups = call.constant(1, "weights"), call.get("group", 1)
    weights = np.moveaxis(np.concatenate(np.split(stored, groups), axis=1), (0, 1), (-2, -1))
    windows = _given_windows(call, weights.shape[:-2])
    mode, wanted = call.get("auto_pad", "NOTSET"), call.get("output_shape")
    for i, (window, length) in enumerate(zip(windows, call.x.shape[2:], strict=True)):
        extra = (call.get("output_padding") or [0] * len(windows))[i]
        if wanted or mode.startswith("SAME"):
            size = wanted[i - len(windows)] if wanted else length * window.stride
            total = (length - 1) * window.stride + extra + window.span - size
            before = max(0, total // 2 if mode == "SAME_UPPER" else total - total // 2)
            window = replace(window, before=before, after=total - before)
        windows[i] = replace(window, after=window.after - extra)
    x = t.move_axis(call.x, 1, -1)
    return t.move_axis(
        layers.transposed_convolution(x, weights, call.constant(2, "bias"), windows, groups), -1, 1
    )


def _with_ceil_mode(call: Call, windows: list[Window]) -> list[Window]:
    """Pad for one more, partial window, unless that would start past the input."""
    result = []
    for window, length in zip(windows, call.x.shape[2:], strict=True):
        padded = length + window.before + window.after
        extra = -(padded - window.span) % window.stride
        if call.get("ceil_mode") and padded + extra - window.span < length + window.before:
            window = replace(window, after=window.after + extra)
        result.append(window)
    return result


@operator("MaxPool")
def max_pool(call: Call) -> Node:
    windows = _with_ceil_mode(call, _windows(call, call.get("kernel_shape")))
    return t.move_axis(layers.max_pool(t.move_axis(call.x, 1, -1), windows), -1, 1)


@operator("AveragePool")
def average_pool(call: Call) -> Node:
    stated = _windows(call, call.get("kernel_shape"))
    x, windows = t.move_axis(call.x, 1, -1), _with_ceil_mode(call, stated)
    if call.get("count_include_pad"):
        for i, window in enumerate(stated):
            x = t.pad(x, 1 + i, window.before, window.after)
            windows[i] = replace(window, before=0, after=windows[i].after - window.after)
    return t.move_axis(layers.mean_pool(x, windows), -1, 1)


@operator("BatchNormalization")
def batch_normalization(call: Call) -> Node:
    if call.get("training_mode") or not call.get("spatial", 1):
        raise UnsupportedError("training mode on, or spatial = 0")
    scale, offset, mean, variance = (call.constant(place, "statistics") for place in range(1, 5))
    x = t.move_axis(call.x, 1, -1)
    return t.move_axis(layers.batch_norm(x, mean, variance, call.get("epsilon", 1e-5), scale, offset), -1, 1)


def _scaled(x: Node, call: Call) -> Node:
    return t.add(t.multiply(x, call.inputs[1]), call.optional(2, 0.0))


def _trailing_axes(call: Call) -> range:
    return range(t.positive_axis(call.get("axis", -1), call.x.ndim), call.x.ndim)


@operator("LayerNormalization")
def layer_normalization(call: Call) -> list[Node]:
    axes, epsilon = _trailing_axes(call), call.get("epsilon", 1e-5)
    inverse_std = layers.FUNCTIONS["rsqrt"](t.add(layers.variance(call.x, axes), epsilon))
    return [
        _scaled(layers.standardize(call.x, axes, epsilon), call),
        t.reduce("mean", call.x, axes),
        inverse_std,
    ]


@operator("RMSNormalization")
def rms_normalization(call: Call) -> Node:
    return _scaled(layers.rms_norm(call.x, _trailing_axes(call), call.get("epsilon", 1e-5)), call)


@operator("InstanceNormalization", "GroupNormalization")
def group_normalization(call: Call) -> Node:
    channels = call.x.shape[1]
    x = t.move_axis(call.x, 1, -1)
    x = layers.standardize_groups(x, call.get("num_groups", channels), call.get("epsilon", 1e-5))
    # Opset 18 stores one scale for each group.
    scale, offset = (np.repeat(v, channels // len(v)) for v in (call.constant(i, "scale") for i in (1, 2)))
    return t.move_axis(t.add(t.multiply(x, scale), offset), -1, 1)


@operator("LpNormalization")
def lp_normalization(call: Call) -> Node:
    before, after = ("abs", "identity") if call.get("p", 2) == 1 else ("square", "sqrt")
    norm = layers.FUNCTIONS[after](t.reduce("add", layers.FUNCTIONS[before](call.x), [call.get("axis", -1)]))
    return t.binary("keep_if", t.divide(call.x, norm), norm)
