"""Calls for the integer operators that have no weights."""

from math import prod

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import integer as ops
from onbeat.targets.c.code import Code, constant_name, strides_of

from .simple import broadcast_operands
from .sliding import each_position, taps_of


def emit_conversion(code: Code, node: Node, op: ops.Quantize | ops.Dequantize) -> None:
    each = len(op.scale) > 1
    width = len(op.scale) if each else node.size
    code.call(
        "ob_quantize" if isinstance(op, ops.Quantize) else "ob_dequantize",
        *(code.place(x).moving(width) for x in (node, *node.inputs)),
        code.floats(node, "scale", np.array(op.scale)),
        code.floats(node, "centre", np.array(op.centre)),
        int(each),
        width,
        repeat=(node.size // width,),
        flags=isinstance(op, ops.Quantize),
    )


def emit_rescale(code: Code, node: Node, op: ops.Rescale) -> None:
    out, numbers = code.place(node), (op.multiplier, op.shift, op.offset, op.low, op.high)
    size = 1 if op.number_type == "int8_t" else 2
    code.call("ob_rescale", out, size, code.place(node.inputs[0]), node.size, *numbers, flags=True)


def emit_table(code: Code, node: Node, op: ops.Table) -> None:
    code.include("integer_functions.h")
    table = (
        code.integers(node, op.name, np.array(op.values), "int16_t"),
        op.first,
        len(op.values) - 1,
        op.shift,
    )
    code.call("ob_table", *map(code.place, (node, *node.inputs)), node.size, *table, flags=True)


def emit_root(code: Code, node: Node, op: ops.Root) -> None:
    code.include("integer_functions.h")
    code.call("ob_integer_root", *map(code.place, (node, *node.inputs)), node.size, op.shift, flags=True)


def emit_binary(code: Code, node: Node, op: ops.IntegerBinary) -> None:
    code.include("integer_functions.h")
    operands, repeat = broadcast_operands(code, node)
    numbers = op.left_shift, op.right_shift, op.shift, op.low
    code.call("ob_integer_binary", *operands, constant_name(op.function), *numbers, repeat=repeat, flags=True)


def emit_pool(code: Code, node: Node, op: ops.IntegerPool) -> None:
    code.include("integer_functions.h")
    places, positions = each_position(code, node, op)
    sizes, function = (node.shape[-1], *taps_of(node, op)), constant_name(op.function)
    code.call("ob_integer_pool", *places, *sizes, function, op.shift, repeat=positions, flags=True)


def emit_reduce(code: Code, node: Node, op: ops.IntegerReduce) -> None:
    code.include("integer_functions.h")
    (x,) = node.inputs
    outer, length, inner = prod(x.shape[: op.axis]), x.shape[op.axis], strides_of(x.shape)[op.axis]
    places = code.place(node).moving(inner), code.place(x).moving(length * inner)
    sizes = inner, 1, 0, length, inner, constant_name(op.function), op.shift
    code.call("ob_integer_pool", *places, *sizes, repeat=(outer,), flags=True)


def emit_product(code: Code, node: Node, op: ops.IntegerProduct) -> None:
    code.include("integer_attention.h")
    *batch, rows, width = node.shape
    left, right = (code.place(x, "int16_t") for x in node.inputs)
    out = code.place(node).moving(rows * width, width)
    places = out, left.moving(rows * op.depth, op.depth), right.moving(op.depth * width, 0)
    code.call(
        "ob_integer_product", *places, op.depth, width, op.shift, repeat=(prod(batch), rows), flags=True
    )


def emit_softmax(code: Code, node: Node, op: ops.IntegerSoftmax) -> None:
    code.include("integer_attention.h")
    width = node.shape[-1]
    places = (code.place(x).moving(width) for x in (node, *node.inputs))
    scores = code.shared_field("whole_scores", "int32_t", width)
    code.call(
        "ob_integer_softmax", *places, scores, width, op.multiplier, op.shift, repeat=(node.size // width,)
    )


def emit_attention(code: Code, node: Node, op: ops.IntegerAttention) -> None:
    code.include("integer_attention.h")
    (heads, queries, width), keys = node.shape, op.bias.shape[-1]
    seen = np.isfinite(op.bias).sum(axis=0) > 0
    starts = seen.argmax(axis=1)
    counts = keys - seen[:, ::-1].argmax(axis=1) - starts
    offsets = np.arange(counts.max())
    band = np.take_along_axis(op.bias, np.minimum(starts[:, None] + offsets, keys - 1)[None], 2)
    bias = np.where(offsets < counts[:, None], np.maximum(band, -4 * ops.LARGEST_SCORE), 0)
    bias = bias[:, :1] if (bias == bias[:, :1]).all() else bias
    sizes = {"queries": queries, "depth": op.depth, "keys": keys, "width": width}
    numbers = {
        "bias_stride": len(offsets) * (bias.shape[1] > 1),
        "multiplier": int(op.scale),
        "shift": op.shift,
    }
    code.call(
        "ob_integer_attention",
        *(code.place(x, "int16_t").moving(x.size // heads) for x in (node, *node.inputs)),
        code.shared_field("whole_scores", "int32_t", len(offsets)),
        code.integers(node, "bands", np.stack([starts, counts], axis=1), "uint16_t"),
        code.integers(node, "bias", bias, "int32_t").moving(bias[0].size * (len(bias) > 1))
        if bias.any()
        else "NULL",
        code.struct(node, "plan", "ob_attention_plan", **sizes, **numbers),
        repeat=(heads,),
        flags=True,
    )
