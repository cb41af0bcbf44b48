"""What the writers of ONNX and TFLite share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Permute, Shape

# How a file refers to a tensor: ONNX by its name, and TFLite by its number.
Handle = TypeVar("Handle")
COMPARISONS = ("less", "less_equal", "equal")  # in both formats, these give booleans


@dataclass(frozen=True)
class Written(Generic[Handle]):
    """The tensor that holds a node's values. Its shape may differ from the node's, but not its size."""

    tensor: Handle
    shape: Shape


class Writer(ABC, Generic[Handle]):
    """Writes the operators of one file format."""

    def write(self, graph: Graph, inputs: list[Handle]) -> list[Handle]:
        """Write each node in turn, given the tensors of the graph's inputs. Returns those of its outputs."""
        walk = _Walk(self)
        for node, tensor in zip(graph.inputs, inputs, strict=True):
            walk.written[node] = Written(tensor, node.shape)
        for node in graph.nodes[len(inputs) :]:
            if node.constant is None:
                walk.written[node] = walk.write_node(node)
        return [walk.tensor_of(node, node.shape) for node in graph.outputs]

    @abstractmethod
    def constant(self, value: Array) -> Handle: ...

    @abstractmethod
    def reshape(self, tensor: Handle, shape: Shape) -> Handle: ...

    @abstractmethod
    def transpose(self, tensor: Handle, axes: list[int], shape: Shape) -> Handle: ...

    @abstractmethod
    def operator(self, node: Node, inputs: list[Handle]) -> Written[Handle]: ...


class _Walk(Generic[Handle]):
    """One pass over a graph. A constant, or a change of shape, is written only where an operator needs it."""

    def __init__(self, writer: Writer[Handle]) -> None:
        self._writer = writer
        self.written: dict[Node, Written[Handle]] = {}
        self._reshaped: dict[tuple[Handle, Shape], Handle] = {}

    def write_node(self, node: Node) -> Written[Handle]:
        first = node.inputs[0]
        if node.view_offset == 0 and node.size == first.size:
            return self._as_written(first)
        if isinstance(node.op, Permute):
            return self._transpose(node, node.op)
        return self._writer.operator(node, [self.tensor_of(x, x.shape) for x in node.inputs])

    def tensor_of(self, node: Node, shape: Shape) -> Handle:
        written = self._as_written(node)
        if shape == written.shape:
            return written.tensor
        if (written.tensor, shape) not in self._reshaped:
            self._reshaped[written.tensor, shape] = self._writer.reshape(written.tensor, shape)
        return self._reshaped[written.tensor, shape]

    def _as_written(self, node: Node) -> Written[Handle]:
        if node.constant is not None and node not in self.written:
            self.written[node] = Written(self._writer.constant(node.constant), node.shape)
        return self.written[node]

    def _transpose(self, node: Node, op: Permute) -> Written[Handle]:
        """If axes of size 1 come or go, all such axes are left out of the transpose."""
        (x,) = node.inputs
        axes = [axis for axis in op.axes if axis is not None]
        if None in op.axes or node.ndim != x.ndim:
            axes = [axis for axis in axes if x.shape[axis] > 1]
        in_order = sorted(axes)
        source = self.tensor_of(x, tuple(x.shape[axis] for axis in in_order))
        shape = tuple(x.shape[axis] for axis in axes)
        return Written(self._writer.transpose(source, [in_order.index(axis) for axis in axes], shape), shape)
