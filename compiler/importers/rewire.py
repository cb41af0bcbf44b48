"""Takes whole inputs out of a model's interface: those that are fixed, and those that carry its state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Carry, Stored, format_shape

from .model import Model, Wiring


def rewire(model: Model, state: Mapping[str, str]) -> Model:
    """`state` names, for an input, the output that it takes at the next step. It starts from zero."""
    inputs = {x.name: x for x in model.graph.inputs}
    results = dict(zip(model.output_names, model.graph.results, strict=True))
    fixed = {name: float(x.constant.flat[0]) for name, x in inputs.items() if x.constant is not None}
    if not fixed and not state:
        return model
    for source, result in state.items():
        for side, name, known in (("input", source, inputs), ("output", result, results)):
            if name not in known:
                raise InputError(
                    f"the model has no {side} {name!r}{closest(name, known)}.",
                    f"Its {side}s are {', '.join(known)}.",
                )
        if inputs[source].shape != results[result].shape:
            shapes = format_shape(inputs[source].shape), format_shape(results[result].shape)
            raise InputError(f"{source!r} is {shapes[0]}, but {result!r} is {shapes[1]}.", "Correct --state.")
    free = tuple(x for name, x in inputs.items() if name not in fixed and name not in state)
    kept = [name for name in results if name not in state.values()]
    if not free or not kept:
        raise InputError("the model would have no input or no output left.", "Fix or carry fewer of them.")

    stored = {name: Stored(np.zeros(inputs[name].shape)) for name in state}
    fed = [Node(stored[name], name=name) if name in state else x for name, x in inputs.items()]
    outputs = model.graph.apply(fed)
    results = dict(zip(results, outputs, strict=False))
    carries = [Node(Carry(stored[source]), results[result], name=source) for source, result in state.items()]
    graph = Graph(free, (*(results[name] for name in kept), *outputs[len(results) :], *carries))
    wiring: Wiring = {
        "inputs": {name: list(x.shape) for name, x in inputs.items()},
        "outputs": list(results),
        "fixed": fixed,
        "state": dict(state),
        "has_own_state": len(outputs) > len(results),
    }
    return replace(model, graph=graph, output_names=tuple(kept), settings=model.settings | {"wiring": wiring})
