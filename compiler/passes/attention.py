"""Finds attention in its parts, however a framework spelled the scaling and the mask."""

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Attention, Product, Softmax

from .simplify import with_constant

# Frameworks mask a score by adding -1e9 or less, which leaves nothing of it.
MASKED = -1e8


def recognize_attention(node: Node, shared: set[Node]) -> Node | None:
    """Joins `softmax(queries @ keys * scale + bias) @ values` into one operator."""
    if not isinstance(node.op, Product):
        return None
    left, values = node.inputs
    weights = left.behind_views
    plane = left.shape[-2:]  # the queries and the keys of one head
    if not isinstance(weights.op, Softmax) or weights in shared:
        return None
    from_softmax_axis = weights.shape[weights.op.axis :]
    is_along_keys = from_softmax_axis[0] == plane[1] == np.prod(from_softmax_axis)
    if not is_along_keys:
        return None
    scores, scale, offset = _undo_constants(weights.inputs[0])
    if not isinstance(scores.op, Product) or scores.shape[-2:] != plane or scores in shared:
        return None

    scale = scale.reshape(-1, *plane)
    bias = np.where(offset <= MASKED, -np.inf, offset).reshape(-1, *plane)
    is_seen = np.isfinite(bias)
    each_query_sees_a_key = is_seen.any(axis=2).all()
    if not each_query_sees_a_key or np.ptp(scale[is_seen]) or (bias[~is_seen] != -np.inf).any():
        return None
    if (bias == bias[0]).all():
        bias = bias[:1]
    op = Attention(float(scale[is_seen][0]), bias, scores.op.depth)
    by_head = [t.reshape(x, (-1, *x.shape[-2:])) for x in (*scores.inputs, values)]
    return t.reshape(Node(op, *by_head), node.shape)


def _undo_constants(node: Node) -> tuple[Node, Array, Array]:
    """Returns a source, and a flat scale and offset that make the node from it."""
    scale, offset = np.ones(node.size), np.zeros(node.size)
    node = node.behind_views
    while step := with_constant(node):
        value = np.broadcast_to(step.constant, node.shape).ravel()
        with np.errstate(all="ignore"):
            if step.function == "add":
                offset = offset + np.where(scale == 0, 0, scale * value)
            elif step.function == "subtract":
                offset = offset + np.where(scale == 0, 0, scale * -value)
            elif step.function == "multiply":
                scale = scale * value
            elif step.function == "divide":
                scale = scale * (1 / value)
            elif step.function == "keep_if":
                scale = scale * np.where(value != 0, 1.0, 0.0)
            else:
                break
        node = step.source.behind_views
    return node, scale, offset
