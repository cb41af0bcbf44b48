"""Transforms the weights of a long convolution of size 3 for winograd.h."""

from dataclasses import replace
from math import ceil

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array
from onbeat.targets.c.code import Code
from onbeat.targets.c.lower import Winograd
from onbeat.targets.c.syntax import activation_numbers, constant_name
from onbeat.targets.scheduling.tiles import pack, pad_columns

from .linear import plain_plan

FINITE_POINTS = np.array([0, 0.625, -0.625, 1.5, -1.5])  # as in winograd.c, where infinity follows
POINTS = len(FINITE_POINTS) + 1
ROWS_IN_TILE = 4
# A block of this many tiles, by a part of the depth this large, stays in the first-level cache.
MOST_TILES = 42
DEEPEST_PART = 64


def emit_winograd(code: Code, node: Node, op: Winograd) -> None:
    code.include("linear_plan", "linear", "winograd")
    layer = op.layer
    lanes = code.lanes
    (x,) = node.inputs
    rows = node.shape[0]
    parts = ceil(layer.depth / DEEPEST_PART)
    part_depth = ceil(layer.depth / (parts * lanes)) * lanes
    blocks = ceil(rows / (ROWS_IN_TILE * MOST_TILES))
    tiles = ceil(rows / (ROWS_IN_TILE * blocks))
    width = layer.width + -layer.width % lanes
    product = replace(plain_plan(code, rows=tiles, depth=part_depth, width=width), adds=1)

    weights = np.pad(_at_points(layer.weights), ((0, 0), (0, parts * part_depth - layer.depth), (0, 0)))
    packed = []
    for part in np.split(weights, parts, axis=1):
        packed += [pack(matrix, lanes, tile_vectors=product.tile_vectors) for matrix in part]
    code.call(
        "ob_winograd",
        out=code.place(node),
        in_=code.place(x),
        room=code.state.shared("room", "float", POINTS * tiles * (part_depth + width)),
        weights=code.constants.floats(node, "weights", np.array(packed)),
        bias=code.constants.floats(node, "bias", pad_columns(layer.bias[None], lanes)),
        product=product.declare(code, node),
        plan=code.constants.plan(
            node,
            "plan",
            "ob_winograd_plan",
            in_rows=x.shape[0],
            before=layer.windows[0].before,
            rows=rows,
            depth=layer.depth,
            width=layer.width,
            activation=constant_name(layer.activation.name),
        ),
        **activation_numbers(layer.activation),
    )


def _at_points(weights: Array) -> Array:
    """Take the three taps as a polynomial, and give its value at each point over Lagrange's divisor."""
    points = FINITE_POINTS[:, None]
    divisors = (points - FINITE_POINTS + np.eye(len(points))).prod(axis=1)
    transform = np.vstack([points ** np.arange(3) / divisors[:, None], [0, 0, 1]])
    return np.tensordot(transform, weights, 1)
