"""Calls for dense layers, convolutions and pooling."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Linear, Pool, Shape, Sliding
from onbeat.compiler.ops.narrow import NarrowLinear
from onbeat.compiler.ops.parts import LinearByStep
from onbeat.targets.c.code import (
    Code,
    Pointer,
    VectorUnit,
    activation_arguments,
    constant_name,
    merge_axes,
    strides_of,
)
from onbeat.targets.scheduling.tiles import narrow_outputs, pack, pad_columns, tile

CACHED_WEIGHTS = 6000  # that stay in a first-level cache of 32 KiB from one pass of a loop to the next


@dataclass(frozen=True, kw_only=True)
class Walk:
    """How one call of a kernel reads the rows of its input. The plans in C start with these fields."""

    rows: int
    in_stride: int
    out_stride: int
    taps_y: int = 1
    stride_y: int = 0
    taps_x: int = 1
    stride_x: int = 0
    depth: int
    width: int


@dataclass(frozen=True, kw_only=True)
class LinearPlan(Walk):
    """`ob_linear_plan` in linear.h."""

    narrow: int = 0
    tile_rows: int
    tile_vectors: int
    activation: str = "OB_IDENTITY"
    weight_stride: int = 0
    weight_bytes: int = 4
    adds: int = 0

    def declare(self, code: Code, owner: Node) -> str:
        return code.struct(owner, "plan", "ob_linear_plan", **asdict(self))


def emit_pool(code: Code, node: Node, op: Pool) -> None:
    code.include("channelwise.h")
    places, positions = each_position(code, node, op)
    code.call(
        "ob_pool", *places, node.shape[-1], *taps_of(node, op), constant_name(op.function), repeat=positions
    )


def emit_linear(code: Code, node: Node, op: Linear) -> None:
    size = 2 if isinstance(op, NarrowLinear) else 4
    code.macros |= {"OB_HALF_WEIGHTS": "1"} if size == 2 else {}
    if op.is_depthwise:
        return _emit_depthwise(code, node, op, size)
    code.include("linear.h")
    (walk, places, repeat), lanes = walk_of(code, node, op), code.unit.lanes
    narrow = narrow_outputs(code.unit, walk.width, walk.depth, walk.taps_y * walk.taps_x)
    tile_rows, tile_vectors = tile(code.unit, walk.rows, walk.width - narrow)
    if lanes == 1:
        code.include("linear_scalar.h")
    groups = np.split(op.weights.reshape(-1, op.width), op.groups, axis=1)
    if isinstance(op, LinearByStep):
        groups = [weights.reshape(-1, op.width) for weights in op.all_weights]
    packed = np.stack([pack(matrix, narrow, tile_vectors * lanes, lanes) for matrix in groups])
    packed = pad_columns(packed, 4 // size)  # so that each group starts at a word
    biases = pad_columns(op.bias.reshape(op.groups, -1), lanes)
    activation, a, b = activation_arguments(op.activation)
    plan = LinearPlan(
        **asdict(walk),
        narrow=narrow,
        tile_rows=tile_rows,
        tile_vectors=tile_vectors,
        activation=activation,
        weight_bytes=size,
    ).declare(code, node)
    fixed = [0] * (len(repeat) - 1)
    table = code.weights(node, "weights", packed, size)
    table = table.at(code.counter, packed.shape[1]) if isinstance(op, LinearByStep) else table
    turns = code.counter and walk.rows == 1 and packed.size > CACHED_WEIGHTS
    code.call(
        "ob_linear" if lanes > 1 else "ob_scalar_linear",
        *places,
        table.moving(packed.shape[1], *fixed),
        code.floats(node, "bias", biases).moving(biases.shape[1], *fixed),
        plan,
        a,
        b,
        *[f"{code.counter} & 1" if turns else 0] * (lanes > 1),
        repeat=repeat,
    )


def plain_plan(unit: VectorUnit, rows: int, depth: int, width: int) -> LinearPlan:
    """For rows that lie one after another."""
    tile_rows, tile_vectors = tile(unit, rows, width)
    sizes = {"rows": rows, "in_stride": depth, "out_stride": width, "depth": depth, "width": width}
    return LinearPlan(**sizes, tile_rows=tile_rows, tile_vectors=tile_vectors, activation="OB_IDENTITY")


def product_plan(code: Code, node: Node, rows: int, depth: int, width: int, weight_stride: int) -> str:
    """For `ob_linear` on a computed matrix, whose rows lie `weight_stride` apart."""
    return replace(plain_plan(code.unit, rows, depth, width), weight_stride=weight_stride).declare(code, node)


def _emit_depthwise(code: Code, node: Node, op: Linear, size: int) -> None:
    code.include("channelwise.h")
    places, positions = each_position(code, node, op)
    tables = code.weights(node, "weights", op.weights, size), code.floats(node, "bias", op.bias)
    activation = activation_arguments(op.activation)
    code.call(
        "ob_depthwise", *places, *tables, op.width, *taps_of(node, op), *activation, size, repeat=positions
    )


def walk_of(code: Code, node: Node, op: Linear) -> tuple[Walk, tuple[Pointer, Pointer], Shape]:
    """With the call's output and input, and the loops around it, of which the first is over the groups."""
    (*outer, rows), (*out_strides, out_stride), (*in_strides, in_stride) = positions_of(node, op)
    taps_y, stride_y, taps_x, stride_x = taps_of(node, op)
    depth, width = op.depth, op.width // op.groups
    if stride_x == depth:  # the taps lie side by side
        depth, taps_x = depth * taps_x, 1
    taps = {"taps_y": taps_y, "stride_y": stride_y, "taps_x": taps_x, "stride_x": stride_x}
    walk = Walk(rows=rows, in_stride=in_stride, out_stride=out_stride, **taps, depth=depth, width=width)
    out, x = map(code.place, (node, *node.inputs))
    return walk, (out.moving(width, *out_strides), x.moving(op.depth, *in_strides)), (op.groups, *outer)


def each_position(code: Code, node: Node, op: Sliding) -> tuple[tuple[Pointer, Pointer], Shape]:
    """For a kernel that gives one position: its output and input, and the loops around it."""
    positions, out_strides, in_strides = positions_of(node, op)
    return (code.place(node).moving(*out_strides), code.place(node.inputs[0]).moving(*in_strides)), positions


def positions_of(node: Node, op: Sliding) -> tuple[Shape, ...]:
    """The results' positions, with how far the output and the input move from one to the next."""
    (x,) = node.inputs
    steps = [1] * op.first_windowed_axis(x.shape) + [window.stride for window in op.windows]
    in_strides = tuple(step * stride for step, stride in zip(steps, strides_of(x.shape), strict=False))
    return merge_axes(node.shape[:-1], strides_of(node.shape)[:-1], in_strides)


def taps_of(node: Node, op: Sliding) -> Shape:
    """The count and the stride of the taps along two axes."""
    (x,) = node.inputs
    strides = strides_of(x.shape)[op.first_windowed_axis(x.shape) : -1]
    taps = [
        (w.size, w.dilation * stride) for w, stride in zip(op.windows, strides, strict=True) if w.size > 1
    ]
    outer, inner = [(1, 0)] * (2 - len(taps)) + taps
    return (*outer, *inner)
