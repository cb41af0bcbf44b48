"""The graph: immutable nodes with static shapes, each with one result."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from onbeat.compiler.files.limits import MAX_ELEMENTS
from onbeat.compiler.ops.parts import Spread

from .ops import (
    Array,
    Carry,
    Clocked,
    Constant,
    Effect,
    Input,
    NumberType,
    Op,
    Scan,
    Shape,
    ShapeError,
    Tick,
    format_shape,
)


class Node:
    """Made only with inputs that fit its operator, so a node's shape can be trusted."""

    def __init__(self, op: Op, *inputs: "Node", name: str = "") -> None:
        self.op = op
        self.inputs = inputs
        self.name = name
        self.shape: Shape = tuple(map(int, op.result_shape(*self.input_shapes)))
        self.number_type: NumberType = op.result_type(*(x.number_type for x in inputs if x.constant is None))
        if min(self.shape, default=1) < 1 or self.size > MAX_ELEMENTS:
            raise ShapeError(f"a value of {format_shape(self.shape)} is empty or too large")

    @property
    def input_shapes(self) -> list[Shape]:
        return [node.shape for node in self.inputs]

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def constant(self) -> Array | None:
        return self.op.value if isinstance(self.op, Constant) else None

    @property
    def view_offset(self) -> int | None:
        return self.op.view_offset(*self.input_shapes)

    @property
    def is_computed(self) -> bool:
        """A step does work for it: it is no input, constant, state or view."""
        return bool(self.inputs) and self.view_offset is None

    @property
    def behind_views(self) -> "Node":
        """The earliest node that holds these same values in this order."""
        node = self
        while node.view_offset == 0 and node.inputs[0].size == node.size:
            node = node.inputs[0]
        return node

    def reading(self, inputs: Iterable["Node"]) -> "Node":
        """This node on other inputs."""
        inputs = tuple(inputs)
        return self if inputs == self.inputs else Node(self.op, *inputs, name=self.name)

    def __repr__(self) -> str:
        return f"<{self.name}: {self.op.describe()}, {format_shape(self.shape)}>"


def name_new_nodes(result: Node, name: str) -> Node:
    """Give a layer's name to the nodes that were made for it."""
    pending = [result]
    while pending:
        node = pending.pop()
        if not node.name:
            node.name = name or "node"
            pending += node.inputs
    return result


@dataclass(frozen=True)
class Graph:
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @cached_property
    def nodes(self) -> list[Node]:
        """The inputs, then all that an output needs, each after what it reads, and clock by clock."""
        return sorted(self.clocks, key=lambda node: (self.clocks[node], isinstance(node.op, Tick)))

    @cached_property
    def clocks(self) -> dict[Node, int]:
        """How many ticks must fire for each node to be needed."""
        order, last = self._order(), sum(isinstance(node.op, Tick) for node in self.outputs)
        clocks = dict.fromkeys(order, last) | dict.fromkeys(self.inputs, 0)
        for node in reversed(order) if last else ():
            clocks[node] = node.op.clock if isinstance(node.op, Clocked) else clocks[node]
            for source in node.inputs:
                clocks[source] = min(clocks[source], clocks[node])
        return clocks

    @property  # TEMPORARY
    def levels(self) -> dict[Node, int]:  # TEMPORARY
        return self.clocks  # TEMPORARY

    def _order(self) -> list[Node]:
        order = dict.fromkeys(self.inputs)
        pending = list(reversed(self.outputs))
        while pending:
            waiting_for = [node for node in pending[-1].inputs if node not in order]
            if waiting_for:
                pending += reversed(waiting_for)
            else:
                order[pending.pop()] = None
        return list(order)

    @property
    def results(self) -> list[Node]:
        """The outputs that a step returns."""
        return [node for node in self.outputs if not isinstance(node.op, Effect)]

    @property
    def shared_nodes(self) -> set[Node]:
        uses = Counter([*self.outputs, *(source for node in self.nodes for source in node.inputs)])
        return {node for node, count in uses.items() if count > 1}

    @property
    def next_states(self) -> dict[Op, Node]:
        """For each stored value that a step renews, what it holds in the next."""
        return {node.op.target: node.inputs[0] for node in self.outputs if isinstance(node.op, Carry)}

    @property
    def all_nodes(self) -> list[Node]:
        """With those inside loops, and those that are spread over steps."""
        inner = (node.op.body.all_nodes for node in self.nodes if isinstance(node.op, Scan | Spread))
        return [*self.nodes, *(node for nodes in inner for node in nodes)]

    @property
    def multiplies(self) -> int:
        return sum(node.op.multiplies(node.shape) for node in self.nodes)

    def apply(self, inputs: Sequence[Node]) -> list[Node]:
        """The outputs of this graph on other inputs."""
        copies = dict(zip(self.inputs, inputs, strict=True))
        for node in self.nodes[len(self.inputs) :]:
            copies[node] = node.reading(copies[source] for source in node.inputs)
        return [copies[node] for node in self.outputs]

    def evaluate(self, inputs: Sequence[Array], state: dict[Op, Array] | None = None) -> list[Array]:
        """The graph's results in float64, with one case along the first axis of each array.

        `state` gives some operators' results: the carried values of the step before. It takes the next ones.
        """
        state = {} if state is None else state
        values = {node: np.asarray(x, np.float64) for node, x in zip(self.inputs, inputs, strict=True)}
        with np.errstate(all="ignore"):
            for node in self.nodes[len(self.inputs) :]:
                given = [values[source] for source in node.inputs]
                values[node] = state[node.op] if node.op in state else node.op.evaluate(*given)
        state |= {node.op.target: values[node] for node in self.outputs if isinstance(node.op, Carry)}
        return [np.broadcast_to(values[node], (len(inputs[0]), *node.shape)) for node in self.results]

    def check(self, before: "Graph") -> None:
        """Raise unless this graph can stand in for `before`."""
        if any(isinstance(node.op, Input) for node in self.nodes[len(self.inputs) :]):
            raise ShapeError("it reads an input that it does not declare")
        if [node.shape for node in self.outputs] != [node.shape for node in before.outputs]:
            raise ShapeError("an output changed its shape")


Rule = Callable[[Node, set[Node]], Node | None]


def rewrite(graph: Graph, rules: Sequence[Rule]) -> Graph:
    """Apply rules until none matches, and merge equal nodes.

    A rule gets a node and the nodes that have several readers, and returns a replacement or None.
    """
    while True:
        shared = graph.shared_nodes
        replaced: dict[Node, Node] = {}
        seen: dict[tuple[Op, tuple[Node, ...]], Node] = {}
        for node in graph.nodes:
            current = node.reading(replaced[source] for source in node.inputs)
            for rule in rules:
                if (result := rule(current, shared)) is not None:
                    if result.shape != node.shape:
                        raise ShapeError(f"{rule.__name__} changed the shape of {node}")
                    current = name_new_nodes(result, node.name)
                    break
            replaced[node] = seen.setdefault((current.op, current.inputs), current)
            if node in shared or replaced[node] is not current:
                shared.add(replaced[node])
        outputs = tuple(replaced[node] for node in graph.outputs)
        if outputs == graph.outputs:
            return graph
        graph = Graph(graph.inputs, outputs)
