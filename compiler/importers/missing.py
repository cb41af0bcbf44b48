"""Finds out whether a model gives NaN a meaning, as an imputer or a forest does.

A step passes NaN on to such a model. For any other it holds the last good value. A layer that only happens to
swallow a NaN gives it no meaning, so the NaN must get to a forest or to a test for it without being mixed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Forest
from onbeat.compiler.ops.elementwise import Binary, Elementwise
from onbeat.compiler.ops.layout import AlongAxis, Permute, Reshape

from .libraries import LIBRARIES
from .model import Model

# Takes cases as [case, value of all inputs], and tells for each whether all outputs are finite.
GivesNumbers = Callable[[Array], Array]

_CASES_AT_ONCE = 64
_MOST_LISTED = 6


def with_meaning_of_nan(model: Model) -> Model:
    """Reads it from the model's graph, unless the importer has asked the model's library."""
    if model.takes_missing or LIBRARIES[model.library].is_asked_about_nan or not _tested_values(model.graph):
        return model

    def gives_numbers(cases: Array) -> Array:
        return ~_holds_any(~np.isfinite(_evaluated(model.graph, cases)))

    return with_answers_of(model, gives_numbers, places_that_are_tested(model.graph))


def with_answers_of(model: Model, gives_numbers: GivesNumbers, places: Iterable[int]) -> Model:
    """Asks about NaN in all inputs at once and, if that gives no number, in each of these places alone."""
    size = sum(x.size for x in model.graph.inputs)
    if gives_numbers(np.full((1, size), np.nan)).all():
        return replace(model, takes_missing=True)
    taken = _where_one_nan_gives(gives_numbers, list(places), size)
    names = model.feature_names or [f"input {place + 1}" for place in range(size)]
    return replace(model, partly_missing=tuple(names[place] for place in taken[:_MOST_LISTED]))


def places_that_are_tested(graph: Graph) -> Iterable[int]:
    """Yields each place among the values of all inputs whose NaN gets to a forest or a test."""
    tested = Graph(graph.inputs, _tested_values(graph))
    size = sum(x.size for x in graph.inputs)
    if tested.outputs:
        yield from _where_one_nan_gives(
            lambda cases: _holds_any(np.isnan(_evaluated(tested, cases))), range(size), size
        )


def _where_one_nan_gives(answer: Callable[[Array], Array], places: Sequence[int], size: int) -> list[int]:
    found: list[int] = []
    for start in range(0, len(places), _CASES_AT_ONCE):
        part = np.array(places[start : start + _CASES_AT_ONCE])
        found += part[answer(np.where(np.arange(size) == part[:, None], np.nan, 1.0))].tolist()
    return found


def _tested_values(graph: Graph) -> tuple[Node, ...]:
    """The inputs of forests, and what is compared with itself, where each value is still one input's."""
    unmixed = set(graph.inputs)
    tested = []
    for node in graph.nodes:
        if unmixed.isdisjoint(node.inputs):
            continue
        is_comparison = isinstance(node.op, Binary) and node.op.function == "equal"
        if isinstance(node.op, Forest) or (is_comparison and len(set(node.inputs)) == 1):
            tested.append(node.inputs[0])
        elif isinstance(node.op, Elementwise | AlongAxis | Permute | Reshape):
            unmixed.add(node)
    return tuple(dict.fromkeys(tested))


def _holds_any(marks: Array) -> Array:
    return np.count_nonzero(marks, axis=1) > 0


def _evaluated(graph: Graph, cases: Array) -> Array:
    """The graph's results as [case, value of all outputs]."""
    parts = np.split(cases, np.cumsum([x.size for x in graph.inputs])[:-1], axis=1)
    inputs = [part.reshape(len(cases), *x.shape) for part, x in zip(parts, graph.inputs, strict=True)]
    return np.hstack([y.reshape(len(cases), -1) for y in graph.evaluate(inputs)])
