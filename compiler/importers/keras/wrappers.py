"""Keras layers that hold others: weight normalisation, TimeDistributed, and keras-tcn's TCN."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.ops import Array

from .activations import activate
from .call import Call, class_name, layer
from .file import Weights
from .masks import PASS_MASK


@layer("TimeDistributed")
def time_distributed(call: Call) -> Node:
    inner = call.get("layer")
    if call.mask and class_name(inner) not in PASS_MASK[call.keras_major]:
        raise UnsupportedError("a mask")
    steps = t.reshape(call.x, (-1, *call.x.shape[2:]))
    result = call.inner(class_name(inner), inner["config"], call.weights.wrapped(), steps)
    return t.reshape(result, call.x.shape[:2] + result.shape[1:])


@layer("WeightNormalization", "WeightNorm")
def weight_normalization(call: Call) -> Node:
    """The wrappers of TensorFlow Addons and TensorFlow Probability."""
    inner = call.get("layer")
    if class_name(inner) not in ("Dense", "Conv1D", "Conv2D"):
        raise UnsupportedError(f"an inner {class_name(inner)}")
    return call.inner(class_name(inner), inner["config"], _normalized(call.weights), call.x)


def _normalized(weights: Weights) -> Weights:
    """The plain kernel and bias that a weight-normalised layer amounts to."""
    own = weights.own()
    if weights.by_class:
        inner = weights.wrapped().own()
        gains, directions = [a for a in own if a.ndim == 1], [a for a in own + inner if a.ndim > 1]
        biases = [a for a in inner if a.ndim == 1]
    else:
        gains, directions, biases = (
            [array for path, array in weights.arrays if path[-1] == name and "data_dep_init" not in path]
            for name in ("g", "kernel", "bias")
        )
    if len(gains) != 1 or not directions:
        raise UnsupportedError("weights in an unknown layout")
    if any(flag.ndim == 0 and not flag for flag in own):
        raise UnsupportedError("a gain that was never initialised (call the model once, then save it)")
    direction: Array = directions[0]
    squares = np.sum(direction**2, axis=tuple(range(direction.ndim - 1)))
    kernel = direction * gains[0] / np.sqrt(np.maximum(squares, 1e-12))
    return Weights(tuple(((), array) for array in (kernel, *biases)), by_class=False)


@layer("TCN")
def tcn(call: Call) -> Node:
    x = t.index(call.x, [slice(None), slice(None, None, -1)]) if call.get("go_backwards") else call.x
    skips = []
    for number, dilation in enumerate(call.get("dilations") * call.get("nb_stacks", 1)):
        folder = call.weights.numbered("residual_block", number)
        x, skip = _residual_block(
            replace(call, weights=folder), x, dilation, f"{call.get('name')}/block{number}"
        )
        skips.append(skip)
    if call.get("use_skip_connections"):
        x = reduce(t.add, skips)
    if call.get("return_sequences"):
        return x
    return t.index(x, [slice(None), x.shape[1] // 2 if call.get("padding") == "same" else -1])


def _residual_block(call: Call, block_input: Node, dilation: int, name: str) -> tuple[Node, Node]:
    """The block's output and its skip connection. The folders differ between Keras's versions and formats."""
    stored, activation = call.weights, call.get("activation")
    config: dict[str, Any] = {key: call.get(key) for key in ("kernel_size", "padding")}
    x = block_input
    for k in range(2):
        if call.get("use_weight_norm"):
            kernel = _normalized(stored.numbered("(?:weight_normalization|conv1D)", k))
        else:
            kernel = stored.numbered("conv1[dD]", k)
        x = call.inner("Conv1D", config | {"dilation_rate": dilation}, kernel, x)
        for kind in ("batch", "layer"):
            if call.get(f"use_{kind}_norm"):
                statistics = stored.numbered(f"(?:norm|{kind}_normalization)", k)
                x = call.inner(f"{kind.title()}Normalization", {}, statistics, x)
        x = name_new_nodes(activate(call, x, activation), f"{name}/conv{k}")
    skip = name_new_nodes(activate(call, x, activation), name)
    shortcut = block_input
    if shortcut.shape != skip.shape:
        kernel = stored.inside("matching_conv1D", "shape_match_conv")
        shortcut = name_new_nodes(call.inner("Conv1D", {}, kernel, shortcut), f"{name}/shortcut")
    return name_new_nodes(activate(call, t.add(shortcut, skip), activation), name), skip
