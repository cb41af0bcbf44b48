"""Measures how far each kernel machine's weights cancel, and widens them all if float32 cannot hold one."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, KernelMachine, Op

PROBES = 256
MARGIN = 3  # for inputs that round worse than any probe, and for another order of adding
FLOAT64_GAIN = 2**29  # float64 has 29 more bits


def widen(graph: Graph, model: Graph, share: float) -> tuple[Graph, list[str]]:
    """Returns the graph, in float64 if need be, and any note for the user.

    `graph` is built around `model`. `share` is the part of the range that rounding may cost; 0 always widens.
    """
    count = sum(isinstance(node.op, KernelMachine) and not node.op.wide for node in graph.nodes)
    if count == 0:
        return graph, []
    worst = max(_rounding(part) for part in _parts(model))
    if worst * MARGIN < share:
        return graph, []
    if share and worst * MARGIN > share * FLOAT64_GAIN:
        raise InputError(
            f"the kernel machine's weights cancel so far that even float64 would be off by about "
            f"{100 * worst / FLOAT64_GAIN:.2g} % of its range.",
            "Train it with more noise or jitter, or allow more with --max-error.",
        )

    def to_float64(node: Node, shared: set[Node]) -> Node | None:
        if isinstance(node.op, KernelMachine) and not node.op.wide:
            return Node(replace(node.op, wide=True), *node.inputs)
        return None

    which = "The kernel machine runs" if count == 1 else "The kernel machines run"
    note = f"{which} in float64: in float32, cancellation would cost up to {100 * worst:.2g} % of the range."
    return rewrite(graph, [to_float64]), [note]


def near_points(machine: KernelMachine, count: int, random: np.random.Generator) -> Array:
    """Draws inputs on the machine's points, close beside them, and between them."""
    first, second = machine.points[random.integers(len(machine.points), size=(2, count))]
    return first + (second - first) * random.choice([0, 0.01, 0.1, 0.5], (count, 1))


def _parts(model: Graph) -> list[Graph]:
    """Returns the graphs whose error counts.

    An ensemble's errors average out, so that is the whole model from its machines' input on, if they share
    one and nothing else enters. Else it is each machine alone.
    """
    machines = [node for node in model.nodes if isinstance(node.op, KernelMachine)]
    whole = Graph(machines[0].inputs, tuple(model.results))
    share_input = all(node.inputs == whole.inputs for node in machines)
    if share_input and set(model.inputs).isdisjoint(whole.nodes[1:]):
        return [whole]
    return [Graph(node.inputs, (node, *_deviation(node))) for node in machines]


def _deviation(machine: Node) -> list[Node]:
    """Returns the standard deviation, if there is one. Near zero, its root magnifies the error."""
    assert isinstance(machine.op, KernelMachine)
    return [t.unary("sqrt", t.index(machine, [-1]))] if machine.op.variance else []


def _rounding(part: Graph) -> float:
    """Returns the largest error that float32 machines cause in a result, as a share of its range."""
    machines = [node.op for node in part.nodes[1:] if isinstance(node.op, KernelMachine)]
    random = np.random.default_rng(0)
    probes_of_each = -(-PROBES // len(machines))
    probes = np.concatenate([near_points(op, probes_of_each, random) for op in machines]).astype(np.float32)

    def results(given: dict[Op, Array]) -> Array:
        return np.hstack([y.reshape(len(y), -1) for y in part.evaluate([probes], given)])

    with np.errstate(all="ignore"):
        in_float32: dict[Op, Array] = {op: op.predict(probes, np.float32) for op in machines}
    exact, rounded = results({}), results(in_float32)
    ranges = np.maximum(np.ptp(exact, axis=0), 1e-3 * np.abs(exact).max(axis=0) + 1e-30)
    return float(np.nan_to_num(np.abs(rounded - exact).max(axis=0) / ranges, nan=1).max())
