"""Keras's dense, convolution, pooling and normalisation layers."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Window

from .activations import activate
from .call import Call, Converter, layer
from .masks import refuse_mask, spread_over


def channels_last(convert: Callable[[Call], Node]) -> Converter:
    """Lets a converter that expects channels last also take `data_format="channels_first"`."""

    @wraps(convert)
    def either(call: Call) -> Node:
        if call.get("data_format") != "channels_first" or call.x.ndim < 3:
            return convert(call)
        result = convert(replace(call, args=[t.move_axis(call.x, 1, -1)], kwargs={"mask": call.mask}))
        return t.move_axis(result, -1, 1) if result.ndim > 2 else result

    return either


def for_each_axis(call: Call, key: str, default: object = 1) -> list[int]:
    return [int(value) for value in np.broadcast_to(call.get(key, default), call.x.ndim - 2)]


def _unpadded_windows(call: Call, size_key: str) -> list[Window]:
    sizes = for_each_axis(call, size_key)
    strides = for_each_axis(call, "strides", sizes if size_key == "pool_size" else 1)
    return list(map(Window, sizes, strides, for_each_axis(call, "dilation_rate")))


def _windows(call: Call, size_key: str = "kernel_size") -> list[Window]:
    windows = _unpadded_windows(call, size_key)
    match call.get("padding", "valid"):
        case "same":
            return list(map(layers.same_padding, windows, call.x.shape[1:-1]))
        case "causal":
            return [replace(window, before=window.span - 1) for window in windows]
    return windows


def _activated(convert: Converter) -> Converter:
    """Keras applies the activation after it has put the channels back, which matters to softmax."""
    return wraps(convert)(lambda call: activate(call, convert(call), call.get("activation")))


@layer("Dense")
@_activated
def dense(call: Call) -> Node:
    return layers.linear(call.x, *call.stored(True, call.get("use_bias", True)))


@layer("Conv1D", "Conv2D")
@_activated
@channels_last
def convolution(call: Call) -> Node:
    kernel, bias = call.stored(True, call.get("use_bias", True))
    return layers.linear(call.x, kernel, bias, _windows(call), call.get("groups", 1))


def _depthwise(call: Call, kernel: Array, bias: Array | None) -> Node:
    return layers.linear(
        call.x, kernel.reshape(*kernel.shape[:-2], 1, -1), bias, _windows(call), kernel.shape[-2]
    )


@layer("DepthwiseConv1D", "DepthwiseConv2D")
@_activated
@channels_last
def depthwise_convolution(call: Call) -> Node:
    return _depthwise(call, *call.stored(True, call.get("use_bias", True)))


@layer("SeparableConv1D", "SeparableConv2D")
@_activated
@channels_last
def separable_convolution(call: Call) -> Node:
    depthwise, pointwise, bias = call.stored(True, True, call.get("use_bias", True))
    return layers.linear(_depthwise(call, depthwise, None), pointwise.reshape(pointwise.shape[-2:]), bias)


@layer("Conv1DTranspose", "Conv2DTranspose")
@_activated
@channels_last
def transposed_convolution(call: Call) -> Node:
    kernel, bias = call.stored(True, call.get("use_bias", True))
    windows = []
    extras = for_each_axis(call, "output_padding", -1)
    for window, length, extra in zip(
        _unpadded_windows(call, "kernel_size"), call.x.shape[1:-1], extras, strict=True
    ):
        full = (length - 1) * window.stride + window.span
        if call.get("padding") == "same":
            size = length * window.stride if extra < 0 else full - window.span // 2 * 2 + extra
            before = layers.same_padding(window, size).before
        else:
            size, before = max(full, length * window.stride) if extra < 0 else full + extra, 0
        windows.append(replace(window, before=before, after=full - size - before))
    return layers.transposed_convolution(call.x, kernel.swapaxes(-1, -2), bias, windows)


@layer("MaxPooling1D", "MaxPooling2D", "AveragePooling1D", "AveragePooling2D")
@channels_last
def pooling(call: Call) -> Node:
    pool = layers.max_pool if call.kind.startswith("Max") else layers.mean_pool
    return pool(call.x, _windows(call, "pool_size"))


@layer("GlobalMaxPooling1D", "GlobalMaxPooling2D", "GlobalAveragePooling1D", "GlobalAveragePooling2D")
@channels_last
def global_pooling(call: Call) -> Node:
    function = "maximum" if "Max" in call.kind else "mean"
    if call.kind == "GlobalAveragePooling1D" and (mask := call.mask):
        shares = spread_over(t.divide(mask, t.reduce("add", mask, [1])), call.x)
        return t.reduce("add", t.multiply(call.x, shares), [1], call.get("keepdims", False))
    return t.reduce(function, call.x, range(1, call.x.ndim - 1), call.get("keepdims", False))


def _axes(call: Call) -> list[int]:
    stated = call.config.get("axis", -1)
    return [] if stated is None else sorted(t.positive_axis(axis, call.x.ndim) for axis in np.ravel(stated))


def _spread(call: Call, values: Array | float | None, default: float = 0.0) -> Array:
    """A layer's values along its axes, shaped to broadcast against the input."""
    array = np.asarray(default if values is None else values, np.float64)
    shape = [size if axis in _axes(call) else 1 for axis, size in enumerate(call.x.shape)]
    return array.reshape(()) if array.size == 1 else array.reshape(shape)


@layer("BatchNormalization")
def batch_normalization(call: Call) -> Node:
    renorm = [True] * 3 * bool(call.get("renorm"))
    scale, offset, mean, variance, *_ = call.stored(
        call.get("scale", True), call.get("center", True), True, True, *renorm
    )
    statistics = _spread(call, mean), _spread(call, variance), call.get("epsilon", 1e-3)
    return layers.batch_norm(call.x, *statistics, _spread(call, scale, 1), _spread(call, offset))


@layer("LayerNormalization", "GroupNormalization")
def layer_normalization(call: Call) -> Node:
    epsilon, rms = call.get("epsilon", 1e-3), call.get("rms_scaling", False)
    scale, offset = call.stored(call.get("scale", True) or rms, call.get("center", True) and not rms)
    if call.kind == "GroupNormalization":
        refuse_mask(call)
        (axis,) = _axes(call)
        groups = call.x.shape[axis] if call.get("groups") == -1 else call.get("groups")
        x = t.move_axis(layers.standardize_groups(t.move_axis(call.x, axis, -1), groups, epsilon), -1, axis)
    elif rms:  # Keras divides by the standard deviation here, in spite of the name.
        x = t.divide(call.x, t.unary("sqrt", t.add(layers.variance(call.x, _axes(call)), epsilon)))
    else:
        x = layers.standardize(call.x, _axes(call), epsilon)
    return t.add(t.multiply(x, _spread(call, scale, 1)), _spread(call, offset))


@layer("RMSNormalization")
def rms_normalization(call: Call) -> Node:
    (scale,) = call.stored(True)
    return t.multiply(layers.rms_norm(call.x, _axes(call), call.get("epsilon", 1e-6)), _spread(call, scale))


@layer("UnitNormalization")
def unit_normalization(call: Call) -> Node:
    norm = t.unary("sqrt", t.reduce("add", t.multiply(call.x, call.x), _axes(call)))
    return t.divide(call.x, t.binary("maximum", norm, 1e-6 if call.keras_major == 2 else 1e-12))


@layer("Normalization")
def normalization(call: Call) -> Node:
    given = call.get("mean"), call.get("variance")
    mean, variance = call.stored(True, True, True)[:2] if given[0] is None else given
    mean, std = _spread(call, mean), np.maximum(np.sqrt(_spread(call, variance)), 1e-7)
    if call.get("invert"):
        return t.add(t.multiply(call.x, std), mean)
    return t.divide(t.subtract(call.x, mean), std)


@layer("Rescaling")
def rescaling(call: Call) -> Node:
    return t.add(t.multiply(call.x, call.get("scale")), call.get("offset", 0.0))
