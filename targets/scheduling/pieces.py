"""Cuts the large operators of a spread model into pieces, of which each step runs a few."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Attention, Input, KernelMachine, Linear, NumberType, Op, Shape
from onbeat.compiler.ops.integer import IntegerLinear
from onbeat.compiler.ops.narrow import NarrowLinear
from onbeat.profiles import Profile

from .cost import cycles

COLUMNS, POINTS = 16, 32  # in the smallest piece, which still fills its vectors


@dataclass(frozen=True, eq=False)
class InRows(Op):
    """`piece` for one run of rows after another. Each row of the result moves each input on by its stride."""

    piece: Node
    rows: int
    strides: Shape

    @property
    def count(self) -> int:
        return -(-self.rows // self.piece.shape[0])

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.rows, *self.piece.shape[1:]

    def result_type(self, *types: NumberType) -> NumberType:
        return self.piece.number_type

    def describe(self) -> str:
        return self.piece.op.describe()


def in_pieces(graph: Graph, profile: Profile, most_cycles: float) -> Graph:
    done: set[Op] = set()

    def cut(node: Node, shared: set[Node]) -> Node | None:
        count = ceil(cycles(node, profile) / most_cycles)
        if count < 2 or isinstance(op := node.op, InRows):
            return None
        if op not in done and (parts := _parts(node, count)):
            done.update(part.op for part in Graph((), (parts,)).nodes if type(part.op) is type(op))
            return parts
        return _in_rows(node, count)

    return rewrite(graph, [cut])


def _parts(node: Node, count: int) -> Node | None:
    """For the operators whose pieces have constants of their own."""
    if isinstance(op := node.op, Attention):
        return _by_queries(node, op, count)
    if isinstance(op, KernelMachine) and not (op.wide or op.variance):
        return _by_points(node, op, min(count, len(op.points) // POINTS))
    if isinstance(op, Linear) and op.groups == 1 and (node.ndim == 1 or count > node.shape[0]):
        return _by_columns(node, op, count if node.ndim == 1 else ceil(count / node.shape[0]))
    return None


def _in_rows(node: Node, count: int) -> Node | None:
    reach = node.op.reach(0, *node.input_shapes)
    if reach is None or node.shape[0] == 1 or not set(reach.axes) <= {0, None}:
        return None
    window, rows = reach.window, ceil(node.shape[0] / count)
    if window.before or window.after:
        return None
    length, inputs, strides = (rows - 1) * window.stride + window.span, [], []
    for x, axis in zip(node.inputs, reach.axes, strict=True):
        number_type = node.number_type if x.constant is not None else x.number_type
        inputs.append(Node(Input(x.shape if axis is None else (length, *x.shape[1:]), number_type)))
        strides.append(0 if axis is None else window.stride * x.size // x.shape[0])
    piece = Node(node.op.resized(0, window, (rows, *node.shape[1:])), *inputs, name=node.name)
    # The integer kernels read whole words.
    is_aligned = all(
        x.number_type == "float" or stride % 4 == 0 for x, stride in zip(inputs, strides, strict=True)
    )
    if not is_aligned or piece.shape != (rows, *node.shape[1:]):
        return None
    return Node(InRows(piece, node.shape[0], tuple(strides)), *node.inputs)


def _by_columns(node: Node, op: Linear, count: int) -> Node | None:
    def part(own: slice) -> Node:
        layer = replace(op, weights=op.weights[..., own], bias=op.bias[own])
        if isinstance(layer, IntegerLinear):
            scales = layer.requantization
            cut = {key: getattr(scales, key)[own] for key in ("shift", "offset", "multiplier")}
            layer = replace(layer, requantization=replace(scales, **cut))
        assert not isinstance(layer, NarrowLinear) or layer.steps is None
        return Node(layer, *node.inputs)

    width = COLUMNS * max(1, op.width // (COLUMNS * count))
    return (
        t.concat([part(slice(n, n + width)) for n in range(0, op.width, width)], -1)
        if width < op.width
        else None
    )


def _by_queries(node: Node, op: Attention, count: int) -> Node:
    (heads, length, _), parts = node.shape, []
    rows = 4 * ceil(length / ceil(count / heads) / 4)
    for head in range(heads):
        queries, keys, values = (t.take(x, 0, range(head, head + 1)) for x in node.inputs)
        for own in (range(first, min(first + rows, length)) for first in range(0, length, rows)):
            bias = op.bias[head % len(op.bias)][None, own.start : own.stop]
            parts.append(Node(replace(op, bias=bias), t.take(queries, 1, own), keys, values))
    return t.reshape(t.concat(parts, 1), node.shape)


def _by_points(node: Node, op: KernelMachine, count: int) -> Node | None:
    """Each piece takes weights of all sizes and both signs, so that the pieces do not cancel each other."""
    order, total = np.argsort(op.weights[:, 0], kind="stable"), None
    for i in range(count if count > 1 else 0):
        part = Node(replace(op.on_points(order[i::count]), trend=op.trend * (i == 0)), *node.inputs)
        total = part if total is None else t.add(total, part)
    return total
