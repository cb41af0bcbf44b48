"""ONNX's If, Loop and Scan. A loop's trip count must not depend on the input."""

from contextlib import suppress
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.loops import scan
from onbeat.compiler.ops import Input

from .call import Call, operator

MAX_TRIPS, MAX_UNROLLED = 100_000, 512
_DISTANCE_BODY = ["Identity", "Sub", "ReduceSumSquare", "Identity"]


@operator("If")
def if_(call: Call) -> list[Node]:
    branches = (call.run(call.get(f"{side}_branch"), []) for side in ("then", "else"))
    return [t.where(t.reshape(call.x, []), *pair) for pair in zip(*branches, strict=True)]


@operator("com.microsoft.CDist")
def distances(call: Call) -> Node:
    if call.get("metric", "sqeuclidean") not in ("sqeuclidean", "euclidean"):
        raise UnsupportedError(f"the metric {call.get('metric')}")
    return call.kernels.distances(call.x, call.constant(1, "points"), call.get("metric") != "euclidean")


@operator("Scan")
def scan_(call: Call) -> list[Node]:
    body, count = call.get("body"), call.get("num_scan_inputs")
    if call.opset < 9:
        raise UnsupportedError("the form of opset 8")
    if _is_distance(call):
        rows = call.kernels.distances(call.x, call.inputs[1], squared=True)
        return [call.x, call.kernels.follow("Transpose", [rows], t.transpose(rows, (1, 0)))]
    carried = list(map(t.as_node, call.inputs[:-count]))

    def along(side: str, place: int) -> tuple[int, int]:
        axes, directions = (call.get(f"scan_{side}_{key}") for key in ("axes", "directions"))
        return axes[place] if axes else 0, directions[place] if directions else 0

    sequences = []
    for place, value in enumerate(call.inputs[-count:]):
        axis, backwards = along("input", place)
        rows = t.move_axis(t.as_node(value), axis, 0)
        sequences.append(t.flip(rows, 0) if backwards else rows)
    results = scan(
        lambda held, rows: list(map(t.as_node, call.run(body, held + rows))),
        carried,
        sequences,
        sequences[0].shape[0],
    )
    for place, stack in enumerate(results[len(carried) :]):
        axis, backwards = along("output", place)
        results[len(carried) + place] = t.move_axis(t.flip(stack, 0) if backwards else stack, 0, axis)
    return results


def _is_distance(call: Call) -> bool:
    """skl2onnx's loop over the training points."""
    body = call.get("body")
    if (
        [node.op_type for node in body.node] != _DISTANCE_BODY
        or len(call.inputs) != 2
        or len(call.attributes) != 2
    ):
        return False
    if call.x.ndim != 2 or not isinstance(call.inputs[1], np.ndarray) or call.inputs[1].ndim != 2:
        return False
    x, point = np.random.default_rng(0).normal(size=(2, 1, call.x.shape[1]))
    kept, squared = call.run(body, [x, point[0]])
    return (
        np.array_equal(kept, x)
        and np.shape(squared) == (1,)
        and np.allclose(squared, np.sum((x - point) ** 2))
    )


@operator("Loop")
def loop(call: Call) -> list[Any]:
    most = int(np.minimum(call.constant(0, "trip count", MAX_TRIPS + 1), MAX_TRIPS + 1).item())
    if not np.all(call.constant(1, "condition", True)) or most < 1:
        raise UnsupportedError("no trips")
    # A body that needs its counter as a constant, or whose values grow, cannot be rolled.
    with suppress(UnsupportedError, ValueError, IndexError):
        return _rolled(call, most)
    values, stacks = call.inputs[2:], []
    for trip in range(min(most, MAX_UNROLLED)):
        goes_on, *results = call.run(call.get("body"), [np.array(trip), np.array(True), *values])
        values, stacked = results[: len(values)], results[len(values) :]
        stacks.append(stacked)
        if call.optional(1) is not None and isinstance(goes_on, Node):
            raise UnsupportedError("a trip count that depends on the input")
        if trip + 1 == most or (call.optional(1) is not None and not np.all(goes_on)):
            return [*values, *(t.stack(parts, 0) for parts in zip(*stacks, strict=True))]
    raise UnsupportedError(f"more than {MAX_UNROLLED} trips that cannot be rolled into one")


def _rolled(call: Call, most: int) -> list[Any]:
    given = call.inputs[2:]

    def trip(counter: Node, values: list[Any]) -> list[Any]:
        return call.run(call.get("body"), [counter, np.array(True), *values])

    holes = [
        Node(Input(np.shape(x) if isinstance(x, np.ndarray) else x.shape)) for x in (np.array(0), *given)
    ]
    changing = [i for i, y in enumerate(trip(holes[0], holes[1:])[1 : len(holes)]) if y is not holes[1 + i]]

    def step(held: list[Node], rows: list[Node]) -> list[Node]:
        values = [held[changing.index(i)] if i in changing else x for i, x in enumerate(given)]
        goes_on, *results = map(t.as_node, trip(rows[0], values))
        return [*(results[i] for i in changing), *results[len(given) :], goes_on]

    initial = [t.as_node(given[i]) for i in changing]
    if call.optional(1) is not None:
        held = [holes[1 + i] for i in changing]
        *results, goes_on = step(held, holes[:1])
        most = _count_trips(
            goes_on, holes[0], dict(zip(held, zip(initial, results, strict=False), strict=True)), most
        )
    if most > MAX_TRIPS:
        raise UnsupportedError("no trip count")
    results = scan(lambda *values: step(*values)[:-1], initial, [t.as_node(np.arange(most))], most)
    finals = [results[changing.index(i)] if i in changing else x for i, x in enumerate(given)]
    return finals + results[len(changing) :]


def _count_trips(goes_on: Node, counter: Node, carried: dict[Node, tuple[Node, Node]], most: int) -> int:
    """Runs the part of the body that decides whether to go on. `carried` gives first and next values."""
    counters: list[Node] = []
    while True:
        graph = Graph((counter, *counters), (goes_on, *(carried[x][1] for x in counters)))
        if not (more := [x for x in graph.nodes if isinstance(x.op, Input) and x not in graph.inputs]):
            break
        if any(x not in carried or carried[x][0].constant is None for x in more):
            raise UnsupportedError("a trip count that depends on the input")
        counters += more
    values = [np.asarray(carried[x][0].constant)[None] for x in counters]
    for trip in range(most):
        again, *values = graph.evaluate([np.array([trip]), *values])
        if not again.all():
            return trip + 1
    return most
