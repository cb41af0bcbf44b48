"""ONNX's quantisation operators."""

from dataclasses import replace
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .call import Call, operator
from .layers import conv

ROUNDING = ("QuantizeLinear", "DynamicQuantizeLinear")


@operator("QuantizeLinear", "DequantizeLinear")
def quantization(call: Call) -> Node:
    """A quantised value is held as a whole float."""
    scale, zero = call.constant(1, "scale"), call.constant(2, "zero point", np.uint8(0))
    if call.get("block_size") or call.get("output_dtype") or zero.dtype.kind not in "iu":
        raise UnsupportedError("blocks, or a type that is not an integer")
    shape = (
        (-1,) + (1,) * (call.x.ndim - 1 - t.positive_axis(call.get("axis", 1), call.x.ndim))
        if scale.size > 1
        else ()
    )
    step, offset = scale.reshape(shape), np.broadcast_to(zero.ravel(), scale.size).reshape(shape)
    if call.kind == "DequantizeLinear":
        return t.multiply(t.subtract(call.x, offset), step)
    limits = np.iinfo(zero.dtype)
    return t.unary("clip", t.add(t.unary("round", t.divide(call.x, step)), offset), limits.min, limits.max)


@operator("DynamicQuantizeLinear")
def dynamic_quantization(call: Call) -> list[Node]:
    low, high = (
        t.binary(end, t.reduce(end, call.x, range(call.x.ndim), False), 0) for end in ("minimum", "maximum")
    )
    step = t.where(t.subtract(high, low), t.divide(t.subtract(high, low), 255), 1)
    zero = t.unary("round", t.divide(layers.negative(low), step))
    return [t.unary("clip", t.add(t.unary("round", t.divide(call.x, step)), zero), 0, 255), step, zero]


@operator("MatMulInteger", "ConvInteger")
def integer_product(call: Call) -> Any:
    x, weights = t.subtract(call.x, call.optional(2, 0)), call.constant(1, "weights").astype(np.float64)
    zero = np.asarray(call.constant(3, "zero point", 0))
    if call.kind == "MatMulInteger":
        return layers.matmul(x, weights - zero)
    return conv(replace(call, inputs=[x, weights - zero.reshape(-1, *[1] * (weights.ndim - 1))]))
