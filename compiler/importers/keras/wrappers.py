"""Keras layers that hold others: weight normalisation, TimeDistributed, and keras-tcn's TCN."""

from dataclasses import replace
from functools import reduce

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.ops import Array

from .activations import activate
from .call import Call, Converter
from .entries import class_name
from .file import StoredArray, Weights
from .masks import PASS_MASK

ADD_ONS = ("TCN", "WeightNormalization", "WeightNorm")  # the layers here that other packages define
_LEAST_SQUARED_LENGTH = 1e-12  # as in tf.nn.l2_normalize


def _time_distributed(call: Call) -> Node:
    """The time steps become a batch for the inner layer."""
    inner = call.get("layer")
    if call.mask is not None and class_name(inner) not in PASS_MASK[call.keras_major]:
        raise UnsupportedError("a mask")
    steps = t.reshape(call.x, (-1, *call.x.shape[2:]))
    result = call.inner(class_name(inner), inner["config"], call.weights.wrapped(), steps)
    return t.reshape(result, call.x.shape[:2] + result.shape[1:])


def _weight_normalization(call: Call) -> Node:
    """The wrappers of TensorFlow Addons and TensorFlow Probability."""
    inner = call.get("layer")
    if class_name(inner) not in ("Dense", "Conv1D", "Conv2D"):
        raise UnsupportedError(f"an inner {class_name(inner)}")
    return call.inner(class_name(inner), inner["config"], _plain_weights(call.weights), call.x)


def _plain_weights(weights: Weights) -> Weights:
    """The plain kernel and bias that a weight-normalised layer amounts to."""
    outer = weights.variables()
    if weights.by_class:  # the arrays have no names, so their ranks must tell them apart
        inner = weights.wrapped().variables()
        gains = [array for array in outer if array.ndim == 1]
        directions = [array for array in outer + inner if array.ndim > 1]
        biases = [array for array in inner if array.ndim == 1]
    else:
        gains = _named(weights, "g")
        directions = _named(weights, "kernel")
        biases = _named(weights, "bias")
    if len(gains) != 1 or not directions:
        raise UnsupportedError("weights in an unknown layout")
    initialised_flags = [array for array in outer if array.ndim == 0]
    if not all(initialised_flags):
        raise UnsupportedError("a gain that was never initialised (call the model once, then save it)")
    direction = directions[0]
    squared_lengths = np.sum(direction**2, axis=tuple(range(direction.ndim - 1)))
    kernel = direction * gains[0] / np.sqrt(np.maximum(squared_lengths, _LEAST_SQUARED_LENGTH))
    return Weights(tuple(StoredArray((), array) for array in (kernel, *biases)))


def _named(weights: Weights, name: str) -> list[Array]:
    """The arrays of this name, but for the copies that only the initialisation uses."""
    return [array for path, array in weights.arrays if path[-1] == name and "data_dep_init" not in path]


def _tcn(call: Call) -> Node:
    x = call.x
    if call.get("go_backwards"):
        x = t.index(x, [slice(None), slice(None, None, -1)])
    skips = []
    for number, dilation in enumerate(call.get("dilations") * call.get("nb_stacks", 1)):
        block = replace(call, weights=call.weights.numbered("residual_block", number))
        x, skip = _residual_block(block, x, dilation, f"{call.get('name')}/block{number}")
        skips.append(skip)
    if call.get("use_skip_connections"):
        x = reduce(t.add, skips)
    if call.get("return_sequences"):
        return x
    time_step = x.shape[1] // 2 if call.get("padding") == "same" else -1
    return t.index(x, [slice(None), time_step])


def _residual_block(call: Call, block_input: Node, dilation: int, name: str) -> tuple[Node, Node]:
    """The block's output and its skip connection."""
    activation = call.get("activation")
    x = block_input
    for place in range(2):
        x = _normalized_convolution(call, x, dilation, place)
        x = name_new_nodes(activate(call, x, activation), f"{name}/conv{place}")
    skip = name_new_nodes(activate(call, x, activation), name)
    shortcut = block_input
    if shortcut.shape != skip.shape:
        kernel = call.weights.inside("matching_conv1D", "shape_match_conv")
        shortcut = name_new_nodes(call.inner("Conv1D", {}, kernel, shortcut), f"{name}/shortcut")
    output = name_new_nodes(activate(call, t.add(shortcut, skip), activation), name)
    return output, skip


def _normalized_convolution(call: Call, x: Node, dilation: int, place: int) -> Node:
    """One of a block's two convolutions. Its folders differ between Keras's versions and formats."""
    weights = call.weights
    if call.get("use_weight_norm"):
        kernel = _plain_weights(weights.numbered("(?:weight_normalization|conv1D)", place))
    else:
        kernel = weights.numbered("conv1[dD]", place)
    config = {
        "kernel_size": call.get("kernel_size"),
        "padding": call.get("padding"),
        "dilation_rate": dilation,
    }
    x = call.inner("Conv1D", config, kernel, x)
    if call.get("use_batch_norm"):
        x = call.inner("BatchNormalization", {}, weights.numbered("(?:norm|batch_normalization)", place), x)
    if call.get("use_layer_norm"):
        x = call.inner("LayerNormalization", {}, weights.numbered("(?:norm|layer_normalization)", place), x)
    return x


LAYERS: dict[str, Converter] = {
    "TCN": _tcn,
    "TimeDistributed": _time_distributed,
    "WeightNorm": _weight_normalization,
    "WeightNormalization": _weight_normalization,
}
