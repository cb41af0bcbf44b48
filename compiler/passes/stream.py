"""Turns a graph on a window into one that takes a sample at each tick.

A value can be streamed if its operator does the same at each time step and reads no padding: its older
steps are then what it was at earlier ticks, and a ring buffer holds them. Pruning has already removed
all padding that no output depends on. Anything else gets its whole input from a ring buffer and is
recomputed, so the result equals the windowed model in either case.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.ops import History, Input, Reach, Scan, Stored, Window, with_axis
from onbeat.compiler.ops.signal import SlidingBank, SlidingLayer

Mode = Literal["incremental", "partial", "recomputed"]


class Cause(Enum):
    """Why a layer is recomputed at each tick. Each value goes on from the layer's name in a message."""

    FRESH_STATE = "starts from a fresh state at the start of each window"
    WAVELETS = "updates all wavelet coefficients of the window, as each changes with each sample"
    READS_RECOMPUTED = "combines the sequence with a value that is computed anew at each tick"
    MIXED_RATES = "combines sequences of different rates"
    VARYING_CONSTANT = "uses a constant that differs from one time step to the next"
    PADDING_AFTER = "reads padding after the newest sample, so it is not causal"
    PADDING_BEFORE = "reads padding before the window's start, where a stream would hold older samples"
    ALL_AT_ONCE = "reads all time steps at once"


@dataclass(frozen=True)
class Recomputed:
    """A layer that cannot stream."""

    layer: str
    cause: Cause


@dataclass(frozen=True)
class Streaming:
    """How far a model streams, in the words that a manifest and a report store."""

    mode: Mode
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class StreamOutcome:
    """How far a model streams, and which layers do not."""

    mode: Mode
    recomputed: tuple[Recomputed, ...]

    @property
    def causes(self) -> set[Cause]:
        return {entry.cause for entry in self.recomputed}

    @property
    def summary(self) -> Streaming:
        reasons = tuple(f"{entry.layer} {entry.cause.value}" for entry in self.recomputed)
        return Streaming(self.mode, reasons)


@dataclass(frozen=True)
class _TimeReach:
    """The time axis of a node's result, and how that axis reads the inputs."""

    axis: int
    reach: Reach


@dataclass(frozen=True)
class _Stream:
    """The newest time step of a value, whose steps lie `spacing` ticks apart."""

    newest: Node
    axis: int
    spacing: int

    def recent(self, count: int, dilation: int = 1, delay: int = 0) -> Node:
        """Returns `count` steps that lie `dilation` apart, of which the newest is `delay` steps old."""
        if count == 1 and delay == 0:
            return self.newest
        op = History(count, dilation * self.spacing, delay * self.spacing)
        history = name_new_nodes(Node(op, t.squeeze(self.newest, [self.axis])), self.newest.name)
        return t.move_axis(history, 0, self.axis)


def stream_graph(graph: Graph, time_axes: Sequence[int | None]) -> tuple[Graph, StreamOutcome]:
    """Returns the graph of one tick. `time_axes` has the time axis of each input, if it has one."""
    streamer = _Streamer()
    inputs = tuple(streamer.add_input(node, axis) for node, axis in zip(graph.inputs, time_axes, strict=True))
    for node in graph.nodes[len(inputs) :]:
        streamer.add(node)
    outputs = tuple(streamer.in_full(node) for node in graph.outputs)
    return Graph(inputs, outputs), streamer.outcome()


class _Streamer:
    """Takes the nodes of the windowed graph in order, and finds what stands for each in one tick."""

    def __init__(self) -> None:
        self._streams: dict[Node, _Stream] = {}
        self._whole: dict[Node, Node] = {}
        self._steady: set[Node] = set()  # constants, and settings, which restart the window when they change
        self._recomputed: list[Recomputed] = []
        self._saves_work = False

    def add_input(self, node: Node, time_axis: int | None) -> Node:
        """Returns the input that a tick takes in its place."""
        if time_axis is None or node.shape[time_axis] == 1:
            self._whole[node] = node
            return node
        sample = Node(Input(with_axis(node.shape, time_axis, 1)), name=node.name)
        self._streams[node] = _Stream(sample, time_axis, spacing=1)
        return sample

    def add(self, node: Node) -> None:
        if self._is_steady(node):
            self._steady.add(node)
        if not any(source in self._streams for source in node.inputs):
            self._recompute(node)
            return
        found = self._time_reach(node)
        if isinstance(found, Cause):
            self._recomputed.append(Recomputed(node.name, found))
            self._recompute(node)
        else:
            self._advance(node, found)

    def in_full(self, node: Node) -> Node:
        """Returns all time steps of a value, from a ring buffer if the value streams."""
        if node not in self._whole:
            source = self._streams[node]
            self._whole[node] = name_new_nodes(source.recent(node.shape[source.axis]), node.name)
        return self._whole[node]

    def outcome(self) -> StreamOutcome:
        if not self._recomputed:
            return StreamOutcome("incremental", ())
        distinct = tuple(dict.fromkeys(self._recomputed))
        return StreamOutcome("partial" if self._saves_work else "recomputed", distinct)

    def _is_steady(self, node: Node) -> bool:
        if node.constant is not None:
            return True
        if isinstance(node.op, Stored):
            return bool(node.op.setting)
        return bool(node.inputs) and self._steady.issuperset(node.inputs)

    def _time_reach(self, node: Node) -> _TimeReach | Cause:
        """Finds how a node reads along time, or else why it must be recomputed."""
        streams = self._streams
        if isinstance(node.op, Scan):
            return Cause.FRESH_STATE
        if isinstance(node.op, SlidingBank | SlidingLayer):
            return Cause.WAVELETS
        if any(x not in streams and x not in self._steady for x in node.inputs):
            return Cause.READS_RECOMPUTED
        if len({streams[x].spacing for x in node.inputs if x in streams}) > 1:
            return Cause.MIXED_RATES
        for axis in range(node.ndim):
            reach = node.op.reach(axis, *node.input_shapes)
            if reach is None:
                continue
            reads = list(zip(node.inputs, reach.axes, strict=True))
            if any(x in streams and streams[x].axis != read_axis for x, read_axis in reads):
                continue
            if any(x not in streams and read_axis is not None for x, read_axis in reads):
                return Cause.VARYING_CONSTANT
            if reach.window.after > 0:
                return Cause.PADDING_AFTER
            if reach.window.before > 0:
                return Cause.PADDING_BEFORE
            return _TimeReach(axis, reach)
        return Cause.ALL_AT_ONCE

    def _recompute(self, node: Node) -> None:
        if isinstance(node.op, SlidingBank | SlidingLayer):
            self._saves_work = True
        self._whole[node] = node.reading(self.in_full(source) for source in node.inputs)

    def _advance(self, node: Node, time: _TimeReach) -> None:
        """Computes only the newest time step of a node."""
        window = time.reach.window
        length = node.shape[time.axis]
        last_read = (length - 1) * window.stride - window.before + window.span - 1
        inputs = []
        for x in node.inputs:
            source = self._streams.get(x)
            if source is None:
                inputs.append(x)
                continue
            delay = x.shape[source.axis] - 1 - last_read
            inputs.append(source.recent(window.size, window.dilation, delay))
            spacing = source.spacing * window.stride
        op = node.op.resized(time.axis, Window(window.size), with_axis(node.shape, time.axis, 1))
        newest = name_new_nodes(Node(op, *inputs), node.name)
        if node.op.multiplies(node.shape) > 0:
            self._saves_work = True
        if length == 1:
            self._whole[node] = newest
        else:
            self._streams[node] = _Stream(newest, time.axis, spacing)
