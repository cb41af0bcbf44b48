"""Finds attention in its parts, however a framework spelled the scaling and the mask."""

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Attention, Product, Softmax

from .simplify import with_constant

# Frameworks mask a score by adding -1e9 or less, which leaves nothing of it.
MASKED = -1e8


def recognize_attention(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(node.op, Product):
        return None
    left, values = node.inputs
    weights, plane = left.behind_views, left.shape[-2:]
    if not isinstance(weights.op, Softmax) or weights in shared:
        return None
    if weights.shape[weights.op.axis] != plane[1] or np.prod(weights.shape[weights.op.axis :]) != plane[1]:
        return None
    scores, scale, offset = _undo_constants(weights.inputs[0])
    if not isinstance(scores.op, Product) or scores.shape[-2:] != plane or scores in shared:
        return None
    scale, bias = scale.reshape(-1, *plane), np.where(offset <= MASKED, -np.inf, offset).reshape(-1, *plane)
    seen = np.isfinite(bias)
    if not seen.any(axis=2).all() or np.ptp(scale[seen]) or (~seen & (bias != -np.inf)).any():
        return None
    op = Attention(float(scale[seen][0]), bias[:1] if (bias == bias[0]).all() else bias, scores.op.depth)
    heads = (t.reshape(x, (-1, *x.shape[-2:])) for x in (*scores.inputs, values))
    return t.reshape(Node(op, *heads), node.shape)


def _undo_constants(node: Node) -> tuple[Node, Array, Array]:
    """A source, and a flat scale and offset that make the node from it."""
    scale, offset = np.ones(node.size), np.zeros(node.size)
    while step := with_constant(node := node.behind_views):
        x, function, constant = step
        value = np.broadcast_to(constant, node.shape).ravel()
        with np.errstate(all="ignore"):
            if function in ("add", "subtract"):
                offset = offset + np.where(scale == 0, 0, scale * (value if function == "add" else -value))
            elif function in ("multiply", "divide", "keep_if"):
                scale = scale * {"multiply": value, "divide": 1 / value, "keep_if": value != 0}[function]
            else:
                break
        node = x
    return node, scale, offset
