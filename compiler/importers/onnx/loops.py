"""ONNX's If, Loop and Scan. A loop's trip count must not depend on the input."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.loops import scan
from onbeat.compiler.ops import Input

from .call import Call, Converter

MAX_TRIPS = 100_000
MAX_UNROLLED = 512
_FIRST_OPSET_OF_TODAYS_SCAN = 9
_DISTANCE_BODY = ["Identity", "Sub", "ReduceSumSquare", "Identity"]


class _Carried(NamedTuple):
    """A value that a loop carries: how it starts, and what one trip makes of it."""

    first: Node
    following: Node


def _if(call: Call) -> list[Node]:
    """Both branches are computed, and the condition picks from their results."""
    if_true = call.run(call.get("then_branch"), [])
    if_false = call.run(call.get("else_branch"), [])
    return [t.where(t.reshape(call.x, []), a, b) for a, b in zip(if_true, if_false, strict=True)]


def _distances(call: Call) -> Node:
    metric = call.get("metric", "sqeuclidean")
    if metric not in ("sqeuclidean", "euclidean"):
        raise UnsupportedError(f"the metric {metric}")
    return call.kernels.distances(call.x, call.constant(1, "points"), squared=metric == "sqeuclidean")


def _scan(call: Call) -> list[Node]:
    if call.opset < _FIRST_OPSET_OF_TODAYS_SCAN:
        raise UnsupportedError("the form of opset 8")
    if _is_distance_loop(call):
        rows = call.kernels.distances(call.x, call.inputs[1], squared=True)
        return [call.x, call.kernels.follow("Transpose", [rows], t.transpose(rows, (1, 0)))]

    sequence_count = call.get("num_scan_inputs")
    initial = [t.as_node(value) for value in call.inputs[:-sequence_count]]
    sequences = []
    for place, value in enumerate(call.inputs[-sequence_count:]):
        sequence = t.move_axis(t.as_node(value), _entry(call, "scan_input_axes", place), 0)
        if _entry(call, "scan_input_directions", place):
            sequence = t.flip(sequence, 0)
        sequences.append(sequence)

    def step(carried: list[Node], rows: list[Node]) -> list[Node]:
        return [t.as_node(y) for y in call.run(call.get("body"), carried + rows)]

    results = scan(step, initial, sequences, sequences[0].shape[0])
    outputs = results[: len(initial)]
    for place, stack in enumerate(results[len(initial) :]):
        if _entry(call, "scan_output_directions", place):
            stack = t.flip(stack, 0)
        outputs.append(t.move_axis(stack, 0, _entry(call, "scan_output_axes", place)))
    return outputs


def _entry(call: Call, attribute: str, place: int) -> int:
    """One entry of a list that is all zeros by default."""
    values = call.get(attribute)
    return values[place] if values else 0


def _is_distance_loop(call: Call) -> bool:
    """Whether this is skl2onnx's loop over the training points. One trial of its body settles it."""
    body = call.get("body")
    if [node.op_type for node in body.node] != _DISTANCE_BODY:
        return False
    if len(call.inputs) != 2 or len(call.attributes) != 2:
        return False
    points = call.inputs[1]
    if call.x.ndim != 2 or not isinstance(points, np.ndarray) or points.ndim != 2:
        return False
    x, point = np.random.default_rng(0).normal(size=(2, 1, call.x.shape[1]))
    kept, squared = call.run(body, [x, point[0]])
    return (
        np.array_equal(kept, x)
        and np.shape(squared) == (1,)
        and np.allclose(squared, np.sum((x - point) ** 2))
    )


def _loop(call: Call) -> list[Any]:
    too_many = MAX_TRIPS + 1
    most_trips = int(np.minimum(call.constant(0, "trip count", too_many), too_many).item())
    if not np.all(call.constant(1, "condition", True)) or most_trips < 1:
        raise UnsupportedError("no trips")
    # A body that needs its counter as a constant, or whose values grow, cannot stay a loop.
    with suppress(UnsupportedError, ValueError, IndexError):
        return _RolledLoop(call).results(most_trips)
    return _unrolled(call, most_trips)


def _has_condition(call: Call) -> bool:
    return call.optional(1) is not None


def _trip(call: Call, counter: Any, values: list[Any]) -> list[Any]:
    """Whether to go on, then the next values, then the values to stack."""
    return call.run(call.get("body"), [counter, np.array(True), *values])


def _unrolled(call: Call, most_trips: int) -> list[Any]:
    values = call.inputs[2:]
    stacked_by_trip = []
    for trip in range(min(most_trips, MAX_UNROLLED)):
        goes_on, *results = _trip(call, np.array(trip), values)
        stacked_by_trip.append(results[len(values) :])
        values = results[: len(values)]
        if _has_condition(call) and isinstance(goes_on, Node):
            raise UnsupportedError("a trip count that depends on the input")
        if trip + 1 == most_trips or (_has_condition(call) and not np.all(goes_on)):
            return [*values, *(t.stack(parts, 0) for parts in zip(*stacked_by_trip, strict=True))]
    raise UnsupportedError(f"more than {MAX_UNROLLED} trips that cannot be rolled into one")


class _RolledLoop:
    """A Loop as one Scan, which carries only the values that a trip changes."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._given = call.inputs[2:]
        # Stand-ins for the counter and the values, with which a trip is tried.
        self._counter = Node(Input(()))
        self._stand_ins = [Node(Input(x.shape)) for x in self._given]
        _, *results = _trip(call, self._counter, self._stand_ins)
        following = results[: len(self._given)]
        self._changing = [i for i, y in enumerate(following) if y is not self._stand_ins[i]]

    def results(self, most_trips: int) -> list[Any]:
        """The last values, then the stacks."""
        initial = [t.as_node(self._given[i]) for i in self._changing]
        trips = self._trip_count(initial, most_trips) if _has_condition(self._call) else most_trips
        if trips > MAX_TRIPS:
            raise UnsupportedError("no trip count")

        def step(carried: list[Node], rows: list[Node]) -> list[Node]:
            _, results = self._step(carried, counter=rows[0])
            return results

        results = scan(step, initial, [t.as_node(np.arange(trips))], trips)
        return self._all_values(results) + results[len(self._changing) :]

    def _all_values(self, carried: list[Node]) -> list[Any]:
        values = list(self._given)
        for place, value in zip(self._changing, carried, strict=False):
            values[place] = value
        return values

    def _step(self, carried: list[Node], counter: Node) -> tuple[Node, list[Node]]:
        """Whether to go on, and the next carried values followed by the values to stack."""
        goes_on, *results = (t.as_node(y) for y in _trip(self._call, counter, self._all_values(carried)))
        return goes_on, [results[i] for i in self._changing] + results[len(self._given) :]

    def _trip_count(self, initial: list[Node], most_trips: int) -> int:
        stand_ins = [self._stand_ins[i] for i in self._changing]
        goes_on, results = self._step(stand_ins, self._counter)
        carried = dict(zip(stand_ins, map(_Carried, initial, results), strict=True))
        return _count_trips(goes_on, self._counter, carried, most_trips)


def _count_trips(goes_on: Node, counter: Node, carried: dict[Node, _Carried], most_trips: int) -> int:
    """Run the part of the body that decides whether to go on. It may read only values that start fixed."""
    needed: list[Node] = []
    while True:
        graph = Graph((counter, *needed), (goes_on, *(carried[x].following for x in needed)))
        more = [x for x in graph.nodes if isinstance(x.op, Input) and x not in graph.inputs]
        if not more:
            break
        if any(x not in carried or carried[x].first.constant is None for x in more):
            raise UnsupportedError("a trip count that depends on the input")
        needed += more
    values = [np.asarray(carried[x].first.constant)[None] for x in needed]
    for trip in range(most_trips):
        again, *values = graph.evaluate([np.array([trip]), *values])
        if not again.all():
            return trip + 1
    return most_trips


OPERATORS: dict[str, Converter] = {
    "com.microsoft.CDist": _distances,
    "If": _if,
    "Loop": _loop,
    "Scan": _scan,
}
