"""Turns a graph on a window into one that takes a sample at each tick.

A value can be streamed if its operator does the same at each time step and reads no padding: its older
steps are then what it was at earlier ticks, and a ring buffer holds them. Pruning has already removed
all padding that no output depends on. Anything else gets its whole input from a ring buffer and is
recomputed, so the result equals the windowed model in either case.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.ops import History, Input, Reach, Scan, Stored, Window, with_axis
from onbeat.compiler.ops.signal import SlidingBank, SlidingLayer


@dataclass(frozen=True)
class Streaming:
    mode: Literal["incremental", "partial", "recomputed"]
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class _Stream:
    """The newest time step of a value, whose steps lie `spacing` ticks apart."""

    newest: Node
    axis: int
    spacing: int

    def recent(self, count: int, dilation: int = 1, delay: int = 0) -> Node:
        if count == 1 and delay == 0:
            return self.newest
        op = History(count, dilation * self.spacing, delay * self.spacing)
        history = name_new_nodes(Node(op, t.squeeze(self.newest, [self.axis])), self.newest.name)
        return t.move_axis(history, 0, self.axis)


def stream(graph: Graph, time_axes: Sequence[int | None]) -> tuple[Graph, Streaming]:
    streams: dict[Node, _Stream] = {}
    whole: dict[Node, Node] = {}
    reasons: list[str] = []
    saves_work = False
    steady: set[Node] = set()  # constants, and settings, which restart the window when they change

    def in_full(node: Node) -> Node:
        if node not in whole:
            whole[node] = name_new_nodes(streams[node].recent(node.shape[streams[node].axis]), node.name)
        return whole[node]

    for node, axis in zip(graph.inputs, time_axes, strict=True):
        if axis is None or node.shape[axis] == 1:
            whole[node] = node
        else:
            streams[node] = _Stream(Node(Input(with_axis(node.shape, axis, 1)), name=node.name), axis, 1)
    inputs = tuple(streams[node].newest if node in streams else node for node in graph.inputs)

    for node in graph.nodes[len(inputs) :]:
        is_setting = isinstance(node.op, Stored) and node.op.setting
        if node.constant is not None or is_setting or (node.inputs and steady.issuperset(node.inputs)):
            steady.add(node)
        verdict = _time_reach(node, streams, steady) if any(x in streams for x in node.inputs) else None
        if isinstance(verdict, tuple):
            result = _advance(node, *verdict, streams)
            saves_work |= node.op.multiplies(node.shape) > 0
            if node.shape[result.axis] == 1:
                whole[node] = result.newest
            else:
                streams[node] = result
        else:
            saves_work |= isinstance(node.op, SlidingBank | SlidingLayer)
            reasons += [f"{node.name} {verdict}"] if verdict else []
            whole[node] = node.reading(map(in_full, node.inputs))

    streamed = Graph(inputs, tuple(map(in_full, graph.outputs)))
    if not reasons:
        return streamed, Streaming("incremental", ())
    return streamed, Streaming("partial" if saves_work else "recomputed", tuple(dict.fromkeys(reasons)))


def _time_reach(node: Node, streams: dict[Node, _Stream], steady: set[Node]) -> tuple[int, Reach] | str:
    """The result's time axis and how it reads the inputs, or why the node must be recomputed."""
    if isinstance(node.op, Scan):
        return "starts from a fresh state at the start of each window"
    if isinstance(node.op, SlidingBank | SlidingLayer):
        return "updates all wavelet coefficients of the window, as each changes with each sample"
    if any(x not in streams and x not in steady for x in node.inputs):
        return "combines the sequence with a value that is computed anew at each tick"
    if len({streams[x].spacing for x in node.inputs if x in streams}) > 1:
        return "combines sequences of different rates"
    for axis in range(node.ndim):
        if (reach := node.op.reach(axis, *node.input_shapes)) is None:
            continue
        reads = list(zip(node.inputs, reach.axes, strict=True))
        if any(x in streams and streams[x].axis != read for x, read in reads):
            continue
        if any(x not in streams and read is not None for x, read in reads):
            return "uses a constant that differs from one time step to the next"
        if reach.window.after > 0:
            return "reads padding after the newest sample, so it is not causal"
        if reach.window.before > 0:
            return "reads padding before the window's start, where a stream would hold older samples"
        return axis, reach
    return "reads all time steps at once"


def _advance(node: Node, axis: int, reach: Reach, streams: dict[Node, _Stream]) -> _Stream:
    window = reach.window
    last_read = (node.shape[axis] - 1) * window.stride - window.before + window.span - 1
    inputs = []
    for x in node.inputs:
        if source := streams.get(x):
            inputs.append(source.recent(window.size, window.dilation, x.shape[source.axis] - 1 - last_read))
            spacing = source.spacing * window.stride
        else:
            inputs.append(x)
    op = node.op.resized(axis, Window(window.size), with_axis(node.shape, axis, 1))
    return _Stream(name_new_nodes(Node(op, *inputs), node.name), axis, spacing)
