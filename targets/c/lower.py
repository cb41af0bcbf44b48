"""Rewrites a graph into the forms that the kernels take."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, Rule, rewrite
from onbeat.compiler.ops import Attention, Linear, Op, Product, Shape
from onbeat.compiler.ops.parts import Tiled
from onbeat.compiler.passes import checked
from onbeat.compiler.passes.plain_forms import (
    repeat_depthwise_channels,
    softmax_along_rows,
    spell_out_insert,
    split_padding,
)

# Below these sizes, Winograd's transforms cost more than they save.
_FEWEST_WINOGRAD_ROWS = 32
_FEWEST_WINOGRAD_CHANNELS = 24


@dataclass(frozen=True, eq=False)
class Winograd(Op):
    """A long convolution of size 3, which goes by Winograd's method."""

    layer: Linear

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.layer.result_shape(*shapes)

    def title(self) -> str:
        return self.layer.title()

    def signature(self) -> str:
        return self.layer.signature()

    def describe(self) -> str:
        return self.layer.describe()


def lower(graph: Graph, lanes: int, *, in_one_piece: bool = True) -> Graph:
    """`in_one_piece` is False for a model that will be spread, as Winograd's method cannot be cut up."""
    rules: list[Rule] = [_open_tiles]
    if lanes > 1 and in_one_piece:
        rules.append(_use_winograd)
    rules += [
        repeat_depthwise_channels,
        split_padding,
        softmax_along_rows,
        spell_out_insert,
        partial(_fill_vectors, lanes=lanes),
    ]
    return checked(lambda before: rewrite(before, rules), graph, "lower")


def _open_tiles(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(node.op, Tiled):
        return None
    return node.op.in_tiles.apply(node.inputs)[0]


def _use_winograd(node: Node, shared: set[Node]) -> Node | None:
    op = node.op
    if type(op) is not Linear or node.ndim != 2 or op.groups > 1:
        return None
    if [(window.size, window.stride, window.dilation) for window in op.windows] != [(3, 1, 1)]:
        return None
    if node.shape[0] < _FEWEST_WINOGRAD_ROWS or min(op.depth, op.width) < _FEWEST_WINOGRAD_CHANNELS:
        return None
    return Node(Winograd(op), *node.inputs)


def _fill_vectors(node: Node, shared: set[Node], lanes: int) -> Node | None:
    """The kernel of a product reads whole vectors from each row of its right side, so pad those rows."""
    op = node.op
    if node.number_type != "float" or not isinstance(op, Product | Attention):
        return None
    extra_columns = -node.shape[-1] % lanes
    if isinstance(op, Product):
        if not extra_columns:
            return None
        left, right = node.inputs
        wider = Node(op, left, t.pad(right, -1, 0, extra_columns))
    else:
        extra_keys = -op.bias.shape[-1] % lanes
        if not extra_columns and not extra_keys:
            return None
        queries, keys, values = node.inputs
        bias = np.pad(op.bias, ((0, 0), (0, 0), (0, extra_keys)), constant_values=-np.inf)
        values = t.pad(t.pad(values, 1, 0, extra_keys), 2, 0, extra_columns)
        wider = Node(replace(op, bias=bias), queries, t.pad(keys, 2, 0, extra_keys), values)
    return t.take(wider, -1, range(node.shape[-1]))
