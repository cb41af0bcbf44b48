"""Collects the nodes and constants of an ONNX graph."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Shape


class TensorNames:
    """Gives out names that differ across a model, the bodies of its loops included."""

    def __init__(self, reserved: Collection[str]) -> None:
        self._reserved = reserved
        self._numbers: Iterator[int] = count()

    def new(self, stem: str) -> str:
        while True:
            name = f"{stem}_{next(self._numbers)}"
            if name not in self._reserved:
                return name


class GraphBuilder:
    """A model's graph, or the body of a loop, in the making. Tensors go by their names."""

    def __init__(self, names: TensorNames) -> None:
        self._names = names
        self._nodes: list[NodeProto] = []
        self._constants: dict[tuple[str, Shape, bytes], TensorProto] = {}

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Add a node that has one output."""
        return self.add_several(operator, list(inputs), 1, **attributes)[0]

    def add_several(self, operator: str, inputs: list[str], outputs: int, **attributes: Any) -> list[str]:
        names = [self._names.new(operator.lower()) for _ in range(outputs)]
        self._nodes.append(helper.make_node(operator, inputs, names, names[0], **attributes))
        return names

    def constant(self, value: ArrayLike, dtype: DTypeLike) -> str:
        """Equal constants are stored once."""
        with np.errstate(over="ignore"):
            array = np.array(value, dtype)
        content = array.dtype.str, array.shape, array.tobytes()
        if content not in self._constants:
            self._constants[content] = numpy_helper.from_array(array, self._names.new("constant"))
        return self._constants[content].name

    def integers(self, numbers: ArrayLike) -> str:
        """A constant of the type that ONNX takes for shapes, axes and indices."""
        return self.constant(numbers, np.int64)

    def cast(self, x: str, dtype: DTypeLike) -> str:
        return self.add("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def name_outputs(self, results: list[str], outputs: list[str]) -> None:
        """Rename each result, or copy it where it is an input, a constant, or more than one output."""
        uses = Counter(results)
        renamed = {}
        for result, output in zip(results, outputs, strict=True):
            if uses[result] == 1 and any(result in node.output for node in self._nodes):
                renamed[result] = output
            else:
                self._nodes.append(helper.make_node("Identity", [result], [output], output))
        for node in self._nodes:
            for tensors in (node.input, node.output):
                tensors[:] = [renamed.get(tensor, tensor) for tensor in tensors]

    def finish(self, graph: Graph, inputs: list[str], outputs: list[str], name: str) -> GraphProto:
        """The graph, without the nodes and constants that no output needs."""
        needed = set(outputs)
        kept = []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(node.input)
                kept.append(node)
        constants = [tensor for tensor in self._constants.values() if tensor.name in needed]
        return helper.make_graph(
            kept[::-1], name, _declare(inputs, graph.inputs), _declare(outputs, graph.outputs), constants
        )


def _declare(names: list[str], nodes: Sequence[Node]) -> list[ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, node.shape)
        for name, node in zip(names, nodes, strict=True)
    ]
