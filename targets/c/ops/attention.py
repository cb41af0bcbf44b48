"""Calls for products of computed matrices, softmax and attention."""

from math import prod

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Attention, Product, Softmax
from onbeat.targets.c.code import Code

from .sliding import product_plan

QUERIES_IN_TILE = 12  # as in attention.h


def emit_softmax(code: Code, node: Node, op: Softmax) -> None:
    code.include("linear.h")
    code.include("attention.h")
    width = node.shape[-1]
    places = (code.place(x).moving(width) for x in (node, *node.inputs))
    code.call("ob_softmax", *places, width, repeat=(node.size // width,))


def emit_product(code: Code, node: Node, op: Product) -> None:
    code.include("linear.h")
    *batch, rows, width = node.shape
    places = (code.place(x).moving(prod(x.shape[-2:])) for x in (node, *node.inputs))
    zeros, plan = (
        code.floats(node, "zeros", np.zeros(width)),
        product_plan(code, node, rows, op.depth, width, width),
    )
    code.call("ob_linear", *places, zeros, plan, 0.0, 0.0, 0, repeat=(prod(batch),))


def emit_attention(code: Code, node: Node, op: Attention) -> None:
    code.include("linear.h")
    code.include("attention.h")
    (heads, queries, width), keys = node.shape, op.bias.shape[-1]
    rows = min(QUERIES_IN_TILE, queries)
    tiles = [op.bias[:, min(first, queries - rows) :][:, :rows] for first in range(0, queries, rows)]
    seen = [np.flatnonzero(np.isfinite(tile).any(axis=(0, 1))) for tile in tiles]
    band = max(int(columns[-1] - columns[0]) + 1 for columns in seen)
    band += -band % code.unit.lanes
    starts = [min(int(columns[0]), keys - band) for columns in seen]
    bias = np.concatenate(
        [tile[..., start : start + band] for tile, start in zip(tiles, starts, strict=True)], 1
    )
    bias = bias[:, :1] if (bias == bias[:, :1]).all() else bias
    code.call(
        "ob_attention",
        *(code.place(x).moving(x.size // heads) for x in (node, *node.inputs)),
        code.shared_field("room", "float", rows * band),
        code.table(node, "starts", "int32_t", starts),
        code.floats(node, "bias", bias).moving(bias[0].size * (len(bias) > 1)),
        band * (bias.shape[1] > 1),
        code.floats(node, "zeros", np.zeros(max(band, width))),
        product_plan(code, node, rows, op.depth, band, keys),
        product_plan(code, node, rows, band, width, width),
        queries,
        op.scale,
        repeat=(heads,),
    )
