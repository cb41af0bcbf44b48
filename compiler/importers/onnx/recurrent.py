"""ONNX's RNN, GRU, LSTM and Attention."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from onbeat.compiler import layers, loops
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .call import OPERATORS, Call, operator

_DEFAULTS = {"RNN": ["Tanh"], "GRU": ["Sigmoid", "Tanh"], "LSTM": ["Sigmoid", "Tanh", "Tanh"]}
_TAKE_ALPHA = ("Affine", "LeakyRelu", "ThresholdedRelu", "ScaledTanh", "HardSigmoid", "Elu")
_TAKE_BETA = ("Affine", "ScaledTanh", "HardSigmoid")
_NAMES = {name.lower(): name for name in (*_TAKE_ALPHA, "Relu", "Tanh", "Sigmoid", "Softsign", "Softplus")}


def _activations(call: Call, names: list[str]) -> Iterator[loops.Function]:
    def apply(name: str, numbers: dict[str, float], x: Node) -> Node:
        if name == "Affine":
            return t.add(t.multiply(x, numbers.get("alpha", 1)), numbers.get("beta", 0))
        if name == "ScaledTanh":
            return t.multiply(t.unary("tanh", t.multiply(x, numbers.get("beta", 1))), numbers.get("alpha", 1))
        return t.as_node(OPERATORS[name](replace(call, inputs=[x], attributes=numbers)))  # type: ignore[arg-type]

    given = {key: list(call.get(f"activation_{key}", [])) for key in ("alpha", "beta")}
    for spelled in names:
        if (name := _NAMES.get(spelled.lower())) is None:
            raise UnsupportedError(f"the activation {spelled}")
        takers = (("alpha", _TAKE_ALPHA), ("beta", _TAKE_BETA))
        yield partial(
            apply, name, {key: given[key].pop(0) for key, kinds in takers if name in kinds and given[key]}
        )


def _cell(kind: str, call: Call, direction: int, functions: list[loops.Function]) -> loops.Cell:
    kernel, recurrent = (call.constant(place, "weights")[direction].T for place in (1, 2))
    biases = np.split(
        call.constant(3, "bias", np.zeros((2, 2 * kernel.shape[1])))[direction].astype(np.float64), 2
    )
    if limit := call.get("clip"):
        functions[:2] = [lambda x, f=f: f(t.unary("clip", x, -limit, limit)) for f in functions[:2]]
    if kind == "RNN":
        return loops.simple_cell(kernel, recurrent, biases[0] + biases[1], functions[0])
    if kind == "GRU":
        return loops.gru_cell(
            kernel, recurrent, biases[0], biases[1], call.get("linear_before_reset", 0), *functions
        )
    kernel, recurrent, bias = (
        loops.reorder_gates(w, (0, 2, 1, 3)) for w in (kernel, recurrent, biases[0] + biases[1])
    )
    stored = call.constant(7, "peepholes")
    peepholes = loops.reorder_gates(stored[direction], (0, 2, 1)) if np.any(stored) else None
    gate, candidate, squash = functions
    return loops.lstm_cell(
        kernel, recurrent, bias, gate, candidate, squash, peepholes, call.get("input_forget", 0)
    )


def _recurrent(kind: str, call: Call) -> list[Node]:
    batch_first, count = call.get("layout", 0), len(_DEFAULTS[kind])
    x = call.x if batch_first else t.move_axis(call.x, 1, 0)
    reverses = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}[
        call.get("direction", "forward")
    ]
    names = [name.decode() for name in call.get("activations", [])] or _DEFAULTS[kind] * len(reverses)
    functions, size = list(_activations(call, names)), call.constant(2, "weights").shape[-1]
    lengths, mask = call.optional(4), None
    if isinstance(lengths, Node) or (lengths is not None and (lengths < x.shape[1]).any()):
        mask = t.binary("less", np.arange(x.shape[1]), t.expand_dims(t.as_node(lengths), [1]))

    runs = []
    for direction, reverse in enumerate(reverses):
        given = [call.optional(place) for place in (5, 6)[: 1 + (kind == "LSTM")]]
        initial = [
            t.as_node(np.zeros((x.shape[0], size)))
            if state is None
            else t.gather(state, direction, batch_first)
            for state in given
        ]
        cell = _cell(kind, call, direction, functions[direction * count :][:count])
        *states, steps = [
            *loops.recur(cell, x, initial, mask, reverse, call.wanted[0]),
            *[x] * (not call.wanted[0]),
        ]
        runs.append(
            [steps if mask is None else t.binary("keep_if", steps, t.expand_dims(mask, [2])), *states]
        )
    steps, *states = (t.stack(parts, 0) for parts in zip(*runs, strict=True))
    if batch_first:
        return [t.transpose(steps, (1, 2, 0, 3)), *(t.move_axis(state, 1, 0) for state in states)]
    return [t.transpose(steps, (2, 0, 1, 3)), *states]


OPERATORS.update({kind: partial(_recurrent, kind) for kind in _DEFAULTS})


@operator("Attention")
def attention(call: Call) -> Node:
    known = {
        "is_causal",
        "kv_num_heads",
        "q_num_heads",
        "scale",
        "softcap",
        "softmax_precision",
        "qk_matmul_output_mode",
    }
    if any(value is not None for value in call.inputs[4:]) or call.attributes.keys() - known:
        raise UnsupportedError("a cache, or a window of its own")
    queries, keys, values = map(t.as_node, call.inputs[:3])
    if flat := queries.ndim == 3:
        pairs = zip((queries, keys, values), ("q", "kv", "kv"), strict=True)
        queries, keys, values = (
            t.move_axis(t.reshape(x, (*x.shape[:2], call.get(f"{side}_num_heads"), -1)), 2, 1)
            for x, side in pairs
        )
    keys, values = (t.repeat(x, 1, queries.shape[1] // x.shape[1]) for x in (keys, values))
    scores = t.multiply(
        layers.matmul(queries, t.move_axis(keys, 2, 3)), call.get("scale", queries.shape[3] ** -0.5)
    )
    if cap := call.get("softcap"):
        scores = t.multiply(t.unary("tanh", t.divide(scores, cap)), cap)
    total = (
        np.triu(np.full(scores.shape[2:], -np.inf), 1)
        if call.get("is_causal")
        else np.zeros(scores.shape[2:])
    )
    if (mask := call.constant(3, "mask")) is not None:
        bias = np.where(mask, 0, -np.inf) if mask.dtype == bool else mask
        missing = [(0, 0)] * (bias.ndim - 1) + [(0, scores.shape[3] - bias.shape[-1])]
        total = total + np.pad(bias, missing, constant_values=-np.inf)
    sees_a_key = np.array(np.isfinite(total).any(axis=-1, keepdims=True))
    result = t.multiply(
        layers.matmul(layers.softmax(t.add(scores, np.where(sees_a_key, total, 0))), values), sees_a_key
    )
    return t.reshape(t.move_axis(result, 1, 2), (result.shape[0], result.shape[2], -1)) if flat else result
