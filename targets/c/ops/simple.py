"""Calls for the operators that need no packing of weights."""

from math import prod

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import (
    Binary,
    Concat,
    Gather,
    History,
    Limit,
    Lookup,
    Op,
    Pad,
    Permute,
    Reduce,
    Shape,
    Slice,
    Unary,
)
from onbeat.targets.c.code import (
    Argument,
    Code,
    Pointer,
    activation_arguments,
    constant_name,
    merge_axes,
    strides_of,
    typed,
)


def emit_unary(code: Code, node: Node, op: Unary) -> None:
    code.include("elementwise.h")
    code.call(
        "ob_unary",
        code.place(node),
        code.place(node.inputs[0]),
        node.size,
        *activation_arguments(op.activation),
    )


def emit_binary(code: Code, node: Node, op: Binary) -> None:
    code.include("elementwise.h")
    operands, repeat = broadcast_operands(code, node)
    functions = constant_name(op.function), *activation_arguments(op.activation)
    code.call("ob_binary", *operands, *functions, repeat=repeat)


def broadcast_operands(code: Code, node: Node) -> tuple[tuple[Argument, ...], Shape]:
    """The result, each input with its step, and the count of one call; and the loops around it."""
    broadcast = [
        tuple(step if size > 1 else 0 for size, step in zip(x.shape, strides_of(x.shape), strict=True))
        for x in node.inputs
    ]
    shape, out, left, right = merge_axes(node.shape, strides_of(node.shape), *broadcast)
    x, y = (code.place(value, node.number_type) for value in node.inputs)
    operands = x.moving(*left), left[-1], y.moving(*right), right[-1]
    return (code.place(node).moving(*out), *operands, shape[-1]), shape[:-1]


def emit_limit(code: Code, node: Node, op: Limit) -> None:
    largest = np.finfo(np.float32).max
    low, high = (np.clip(ends, -largest, largest) for ends in (op.low, op.high))
    steps, width = node.shape
    places = (code.place(x).moving(width) for x in (node, *node.inputs))
    tables = code.floats(node, "low", low), code.floats(node, "high", high)
    code.call("ob_limit", *places, *tables, width, repeat=(steps,), flags=True)


def emit_permute(code: Code, node: Node, op: Permute) -> None:
    (x,) = node.inputs
    strides = tuple(0 if axis is None else strides_of(x.shape)[axis] for axis in op.axes)
    _copy(code, node, node.shape, code.place(node), strides_of(node.shape), code.place(x), strides)


def emit_slice(code: Code, node: Node, op: Slice) -> None:
    (x,) = node.inputs
    strides = list(strides_of(x.shape))
    start = code.place(x) + op.positions[0] * strides[op.axis]
    strides[op.axis] *= op.positions.step
    _copy(code, node, node.shape, code.place(node), strides_of(node.shape), start, tuple(strides))


def emit_gather(code: Code, node: Node, op: Gather) -> None:
    (x,) = node.inputs
    outer, width = prod(x.shape[: op.axis]), strides_of(x.shape)[op.axis]
    places = (code.place(value).moving(value.size // outer) for value in (node, x))
    rows = code.table(node, "rows", "int32_t", op.positions)
    code.call(typed("ob_gather", node), *places, rows, len(op.positions), width, repeat=(outer,))


def emit_lookup(code: Code, node: Node, op: Lookup) -> None:
    table, indices = node.inputs
    sizes = indices.size, table.shape[0], table.size // table.shape[0]
    code.call("ob_lookup", code.place(node), code.place(table), code.place(indices), *sizes)


def emit_copy(code: Code, node: Node, op: Op) -> None:
    if code.place(node) != (source := code.place(node.inputs[0], node.number_type)):
        code.call(typed("ob_copy", node), code.place(node), source, node.size)


def emit_pad(code: Code, node: Node, op: Pad) -> None:
    (x,) = node.inputs
    outer, strides = prod(x.shape[: op.axis]), strides_of(node.shape)
    out, width = code.place(node), strides[op.axis]
    value = float(op.value) if node.number_type == "float" else int(op.value)
    for start, count in ((0, op.before), (op.before + x.shape[op.axis], op.after)):
        if count:
            edge = (out + start * width).moving(node.size // outer)
            code.call(typed("ob_fill", node), edge, value, count * width, repeat=(outer,))
    _copy(code, node, x.shape, out + op.before * width, strides, code.place(x), strides_of(x.shape))


def emit_concat(code: Code, node: Node, op: Concat) -> None:
    out, strides = code.place(node), strides_of(node.shape)
    for x in node.inputs:
        _copy(code, node, x.shape, out, strides, code.place(x, node.number_type), strides_of(x.shape))
        out += x.shape[op.axis] * strides[op.axis]


def emit_reduce(code: Code, node: Node, op: Reduce) -> None:
    code.include("channelwise.h")
    (x,) = node.inputs
    outer, length, inner = prod(x.shape[: op.axis]), x.shape[op.axis], strides_of(x.shape)[op.axis]
    places = code.place(node).moving(inner, 1), code.place(x).moving(length * inner, 1)
    if op.function == "argmax":
        code.call("ob_argmax", *places, length, inner, repeat=(outer, inner))
    elif inner == 1:
        code.call("ob_reduce", *places, length, constant_name(op.function), repeat=(outer,))
    else:
        code.call("ob_pool", *places, inner, 1, 0, length, inner, constant_name(op.function), repeat=(outer,))


def emit_history(code: Code, node: Node, op: History) -> None:
    (x,) = node.inputs
    state = (
        code.values(node, "ring", node.number_type, op.slots * x.size),
        code.field(node, "next", "uint32_t", 1),
    )
    code.call(
        typed("ob_history", node),
        code.place(node),
        code.place(x),
        *state,
        x.size,
        op.slots,
        op.count,
        op.spacing,
    )


def _copy(
    code: Code, node: Node, shape: Shape, out: Pointer, out_strides: Shape, source: Pointer, strides: Shape
) -> None:
    shape, out_strides, strides = merge_axes(shape, out_strides, strides)
    out, source = out.moving(*out_strides), source.moving(*strides)
    if out_strides[-1] == strides[-1] == 1:
        code.call(typed("ob_copy", node), out, source, shape[-1], repeat=shape[:-1])
    else:
        code.call(
            typed("ob_copy_strided", node),
            out,
            out_strides[-1],
            source,
            strides[-1],
            shape[-1],
            repeat=shape[:-1],
        )
