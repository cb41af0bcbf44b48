"""Keras's layers that reshape or merge, and those that act only in training."""

from functools import partial, reduce

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .call import Call, Converter
from .convolutions import channels_last, for_each_axis
from .masks import aligned_with, masked, merged_mask

_TRAINING_ONLY = """
    ActivityRegularization AlphaDropout Dropout GaussianDropout GaussianNoise Identity SpatialDropout1D
    SpatialDropout2D
""".split()
# Each merge layer, with the function that joins two of its inputs.
_MERGES = {
    "Add": "add",
    "Average": "add",
    "Subtract": "subtract",
    "Multiply": "multiply",
    "Maximum": "maximum",
    "Minimum": "minimum",
}


def _merge(call: Call) -> Node:
    inputs = [t.as_node(value) for value in call.args[0]]
    mask = merged_mask(call)
    rank = max(x.ndim for x in inputs)
    if call.keras_major == 3 and any(x in call.masks for x in inputs):
        if call.kind in ("Maximum", "Minimum"):
            raise UnsupportedError("a mask")
        if call.kind == "Multiply":
            inputs = _factors_under_masks(call, inputs, mask)
    # Unlike NumPy, a merge layer adds missing axes behind the batch axis.
    aligned = [t.expand_dims(x, range(1, 1 + rank - x.ndim)) if x.ndim > 0 else x for x in inputs]
    merged = reduce(partial(t.binary, _MERGES[call.kind]), aligned)
    if call.kind == "Average":
        merged = t.divide(merged, len(inputs))
    return masked(call, merged, mask)


def _factors_under_masks(call: Call, inputs: list[Node], result_mask: Node | None) -> list[Node]:
    """Keras 3 leaves an input's masked steps out of a product, and gives zero where all are masked."""
    factors = []
    for x in inputs:
        if x in call.masks:
            factors.append(t.where(aligned_with(call.masks[x], x), x, 1))
        else:
            factors.append(x)
    if result_mask is not None:
        factors.append(aligned_with(result_mask, factors[0]))
    return factors


def _concatenate(call: Call) -> Node:
    return masked(call, t.concat(call.args[0], call.get("axis", -1)), merged_mask(call))


@channels_last
def _flatten(call: Call) -> Node:
    return t.reshape(call.x, (call.x.shape[0], -1))


@channels_last
def _zero_padding(call: Call) -> Node:
    return _padded(call.x, np.array(call.get("padding")))


@channels_last
def _cropping(call: Call) -> Node:
    return _padded(call.x, -np.array(call.get("cropping")))


def _padded(x: Node, widths: Array) -> Node:
    for axis, (before, after) in enumerate(np.broadcast_to(widths, (x.ndim - 2, 2)), 1):
        x = t.pad(x, axis, before, after)
    return x


@channels_last
def _upsampling(call: Call) -> Node:
    method = call.get("interpolation", "nearest")
    if method not in ("nearest", "bilinear"):
        raise UnsupportedError(f"{method} interpolation")
    x = call.x
    for axis, times in enumerate(for_each_axis(call, "size"), 1):
        if method == "nearest":
            x = t.repeat(x, axis, times)
        else:
            centres = (np.arange(x.shape[axis] * times) + 0.5) / times - 0.5
            x = t.interpolate(x, axis, centres.clip(0, x.shape[axis] - 1))
    return x


LAYERS: dict[str, Converter] = {
    **dict.fromkeys(_TRAINING_ONLY, lambda call: call.x),
    **dict.fromkeys(_MERGES, _merge),
    "Concatenate": _concatenate,
    "Cropping1D": _cropping,
    "Cropping2D": _cropping,
    "Flatten": _flatten,
    "Permute": lambda call: t.transpose(call.x, (0, *call.get("dims"))),
    "RepeatVector": lambda call: t.repeat(t.expand_dims(call.x, [1]), 1, call.get("n")),
    "Reshape": lambda call: t.reshape(call.x, (call.x.shape[0], *call.get("target_shape"))),
    "UpSampling1D": _upsampling,
    "UpSampling2D": _upsampling,
    "ZeroPadding1D": _zero_padding,
    "ZeroPadding2D": _zero_padding,
}
