"""Keras's layers that reshape or merge, and those that act only in training."""

from functools import partial, reduce

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .call import LAYERS, Call, layer
from .layers import channels_last, for_each_axis
from .masks import masked, merged_mask, spread_over

_TRAINING_ONLY = """
    ActivityRegularization AlphaDropout Dropout GaussianDropout GaussianNoise Identity SpatialDropout1D
    SpatialDropout2D
"""
_MERGES = {
    "Add": "add",
    "Average": "add",
    "Subtract": "subtract",
    "Multiply": "multiply",
    "Maximum": "maximum",
    "Minimum": "minimum",
}

LAYERS.update(dict.fromkeys(_TRAINING_ONLY.split(), lambda call: call.x))
LAYERS.update(
    Concatenate=lambda call: masked(call, t.concat(call.args[0], call.get("axis", -1)), merged_mask(call)),
    Flatten=channels_last(lambda call: t.reshape(call.x, (call.x.shape[0], -1))),
    Permute=lambda call: t.transpose(call.x, (0, *call.get("dims"))),
    RepeatVector=lambda call: t.repeat(t.expand_dims(call.x, [1]), 1, call.get("n")),
    Reshape=lambda call: t.reshape(call.x, (call.x.shape[0], *call.get("target_shape"))),
)


@layer(*_MERGES)
def merge(call: Call) -> Node:
    nodes = [t.as_node(value) for value in call.args[0]]
    mask, rank = merged_mask(call), max(node.ndim for node in nodes)
    if (
        call.keras_major == 3
        and call.kind in ("Maximum", "Minimum", "Multiply")
        and any(x in call.masks for x in nodes)
    ):
        if call.kind != "Multiply":
            raise UnsupportedError("a mask")
        # Keras 3 leaves masked steps out of the result.
        nodes = [t.where(spread_over(call.masks[x], x), x, 1) if x in call.masks else x for x in nodes]
        nodes += [spread_over(mask, nodes[0])] if mask else []
    # Unlike NumPy, a merge layer adds missing axes behind the batch axis.
    aligned = [t.expand_dims(x, range(1, 1 + rank - x.ndim)) if x.ndim else x for x in nodes]
    merged = reduce(partial(t.binary, _MERGES[call.kind]), aligned)
    return masked(call, t.divide(merged, len(nodes)) if call.kind == "Average" else merged, mask)


@layer("ZeroPadding1D", "ZeroPadding2D", "Cropping1D", "Cropping2D")
@channels_last
def pad_or_crop(call: Call) -> Node:
    widths = (
        np.array(call.get("padding")) if call.kind.startswith("Zero") else -np.array(call.get("cropping"))
    )
    x = call.x
    for axis, (before, after) in enumerate(np.broadcast_to(widths, (x.ndim - 2, 2)), 1):
        x = t.pad(x, axis, before, after)
    return x


@layer("UpSampling1D", "UpSampling2D")
@channels_last
def upsampling(call: Call) -> Node:
    x, method = call.x, call.get("interpolation", "nearest")
    if method not in ("nearest", "bilinear"):
        raise UnsupportedError(f"{method} interpolation")
    for axis, times in enumerate(for_each_axis(call, "size"), 1):
        centres = (np.arange(x.shape[axis] * times) + 0.5) / times - 0.5
        if method == "nearest":
            x = t.repeat(x, axis, times)
        else:
            x = t.interpolate(x, axis, centres.clip(0, x.shape[axis] - 1))
    return x
