"""Long convolutions of size 3, in the form of winograd.h."""

from dataclasses import dataclass, replace

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Linear, Op, Shape
from onbeat.targets.c.code import Code, activation_arguments
from onbeat.targets.scheduling.tiles import pack, pad_columns

from .sliding import plain_plan

POINTS = np.array([0, 0.625, -0.625, 1.5, -1.5])  # as in winograd.h, where infinity follows
FEWEST_ROWS, FEWEST_CHANNELS = 32, 24  # below them, the transforms cost more than they save
MOST_TILES, DEEPEST_PART = 42, 64


@dataclass(frozen=True, eq=False)
class Winograd(Op):
    layer: Linear

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.layer.result_shape(*shapes)

    def describe(self) -> str:
        return self.layer.describe()


def use_winograd(node: Node, shared: set[Node]) -> Node | None:
    if type(op := node.op) is not Linear or node.ndim != 2 or op.groups > 1:
        return None
    if [(window.size, window.stride, window.dilation) for window in op.windows] != [(3, 1, 1)]:
        return None
    is_large = node.shape[0] >= FEWEST_ROWS and min(op.depth, op.width) >= FEWEST_CHANNELS
    return Node(Winograd(op), *node.inputs) if is_large else None


def emit_winograd(code: Code, node: Node, op: Winograd) -> None:
    code.include("linear.h")
    code.include("winograd.h")
    layer, lanes, (x,), rows = op.layer, code.unit.lanes, node.inputs, node.shape[0]
    parts, blocks = -(-layer.depth // DEEPEST_PART), -(-rows // (4 * MOST_TILES))
    depth, tiles = -(-layer.depth // (parts * lanes)) * lanes, -(-rows // (4 * blocks))
    width = layer.width + -layer.width % lanes

    gaps = (POINTS[:, None] - POINTS + np.eye(5)).prod(axis=1)
    at_points = np.vstack([POINTS[:, None] ** np.arange(3) / gaps[:, None], [0, 0, 1]])
    weights = np.tensordot(at_points, layer.weights, 1)
    weights = np.pad(weights, ((0, 0), (0, parts * depth - layer.depth), (0, 0)))
    product = replace(plain_plan(code.unit, tiles, depth, width), adds=1)
    packed = [
        pack(matrix, 0, product.tile_vectors * lanes, lanes)
        for part in np.split(weights, parts, 1)
        for matrix in part
    ]
    activation, a, b = activation_arguments(layer.activation)
    sizes = {"in_rows": x.shape[0], "before": layer.windows[0].before, "rows": rows, "depth": layer.depth}
    code.call(
        "ob_winograd",
        code.place(node),
        code.place(x),
        code.shared_field("room", "float", 6 * tiles * (depth + width)),
        code.floats(node, "weights", np.array(packed)),
        code.floats(node, "bias", pad_columns(layer.bias[None], lanes)),
        product.declare(code, node),
        code.struct(node, "plan", "ob_winograd_plan", **sizes, width=layer.width, activation=activation),
        a,
        b,
    )
