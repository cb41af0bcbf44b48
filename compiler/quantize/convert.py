"""Rebuilds a float graph with a number format for each layer.

A value without weights is an integer if any of its inputs is. So floats remain ahead of the first integer
layer, and in the scaling, limits and gate after the last.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import (
    Binary,
    Carry,
    Concat,
    Gather,
    Input,
    Limit,
    Linear,
    Permute,
    Reshape,
    Scan,
    Slice,
    Stored,
)
from onbeat.compiler.ops.integer import LARGEST
from onbeat.compiler.passes.fuse import attach_activation
from onbeat.compiler.passes.simplify import simplify

from . import linear
from .arithmetic import has_integer_form, in_integers
from .calibration import Calibration
from .rounding import SampledLayer
from .scaled import HEADROOM, Scaled, step_for

_Layout = Permute | Reshape | Slice | Gather | Concat


class Conversion:
    """`formats` is by layer, and a loop's holds for all inside it. `ready` replaces whole layers."""

    def __init__(
        self,
        graph: Graph,
        formats: Mapping[Node, str],
        calibration: Calibration,
        runtime: str,
        ready: Mapping[Node, tuple[Node, Graph]],
        headroom: float,
        given: list[Scaled] | None = None,
    ) -> None:
        self._headroom = headroom
        self._graph, self._formats, self._calibration, self._runtime = graph, formats, calibration, runtime
        self._floats = {} if given else {node: node for node in graph.inputs}
        self._scaled = dict(zip(graph.inputs, given or (), strict=False))
        self._stored: dict[Stored, Scaled] = {}
        self._is_body = given is not None
        self._last = set() if self._is_body else _after_last_layer(graph)
        self._integers = self._find_integers()
        self._raw = set() if self._is_body else set(graph.inputs)
        for node in graph.nodes[len(graph.inputs) :]:
            if node in ready:
                source, replacement = ready[node]
                self._floats[node] = replacement.apply([self.floats(source)])[0]
            elif node in self._integers:
                self._scaled[node] = result = self._in_integers(node)
                name_new_nodes(result.node, node.name)
            else:
                self._floats[node] = name_new_nodes(self._in_floats(node), node.name)
            if node not in formats and node not in self._integers and self._raw.issuperset(node.inputs):
                self._raw.add(node)

    def graph(self) -> Graph:
        outputs = (self.floats(node) for node in self._graph.outputs)
        return tidied(Graph(self._graph.inputs, tuple(outputs)))

    def floats(self, node: Node) -> Node:
        if node not in self._floats:
            self._floats[node] = name_new_nodes(self._scaled[node].as_floats(), node.name)
        return self._floats[node]

    def scaled(self, node: Node) -> Scaled:
        if node.constant is not None:
            return Scaled.of_constant(node.constant)
        if node not in self._scaled:
            self._scaled[node] = Scaled.of_floats(self._floats[node], np.array(self._step(node)))
        return self._scaled[node]

    def _step(self, node: Node) -> float:
        return float(step_for(self._headroom * (self._calibration.magnitude(node) or 1)))

    def _find_integers(self) -> set[Node]:
        """A state is an integer if its next value is, which may in turn depend on it."""
        graph, found, before = self._graph, set(self._scaled), -1
        successors = graph.next_states
        while len(found) > before and self._runtime == "c":
            before = len(found)
            for node in graph.nodes:
                if isinstance(node.op, Linear | Scan):
                    is_integer = self._formats.get(node, "").startswith("int")
                elif isinstance(node.op, Stored):
                    is_integer = successors.get(node.op) in found
                else:
                    can_be = node not in self._last and (
                        isinstance(node.op, _Layout) or has_integer_form(node)
                    )
                    is_integer = can_be and not found.isdisjoint(node.inputs)
                found |= {node} if is_integer else set()
        return found

    def _in_floats(self, node: Node) -> Node:
        op, number_format = node.op, self._formats.get(node, "f32")
        if isinstance(op, Carry) and (state := self._stored.get(op.target)):
            assert isinstance(state.node.op, Stored)
            return Node(Carry(state.node.op), self.scaled(node.inputs[0]).uniform().at(state.step).node)
        inputs = list(map(self.floats, node.inputs))
        if isinstance(op, Scan):
            return Node(replace(op, body=self._body(op, number_format, []).graph()), *inputs)
        if not isinstance(op, Linear) or number_format == "f32":
            return node.reading(inputs)
        if number_format == "f16":
            return linear.half_layer(op, inputs[0])
        given, result = map(self._calibration.extremes, (*node.inputs, node))
        layer, is_raw = SampledLayer(op, self._calibration.samples(node)), node.inputs[0] in self._raw
        if number_format != "int8x8" or not self._gives_users_units(node, op):
            return linear.runtime_layer(
                layer, inputs[0], number_format, self._runtime, (given, result), is_raw
            )
        layer, scale, offset = linear.evened_out(layer, result)
        y = linear.runtime_layer(layer, inputs[0], number_format, self._runtime, (given, linear.UNIT), is_raw)
        return t.add(t.multiply(y, scale), offset)

    def _gives_users_units(self, node: Node, op: Linear) -> bool:
        """Then its outputs may differ widely in size."""
        readers = {reader for reader in self._graph.nodes if node in reader.inputs}
        return not self._is_body and op.activation.is_identity and readers <= self._last

    def _in_integers(self, node: Node) -> Scaled:
        op = node.op
        if isinstance(op, Linear):
            return self._layer(node, op)
        if isinstance(op, Scan):
            return self._loop(node, op)
        if isinstance(op, Stored):
            start = Scaled.of_constant(op.initial, self._step(node))
            assert start.node.constant is not None
            state = Scaled(Node(Stored(start.node.constant, number_type="int16_t")), start.steps)
            return self._stored.setdefault(op, state)
        if isinstance(op, Binary):
            return in_integers(node, [self._operand(x, node, op) for x in node.inputs], self._step(node))
        inputs = list(map(self.scaled, node.inputs))
        if not isinstance(op, _Layout):
            return in_integers(node, [x.uniform() for x in inputs], self._step(node))
        moved = Node(op, *(x.node for x in inputs))
        if len(steps := np.unique(np.concatenate([x.steps for x in inputs], axis=None))) == 1:
            return Scaled(moved, np.array(steps[0]))
        return Scaled(moved, op.evaluate(*(np.broadcast_to(x.steps, x.node.shape)[None] for x in inputs))[0])

    def _operand(self, x: Node, node: Node, op: Binary) -> Scaled:
        """A limit that lies far outside the other operand's range must not coarsen it."""
        if x.constant is None or op.function not in ("minimum", "maximum", "less", "less_equal"):
            return self.scaled(x).uniform()
        (other,) = set(node.inputs) - {x}
        reach = 2 * max(self.scaled(other).steps.max(), self._step(node)) * LARGEST
        return Scaled.of_constant(np.clip(x.constant, -reach, reach))

    def _layer(self, node: Node, op: Linear) -> Scaled:
        (source,), number_format = node.inputs, self._formats[node]
        extremes = self._calibration.extremes(source)
        if source in self._raw:  # each channel is in its own unit
            centre, reach = linear.middle_and_reach(op, extremes, number_format)
            x = Scaled.of_floats(self.floats(source), reach / 2**13 * (self._headroom / HEADROOM), centre)
        else:
            x = self.scaled(source).by_channel()
        x = linear.in_bytes(x, extremes) if number_format == "int8x8" else x
        wanted, centre = np.array(self._step(node)), np.zeros(())
        if self._gives_users_units(node, op):
            low, high = self._calibration.extremes(node)
            wanted, centre = step_for(self._headroom * (high - low)), ((low + high) / 2).astype(np.float32)
        layer = SampledLayer(op, self._calibration.samples(node))
        return linear.integer_layer(layer, x, linear.weight_bits(number_format), wanted, centre)

    def _loop(self, node: Node, op: Scan) -> Scaled:
        inputs = [self.scaled(x).uniform() for x in node.inputs]
        inputs[: op.carried] = map(Scaled.at, inputs[: op.carried], map(self._step, op.body.inputs))
        inner = [
            Scaled(Node(Input(own.shape, "int16_t"), name=own.name), x.steps)
            for own, x in zip(op.body.inputs, inputs, strict=True)
        ]
        body = self._body(op, self._formats[node], inner)
        results = [body.scaled(y).uniform() for y in op.body.outputs]
        results[: op.carried] = (y.at(x.step) for x, y in zip(inputs[: op.carried], results, strict=False))
        outputs = tuple(name_new_nodes(y.node, node.name) for y in results)
        loop = replace(op, body=tidied(Graph(tuple(x.node for x in inner), outputs)))
        steps = np.repeat([y.step for y in results], [int(np.prod(shape)) for shape in op.part_shapes])
        return Scaled(Node(loop, *(x.node for x in inputs)), steps)

    def _body(self, op: Scan, number_format: str, given: list[Scaled]) -> "Conversion":
        formats = {node: number_format for node in op.body.nodes if isinstance(node.op, Linear | Scan)}
        return Conversion(op.body, formats, self._calibration, self._runtime, {}, self._headroom, given)


def tidied(graph: Graph) -> Graph:
    return rewrite(simplify(graph), [attach_activation])


def _after_last_layer(graph: Graph) -> set[Node]:
    """The nodes that lead to the results through nothing but scaling, limits, a gate and layout."""
    found, feeds_more = set[Node](), set[Node]()
    for node in reversed(graph.nodes):
        if node not in feeds_more and isinstance(node.op, _Layout | Binary | Limit):
            found.add(node)
        else:
            feeds_more.update(node.inputs)
    return found
