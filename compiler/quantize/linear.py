"""Dense layers and convolutions in each number format."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Activation, Array, Linear
from onbeat.compiler.ops.base import nearest_float16
from onbeat.compiler.ops.integer import LARGEST, IntegerLinear, Requantization, Rescale
from onbeat.compiler.ops.narrow import ByteRange, NarrowLinear

from .arithmetic import multiplier_and_shift
from .rounding import SampledLayer
from .scaled import Scaled

BYTE_HEADROOM, SPARE_FACTOR = 1.25, 16
Extremes = tuple[Array, Array]
UNIT = -np.ones(1), np.ones(1)


def weight_bits(number_format: str) -> int:
    return {"int8": 8, "int8x8": 8, "f32": 32}.get(number_format, 16)


def middle_and_reach(op: Linear, extremes: Extremes, number_format: str) -> tuple[Array, Array]:
    """For each channel of an input in users' units, where one channel's weights may dwarf the others."""
    low, high = extremes
    # A channel that never varied may yet move by its own size.
    reach = np.where(low < high, (high - low) / 2, np.where(high == 0, 1, np.abs(high)))
    if number_format == "int8" and op.groups == 1:
        # Its values have bits to spare. With a wider reach, a channel's weights fill their 8.
        sizes = np.abs(op.weights * reach[:, None]).reshape(-1, op.depth, op.width).max(axis=0)
        reach /= np.maximum((sizes / np.maximum(sizes.max(axis=0), 1e-100)).max(axis=1), 1 / SPARE_FACTOR)
    return (low + high) / 2, reach


def in_bytes(x: Scaled, extremes: Extremes) -> Scaled:
    low, high = ((end - x.centre) / x.steps * BYTE_HEADROOM for end in extremes)
    bytes_ = ByteRange.covering(low.min(), high.max())
    multiplier, shift = multiplier_and_shift(1 / bytes_.step, 30)
    steps = x.steps * 2**shift / multiplier
    narrow = Node(Rescale(multiplier, shift, -128, 127, bytes_.zero, "int8_t"), x.node)
    return Scaled(narrow, steps, x.centre - bytes_.zero * steps)


def integer_layer(layer: SampledLayer, x: Scaled, bits: int, wanted: Array, centre: Array) -> Scaled:
    """`wanted` is the finest step that holds the result less `centre`, for all outputs or for each."""
    channels = np.ones(x.node.shape[-1])
    layer = layer.reading(x.steps * channels, x.centre * channels)
    finest = layer.best_steps(bits)
    # A multiplier stays under 2^12, and so cannot make a sum's step finer.
    least = 2.0 ** np.ceil(np.log2(np.maximum(finest if wanted.ndim else finest.max(), 1e-300) * 4.01))
    out_steps = np.maximum(wanted, least)
    ratio = np.maximum(finest / out_steps * 2**14, 2.0**-19)
    shift = np.floor(np.log2(4095 / ratio))
    multiplier = np.minimum(np.ceil(ratio * 2**shift), 4095)
    steps = multiplier * out_steps / 2 ** (14 + shift)

    weights, bias = layer.rounded(steps, bits)
    lost_in_shift = (1 - 0.5**shift) / 2
    offset = np.clip(np.rint((bias - centre) / steps / 2**shift + lost_in_shift), -(2**30), 2**30)
    op, low = layer.op, -LARGEST if layer.op.activation.is_identity else 0
    requantization = Requantization(shift, offset, multiplier, low)
    integer = IntegerLinear(
        op.windows,
        weights,
        np.zeros(op.width),
        op.groups,
        Activation(),
        bits=bits,
        requantization=requantization,
    )
    return Scaled(Node(integer, x.node), out_steps, centre)


def half_layer(op: Linear, x: Node) -> Node:
    return Node(NarrowLinear(op.windows, nearest_float16(op.weights), op.bias, op.groups, op.activation), x)


def evened_out(layer: SampledLayer, result: Extremes) -> tuple[SampledLayer, Array, Array]:
    """With each output between -1 and 1, and the scale and offset that undo this."""
    (low, high), op = result, layer.op
    centre, reach = (low + high) / 2, np.where(low < high, (high - low) / 2, 1)
    return (
        replace(layer, op=replace(op, weights=op.weights / reach, bias=(op.bias - centre) / reach)),
        reach,
        centre,
    )


def runtime_layer(
    layer: SampledLayer,
    x: Node,
    number_format: str,
    runtime: str,
    ends: tuple[Extremes, Extremes],
    is_raw: bool,
) -> Node:
    """Whole weights between float values. `ends` are the extremes of the input and of the result."""
    given, result = ends
    if is_raw:
        centre, reach = middle_and_reach(layer.op, given, number_format)
        layer, x = layer.reading(reach, centre), t.multiply(t.subtract(x, centre), 1 / reach)
        given = UNIT
    before, after = (
        ByteRange.covering(low.min() * BYTE_HEADROOM, high.max() * BYTE_HEADROOM, runtime == "tensorrt")
        for low, high in (given, result)
    )
    # TensorRT keeps a result in floats. The others run integer kernels only from bytes to bytes.
    ranges = (before, None if runtime == "tensorrt" else after) if number_format == "int8x8" else None
    bits, op = weight_bits(number_format), layer.op
    coarse_enough = np.maximum(np.abs(op.bias) / before.step / 2**29, 1e-20)  # for a bias in 32 bits
    steps = np.maximum(layer.best_steps(bits), coarse_enough).astype(np.float32).astype(np.float64)
    weights, bias = layer.rounded(steps, bits)
    facts = op.windows, weights * steps, bias, op.groups, op.activation
    return Node(NarrowLinear(*facts, bits=bits, steps=steps, ranges=ranges), x)
