"""Rewrites a graph into the forms that the kernels take."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, Rule, rewrite
from onbeat.compiler.ops import Attention, Product
from onbeat.compiler.ops.parts import Tiled
from onbeat.compiler.passes import checked
from onbeat.compiler.passes.plain_forms import (
    softmax_along_rows,
    spell_out_insert,
    split_padding,
    spread_depthwise_channels,
)
from onbeat.targets.c.ops.winograd import use_winograd


def lower(graph: Graph, lanes: int, in_one_piece: bool = True) -> Graph:
    def fill_vectors(node: Node, shared: set[Node]) -> Node | None:
        """The product's kernel reads whole vectors from each row of its right side."""
        if node.number_type != "float":
            return None
        if isinstance(node.op, Product) and node.shape[-1] % lanes:
            left, right = node.inputs
            wider = Node(node.op, left, t.pad(right, -1, 0, -node.shape[-1] % lanes))
        elif isinstance(op := node.op, Attention) and (node.shape[-1] % lanes or op.bias.shape[-1] % lanes):
            (queries, keys, values), extra = node.inputs, -op.bias.shape[-1] % lanes
            bias = np.pad(op.bias, ((0, 0), (0, 0), (0, extra)), constant_values=-np.inf)
            values = t.pad(t.pad(values, 1, 0, extra), 2, 0, -node.shape[-1] % lanes)
            wider = Node(replace(op, bias=bias), queries, t.pad(keys, 2, 0, extra), values)
        else:
            return None
        return t.take(wider, -1, range(node.shape[-1]))

    rules: list[Rule] = [
        spread_depthwise_channels,
        split_padding,
        softmax_along_rows,
        spell_out_insert,
        fill_vectors,
    ]
    rules = [_open_tiles, *[use_winograd] * (lanes > 1 and in_one_piece), *rules]
    return checked(lambda before: rewrite(before, rules), graph, "lower")


def _open_tiles(node: Node, shared: set[Node]) -> Node | None:
    return node.op.in_tiles.apply(node.inputs)[0] if isinstance(node.op, Tiled) else None
