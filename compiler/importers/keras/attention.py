"""Keras's attention layers, and its other products of two tensors."""

from functools import partial, reduce
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .activations import activate
from .call import Call, Converter
from .masks import masked
from .normalization import to_unit_length

_FIRST_TO_DELETE_MASKS = (3, 8)  # the version of Keras


def _argument(call: Call, place: int, name: str) -> Any:
    """An argument that may be given by its place or by its name."""
    return call.args[place] if place < len(call.args) else call.kwargs.get(name)


def _all_of(masks: list[Node]) -> Node | None:
    if not masks:
        return None
    return reduce(partial(t.binary, "multiply"), masks)


def _projection(call: Call, x: Node, name: str, other_name: str, summed_axes: int = 1) -> Node:
    """A dense layer over the last axes, whose kernel's other axes become the result's.

    Its folder has one of two names, with or without an underscore, depending on the file's format.
    """
    kernel, *biases = call.weights.inside(name, f"_{name}", other_name, f"_{other_name}").variables()
    bias = biases[0].ravel() if biases else None
    flat = t.reshape(x, (*x.shape[:-summed_axes], -1))
    y = layers.linear(flat, kernel.reshape(flat.shape[-1], -1), bias)
    return t.reshape(y, flat.shape[:-1] + kernel.shape[summed_axes:])


def _multi_head_attention(call: Call) -> list[Node]:
    query = _argument(call, 0, "query")
    value = _argument(call, 1, "value")
    key = _argument(call, 2, "key") or value
    rank = query.ndim
    stated_axes = np.ravel(call.get("attention_axes", range(1, rank - 1)))
    attended = sorted(t.positive_axis(axis, rank) for axis in stated_axes)
    other_axes = [axis for axis in range(rank - 1) if axis not in attended]
    # A projection ends in [head, depth]. This order gives [other axes, head, attended axes, depth].
    order = [*other_axes, rank - 1, *attended, rank]

    def heads(x: Node, name: str) -> Node:
        y = t.transpose(_projection(call, x, f"{name}_dense", name), order)
        return t.reshape(y, (*y.shape[: rank - len(attended)], -1, y.shape[-1]))

    queries = heads(query, "query")
    keys = _for_each_query_head(heads(key, "key"), queries)
    values = _for_each_query_head(heads(value, "value"), queries)
    scores = t.multiply(layers.matmul(queries, t.move_axis(keys, -2, -1)), queries.shape[-1] ** -0.5)
    allowed = _allowed_scores(call, scores, query=query, value=value, key=key)
    weights = layers.attention_weights(scores, allowed)
    returns_scores = call.kwargs.get("return_attention_scores")
    sees_a_key = t.as_node(1)
    if allowed is not None and call.keras_major == 3 and (returns_scores or call.get("dropout")):
        # This path of Keras 3 gives zeros for a query that may see no key; the others give the mean.
        sees_a_key = t.reduce("maximum", allowed, [-1])

    mixed = t.multiply(layers.matmul(weights, values), sees_a_key)
    mixed = t.reshape(mixed, (*mixed.shape[:-2], *(query.shape[axis] for axis in attended), -1))
    mixed = t.transpose(mixed, np.argsort(order))
    if call.get("use_gate"):
        mixed = t.multiply(mixed, t.unary("sigmoid", _projection(call, query, "gate_dense", "gate")))
    output = _projection(call, mixed, "output_dense", "attention_output", summed_axes=2)
    results = [masked(call, output, call.masks.get(query))]
    if returns_scores:
        results.append(t.multiply(weights, sees_a_key))
    _delete_masks_as_keras_does(call, [query, value, key])
    return results


def _for_each_query_head(x: Node, queries: Node) -> Node:
    """In grouped attention, several heads of queries share one of keys and values."""
    return t.repeat(x, -3, queries.shape[-3] // x.shape[-3])


def _allowed_scores(call: Call, scores: Node, *, query: Node, value: Node, key: Node) -> Node | None:
    """The product of all masks as [batch, head, query, key], or None if there is none."""
    query_count, key_count = scores.shape[-2:]
    lag = np.subtract.outer(np.arange(query_count), np.arange(key_count))[None]
    masks = []
    if call.kwargs.get("use_causal_mask"):
        masks.append(t.as_node(lag >= 0))
    if call.get("sliding_window"):
        masks.append(t.as_node(np.abs(lag) < call.get("sliding_window")))
    for x, name, missing_axis in ((query, "query_mask", 2), (value, "value_mask", 1), (key, "key_mask", 1)):
        mask = call.kwargs.get(name) or call.masks.get(x)
        if mask is not None:
            masks.append(t.expand_dims(mask, [missing_axis]))
    if call.kwargs.get("attention_mask") is not None:
        masks.append(t.as_node(call.kwargs["attention_mask"]))
    if masks and query.ndim > 3:
        raise UnsupportedError("a mask over several axes")
    return _all_of([t.expand_dims(mask, [-3]) if mask.ndim < 4 else mask for mask in masks])


def _delete_masks_as_keras_does(call: Call, inputs: list[Node]) -> None:
    """Keras takes the masks off this layer's inputs, also for the layers that read them later."""
    if call.kind != "MultiHeadAttention":
        return
    version = tuple(int(part) for part in call.version.split(".")[:2])
    if version >= _FIRST_TO_DELETE_MASKS:
        for x in inputs:
            call.masks.pop(x, None)


def _attention(call: Call) -> list[Node]:
    """Attention with one head and no projections."""
    query, value, *others = call.args[0]
    key = others[0] if others else value
    scores = _scores(call, query, key)
    given_masks = call.kwargs.get("mask") or [None, None]
    query_mask = given_masks[0] or call.masks.get(query)
    value_mask = given_masks[1] or call.masks.get(value)
    masks = []
    if value_mask is not None:
        masks.append(t.expand_dims(value_mask, [-2]))
    if call.kwargs.get("use_causal_mask") or call.get("causal"):
        masks.append(t.as_node(np.tri(scores.shape[-2], scores.shape[-1])))
    weights = layers.attention_weights(scores, _all_of(masks))
    result = layers.matmul(weights, value)
    if query_mask is not None:
        result = masked(call, t.multiply(result, t.expand_dims(query_mask, [-1])), query_mask)
    return [result, weights] if call.kwargs.get("return_attention_scores") else [result]


def _scores(call: Call, query: Node, key: Node) -> Node:
    is_concat = call.get("score_mode") == "concat"
    scale, concat_weight = call.stored(scale=call.get("use_scale", False), concat_weight=is_concat)
    if scale is None:
        scale = 1.0
    if call.kind == "AdditiveAttention":
        return _additive_scores(query, key, inner_scale=1.0, outer_scale=scale)
    if is_concat:
        return _additive_scores(query, key, inner_scale=scale, outer_scale=concat_weight)
    return t.multiply(layers.matmul(query, t.move_axis(key, -2, -1)), scale)


def _additive_scores(query: Node, key: Node, *, inner_scale: t.Value, outer_scale: t.Value) -> Node:
    pairs = t.add(t.expand_dims(query, [-2]), t.expand_dims(key, [-3]))
    terms = t.multiply(t.unary("tanh", t.multiply(pairs, inner_scale)), outer_scale)
    return t.reduce("add", terms, [-1], keep=False)


def _dot(call: Call) -> Node:
    operands = []
    for x, axis in zip(call.args[0], np.broadcast_to(call.get("axes"), 2), strict=True):
        summed_last = t.move_axis(x, axis, -1)
        operands.append(to_unit_length(call, summed_last, [-1]) if call.get("normalize") else summed_last)
    left, right = operands
    left_axes = "ijkl"[: left.ndim - 2]
    right_axes = "pqrs"[: right.ndim - 2]
    result = layers.einsum(f"b{left_axes}d,b{right_axes}d->b{left_axes}{right_axes}", left, right)
    return result if result.ndim > 1 else t.expand_dims(result, [1])


def _einsum_dense(call: Call) -> Node:
    kernel, bias = call.stored(kernel=True, bias=bool(call.get("bias_axes")))
    y = layers.einsum(call.get("equation"), call.x, kernel)
    if bias is not None:
        y = t.add(y, bias)
    return activate(call, y, call.get("activation"))


LAYERS: dict[str, Converter] = {
    "AdditiveAttention": _attention,
    "Attention": _attention,
    "Dot": _dot,
    "EinsumDense": _einsum_dense,
    "GroupedQueryAttention": _multi_head_attention,
    "GroupQueryAttention": _multi_head_attention,
    "MultiHeadAttention": _multi_head_attention,
}
