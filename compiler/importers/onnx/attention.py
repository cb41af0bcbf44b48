"""ONNX's Attention."""

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .call import Call, Converter

_MASK = 3  # the place of that input; those behind it are a cache of earlier keys and values
_KNOWN_ATTRIBUTES = {
    "is_causal",
    "kv_num_heads",
    "q_num_heads",
    "qk_matmul_output_mode",
    "scale",
    "softcap",
    "softmax_precision",
}


def _attention(call: Call) -> Node:
    has_cache = any(value is not None for value in call.inputs[_MASK + 1 :])
    if has_cache or not call.attributes.keys() <= _KNOWN_ATTRIBUTES:
        raise UnsupportedError("a cache, or a window of its own")
    queries, keys, values = (t.as_node(value) for value in call.inputs[:_MASK])
    has_joined_heads = queries.ndim == 3
    if has_joined_heads:
        queries = _split_heads(queries, call.get("q_num_heads"))
        keys = _split_heads(keys, call.get("kv_num_heads"))
        values = _split_heads(values, call.get("kv_num_heads"))
    # Several heads of queries may share one of keys and values.
    keys = t.repeat(keys, 1, queries.shape[1] // keys.shape[1])
    values = t.repeat(values, 1, queries.shape[1] // values.shape[1])

    scale = call.get("scale", queries.shape[3] ** -0.5)
    scores = t.multiply(layers.matmul(queries, t.move_axis(keys, 2, 3)), scale)
    cap = call.get("softcap")
    if cap:
        scores = t.multiply(t.unary("tanh", t.divide(scores, cap)), cap)
    bias = _score_bias(call, scores)
    # A query that may see no key gives zeros.
    sees_a_key = np.array(np.isfinite(bias).any(axis=-1, keepdims=True))
    weights = layers.softmax(t.add(scores, np.where(sees_a_key, bias, 0)))
    result = t.multiply(layers.matmul(weights, values), sees_a_key)
    if has_joined_heads:
        return t.reshape(t.move_axis(result, 1, 2), (result.shape[0], result.shape[2], -1))
    return result


def _split_heads(x: Node, heads: int) -> Node:
    """From [batch, position, head * depth] to [batch, head, position, depth]."""
    return t.move_axis(t.reshape(x, (*x.shape[:2], heads, -1)), 2, 1)


def _score_bias(call: Call, scores: Node) -> Array:
    """What is added to the scores. It is minus infinity where a query may not see a key."""
    bias = np.zeros(scores.shape[2:])
    if call.get("is_causal"):
        bias = np.triu(np.full(scores.shape[2:], -np.inf), 1)
    mask = call.constant(_MASK, "mask")
    if mask is None:
        return bias
    if mask.dtype == bool:
        mask = np.where(mask, 0, -np.inf)
    # A short mask hides the keys that it does not cover.
    widths = [(0, 0)] * (mask.ndim - 1) + [(0, scores.shape[3] - mask.shape[-1])]
    return bias + np.pad(mask, widths, constant_values=-np.inf)


OPERATORS: dict[str, Converter] = {"Attention": _attention}
