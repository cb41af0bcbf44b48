"""Keras's recurrent layers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from onbeat.compiler import layers, loops
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Carry, Stored, Window

from .activations import activate
from .call import Call, class_name, layer
from .file import Weights
from .json import leaves
from .masks import drops_masks, masked, spread_over

_KINDS = ("SimpleRNN", "GRU", "LSTM")


def _cell(call: Call) -> loops.Cell:
    kernel, recurrent, bias = call.stored(True, True, call.get("use_bias", True))
    biases = np.zeros((2, kernel.shape[1]))
    if bias is not None:
        biases[: bias.ndim] = bias
    gate, candidate = (
        partial(activate, call, activation=call.get(key)) for key in ("recurrent_activation", "activation")
    )
    if call.kind == "SimpleRNN":
        return loops.simple_cell(kernel, recurrent, biases[0], candidate)
    if call.kind == "GRU":
        return loops.gru_cell(
            kernel, recurrent, biases[0], biases[1], call.get("reset_after", False), gate, candidate
        )
    kernel, recurrent, bias = (loops.reorder_gates(w, (0, 1, 3, 2)) for w in (kernel, recurrent, biases[0]))
    return loops.lstm_cell(kernel, recurrent, bias, gate, candidate, candidate)


def _cells(call: Call) -> list[Call]:
    """A call for each cell. A stack of cells gives the same as a stack of layers."""
    weights = call.weights.inside("cell") if call.weights.by_class else call.weights
    if call.kind != "RNN":
        return [replace(call, weights=weights)]
    entry, cells = call.get("cell"), list[Call]()
    stacked = class_name(entry) == "StackedRNNCells"
    for member in entry["config"]["cells"] if stacked else [entry]:
        kind = class_name(member).removesuffix("Cell")
        if kind not in _KINDS or not str(member.get("module", "keras")).startswith(("keras", "tf_keras")):
            raise UnsupportedError(f"the cell {class_name(member)}")
        own = weights
        if stacked and weights.by_class:
            own = weights.numbered(
                f"{kind.lower().replace('rnn', '_rnn')}_cell", sum(c.kind == kind for c in cells)
            )
        elif stacked:
            count = 2 + member["config"].get("use_bias", True)
            own, weights = Weights(weights.arrays[:count], False), Weights(weights.arrays[count:], False)
        cells.append(replace(call, kind=kind, config=member["config"], weights=own))
    return cells


def _inputs(call: Call) -> tuple[Node, list[Node], Node | None, Node | None]:
    """The sequence, any initial states, the mask that the layer obeys, and the one that it passes on."""
    x, *states = call.args[0] if isinstance(call.args[0], list) else call.args[:1]
    given: Any = call.kwargs.get("initial_state") or call.args[1:]
    if call.kwargs.get("constants") or call.get("time_major"):
        raise UnsupportedError("constants or time_major")
    flat = [item for item in leaves(states or given) if isinstance(item, Node)]
    mask = replace(call, args=[x]).mask
    # Keras 3 hands a tensor's own mask to a layer only if that tensor is its one argument.
    obeyed = call.kwargs.get("mask") if flat and call.keras_major == 3 else mask
    return x, flat, obeyed, None if drops_masks(call.version) else mask


@layer("RNN", *_KINDS)
def recurrent(call: Call) -> list[Node]:
    x, given, mask, passed_on = _inputs(call)
    backwards, stateful = call.get("go_backwards", False), call.get("stateful")
    if stateful and (given or x.shape[0] > 1):
        raise UnsupportedError("state that is also given, or inside TimeDistributed")
    starts_from_zero, cells, finals = not (given or stateful), _cells(call), list[Node]()
    for place, own in enumerate(cells, 1):
        zeros = [np.zeros((x.shape[0], own.get("units")))] * (1 + (own.kind == "LSTM"))
        stored = [Stored(zero) for zero in zeros if stateful]
        initial = (
            [Node(op) for op in stored] or given[len(finals) :][: len(zeros)] or list(map(t.as_node, zeros))
        )
        sequence = bool(call.get("return_sequences")) or place < len(cells)
        results = loops.recur(_cell(own), x, initial, mask, backwards, sequence)
        call.carries.extend(Node(Carry(op), state) for op, state in zip(stored, results, strict=False))
        finals += results[: len(zeros)]
        x, last = results[-1], results[0]

    # Keras returns a backward sequence in the order of processing, but its mask in that of the input.
    shown = mask and (t.flip(mask, 1) if backwards else mask)
    if shown and not call.get("zero_output_for_mask"):
        # A masked step repeats the output before it, which is zero ahead of the first real step.
        up_to_here = Window(shown.shape[1], before=shown.shape[1] - 1)
        shown = (
            None
            if starts_from_zero
            else t.squeeze(layers.max_pool(t.expand_dims(shown, [2]), [up_to_here]), [2])
        )
    if call.get("return_sequences"):
        x = t.flip(x, 1) if backwards else x
        result = masked(
            call,
            t.binary("keep_if", x, spread_over(shown, x)) if shown else x,
            passed_on,
        )
    else:
        result = t.binary("keep_if", last, t.index(shown, [slice(None), slice(-1, None)])) if shown else last
    return [result, *finals] if call.get("return_state") else [result]


@layer("Bidirectional")
def bidirectional(call: Call) -> list[Node]:
    x, given, mask, passed_on = _inputs(call)
    forward = call.get("layer")
    turned = forward | {
        "config": forward["config"] | {"go_backwards": not forward["config"].get("go_backwards")}
    }
    sequence = forward["config"].get("return_sequences")
    runs = []
    for side, (name, entry) in enumerate(
        (("forward", forward), ("backward", call.get("backward_layer", turned)))
    ):
        if class_name(entry) not in ("RNN", *_KINDS):
            raise UnsupportedError(f"an inner {class_name(entry)}")
        half = len(call.weights.arrays) // 2
        weights = Weights(call.weights.arrays[side * half :][:half], False)
        runs.append(
            recurrent(
                replace(
                    call,
                    kind=class_name(entry),
                    config=entry["config"] | {"zero_output_for_mask": sequence},
                    weights=call.weights.inside(f"{name}_layer") if call.weights.by_class else weights,
                    args=[x],
                    kwargs={
                        "mask": mask,
                        "initial_state": given[side * len(given) // 2 :][: len(given) // 2],
                    },
                )
            )
        )
    (a, *first_states), (b, *second_states) = runs
    b = t.flip(b, 1) if sequence else b
    merges = {
        "concat": lambda: [t.concat([a, b], -1)],
        "sum": lambda: [t.add(a, b)],
        "mul": lambda: [t.multiply(a, b)],
        "ave": lambda: [t.divide(t.add(a, b), 2)],
        None: lambda: [a, b],
    }
    merged = merges[call.config.get("merge_mode", "concat")]()  # type: ignore[no-untyped-call]
    return [
        *(masked(call, y, passed_on if sequence else None) for y in merged),
        *first_states,
        *second_states,
    ]
