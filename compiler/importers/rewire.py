"""Takes whole inputs out of a model's interface: those that are fixed, and those that carry its state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Carry, Stored, format_shape

from .libraries import Wiring
from .model import Model


def rewire(model: Model, state: Mapping[str, str]) -> Model:
    """`state` names, for an input, the output that it takes at the next step. It starts from zero."""
    inputs = {x.name: x for x in model.graph.inputs}
    outputs = dict(zip(model.output_names, model.graph.results, strict=True))
    fixed = {name: float(x.constant.flat[0]) for name, x in inputs.items() if x.constant is not None}
    if not fixed and not state:
        return model
    _check_state(state, inputs, outputs)
    free_inputs = tuple(x for name, x in inputs.items() if name not in fixed and name not in state)
    kept_outputs = tuple(name for name in outputs if name not in state.values())
    if not free_inputs or not kept_outputs:
        raise InputError("the model would have no input or no output left.", "Fix or carry fewer of them.")

    stored = {name: Stored(np.zeros(inputs[name].shape)) for name in state}
    fed = [Node(stored[name], name=name) if name in state else x for name, x in inputs.items()]
    applied = model.graph.apply(fed)
    results = dict(zip(outputs, applied, strict=False))
    model_carries = applied[len(results) :]
    new_carries = [Node(Carry(stored[name]), results[output], name=name) for name, output in state.items()]
    graph = Graph(free_inputs, (*(results[name] for name in kept_outputs), *model_carries, *new_carries))
    wiring = Wiring(
        inputs={name: list(x.shape) for name, x in inputs.items()},
        outputs=list(results),
        fixed=fixed,
        state=dict(state),
        has_own_state=len(model_carries) > 0,
    )
    settings = model.settings | {"wiring": wiring}
    return replace(model, graph=graph, output_names=kept_outputs, settings=settings)


def _check_state(state: Mapping[str, str], inputs: dict[str, Node], outputs: dict[str, Node]) -> None:
    for input_name, output_name in state.items():
        taken = _find("input", input_name, inputs).shape
        returned = _find("output", output_name, outputs).shape
        if taken != returned:
            raise InputError(
                f"{input_name!r} is {format_shape(taken)}, but {output_name!r} is {format_shape(returned)}.",
                "Correct --state.",
            )


def _find(side: str, name: str, known: dict[str, Node]) -> Node:
    if name not in known:
        raise InputError(
            f"the model has no {side} {name!r}{closest(name, known)}.", f"Its {side}s are {', '.join(known)}."
        )
    return known[name]
