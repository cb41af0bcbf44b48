"""Keras's attention layers, and its other products of two tensors."""

from functools import partial, reduce
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .activations import activate
from .call import Call, layer
from .masks import masked


def _arguments(call: Call, *names: str) -> list[Any]:
    return [call.args[i] if i < len(call.args) else call.kwargs.get(name) for i, name in enumerate(names)]


def _all_of(masks: list[t.Value]) -> Node | None:
    return reduce(partial(t.binary, "multiply"), masks[1:], t.as_node(masks[0])) if masks else None


def _projection(call: Call, x: Node, inputs: int, *folders: str) -> Node:
    """A dense layer over the last `inputs` axes, whose kernel's other axes become the result's."""
    kernel, *bias = call.weights.inside(*(prefix + name for name in folders for prefix in ("", "_"))).own()
    flat = t.reshape(x, (*x.shape[:-inputs], -1))
    y = layers.linear(flat, kernel.reshape(flat.shape[-1], -1), bias[0].ravel() if bias else None)
    return t.reshape(y, flat.shape[:-1] + kernel.shape[inputs:])


@layer("MultiHeadAttention", "GroupQueryAttention", "GroupedQueryAttention")
def multi_head_attention(call: Call) -> list[Node]:
    query, value, key = _arguments(call, "query", "value", "key")
    key, rank = key or value, query.ndim
    axes = sorted(
        t.positive_axis(axis, rank) for axis in np.ravel(call.get("attention_axes", range(1, rank - 1)))
    )
    order = [*(axis for axis in range(rank - 1) if axis not in axes), rank - 1, *axes, rank]

    def heads(x: Node, name: str) -> Node:
        """[other axes, head, position, depth]"""
        y = t.transpose(_projection(call, x, 1, f"{name}_dense", name), order)
        return t.reshape(y, (*y.shape[: rank - len(axes)], -1, y.shape[-1]))

    queries, keys, values = heads(query, "query"), heads(key, "key"), heads(value, "value")
    keys, values = (t.repeat(x, -3, queries.shape[-3] // x.shape[-3]) for x in (keys, values))
    scores = t.multiply(layers.matmul(queries, t.move_axis(keys, -2, -1)), queries.shape[-1] ** -0.5)

    lag = np.subtract.outer(*map(np.arange, scores.shape[-2:]))
    masks: list[t.Value] = [lag[None] >= 0] * bool(call.kwargs.get("use_causal_mask"))
    masks += [np.abs(lag[None]) < call.get("sliding_window")] if call.get("sliding_window") else []
    for x, name, axis in ((query, "query", 2), (value, "value", 1), (key, "key", 1)):
        if (mask := call.kwargs.get(f"{name}_mask") or call.masks.get(x)) is not None:
            masks.append(t.expand_dims(mask, [axis]))
    masks += [given] if (given := call.kwargs.get("attention_mask")) is not None else []
    if masks and rank > 3:
        raise UnsupportedError("a mask over several axes")
    by_head = [t.expand_dims(m, [-3]) if m.ndim < 4 else m for m in map(t.as_node, masks)]
    weights = layers.attention_weights(scores, allowed := _all_of([*by_head]))
    with_scores = call.kwargs.get("return_attention_scores")
    if allowed and call.keras_major == 3 and (with_scores or call.get("dropout")):
        # This path of Keras 3 gives zeros for a query that may see no key; the others give the mean.
        seen = t.reduce("maximum", allowed, [-1])
    else:
        seen = t.as_node(1)

    mixed = t.multiply(layers.matmul(weights, values), seen)
    mixed = t.reshape(mixed, (*mixed.shape[:-2], *(query.shape[axis] for axis in axes), -1))
    mixed = t.transpose(mixed, np.argsort(order))
    if call.get("use_gate"):
        mixed = t.multiply(mixed, t.unary("sigmoid", _projection(call, query, 1, "gate_dense", "gate")))
    result = masked(
        call, _projection(call, mixed, 2, "output_dense", "attention_output"), call.masks.get(query)
    )
    if call.kind == "MultiHeadAttention" and tuple(map(int, call.version.split(".")[:2])) >= (3, 8):
        for x in (query, value, key):
            call.masks.pop(x, None)  # Keras deletes them, also for the layers that read them later
    return [result, t.multiply(weights, seen)] if with_scores else [result]


@layer("Attention", "AdditiveAttention")
def attention(call: Call) -> list[Node]:
    query, value, key = [*call.args[0], call.args[0][1]][:3]
    additive, joined = call.kind == "AdditiveAttention", call.get("score_mode") == "concat"
    scale, weight = (1.0 if w is None else w for w in call.stored(bool(call.get("use_scale")), joined))
    if additive or joined:
        pairs = t.add(t.expand_dims(query, [-2]), t.expand_dims(key, [-3]))
        terms = t.multiply(
            t.unary("tanh", t.multiply(pairs, 1.0 if additive else scale)), scale if additive else weight
        )
        scores = t.reduce("add", terms, [-1], keep=False)
    else:
        scores = t.multiply(layers.matmul(query, t.move_axis(key, -2, -1)), scale)
    given = call.kwargs.get("mask") or [None, None]
    query_mask, value_mask = (
        mask or call.masks.get(x) for mask, x in zip(given, (query, value), strict=False)
    )
    masks: list[t.Value] = [t.expand_dims(value_mask, [-2])] if value_mask else []
    masks += [np.tri(scores.shape[-2], scores.shape[-1])] * bool(
        call.kwargs.get("use_causal_mask") or call.get("causal")
    )
    weights = layers.attention_weights(scores, _all_of(masks))
    result = layers.matmul(weights, value)
    if query_mask:
        result = masked(call, t.multiply(result, t.expand_dims(query_mask, [-1])), query_mask)
    return [result, weights] if call.kwargs.get("return_attention_scores") else [result]


@layer("Dot")
def dot(call: Call) -> Node:
    operands = []
    for x, axis in zip(call.args[0], np.broadcast_to(call.get("axes"), 2), strict=True):
        x = t.move_axis(x, axis, -1)
        if call.get("normalize"):
            least = 1e-6 if call.keras_major == 2 else 1e-12
            x = t.divide(
                x, t.binary("maximum", t.unary("sqrt", t.reduce("add", t.multiply(x, x), [-1])), least)
            )
        operands.append(x)
    left, right = ("b" + letters[: x.ndim - 2] for x, letters in zip(operands, ("ijkl", "pqrs"), strict=True))
    result = layers.einsum(f"{left}d,{right}d->{left}{right[1:]}", *operands)
    return result if result.ndim > 1 else t.expand_dims(result, [1])


@layer("EinsumDense")
def einsum_dense(call: Call) -> Node:
    kernel, bias = call.stored(True, bool(call.get("bias_axes")))
    y = layers.einsum(call.get("equation"), call.x, kernel)
    return activate(call, y if bias is None else t.add(y, bias), call.get("activation"))
