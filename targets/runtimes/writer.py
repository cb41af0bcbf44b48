"""What the writers of ONNX and TFLite share."""

from typing import Generic, TypeVar

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Permute, Shape

Handle = TypeVar("Handle")


class Writer(Generic[Handle]):
    """Writes each node in turn. A change of shape is written only where an operator needs it."""

    def write(self, graph: Graph, inputs: list[Handle]) -> list[Handle]:
        # Each value's tensor, and the shape that this has.
        stored = {node: (tensor, node.shape) for node, tensor in zip(graph.inputs, inputs, strict=True)}
        shaped: dict[tuple[Handle, Shape], Handle] = {}

        def tensor_of(node: Node, shape: Shape) -> Handle:
            if node.constant is not None:
                stored[node] = stored.get(node) or (self.constant(node.constant), node.shape)
            tensor, present = stored[node]
            if shape != present and (tensor, shape) not in shaped:
                shaped[tensor, shape] = self.reshape(tensor, shape)
            return shaped.get((tensor, shape), tensor)

        for node in graph.nodes[len(inputs) :]:
            if node.constant is not None:
                continue
            first = node.inputs[0]
            if node.view_offset == 0 and node.size == first.size:
                stored[node] = stored.get(first) or (tensor_of(first, first.shape), first.shape)
            elif isinstance(node.op, Permute):
                # Axes of size 1 stay where they are, unless they come or go.
                is_whole = None not in node.op.axes and node.ndim == first.ndim
                axes = [a for a in node.op.axes if a is not None and (is_whole or first.shape[a] > 1)]
                source = tensor_of(first, tuple(first.shape[axis] for axis in sorted(axes)))
                shape = tuple(first.shape[axis] for axis in axes)
                stored[node] = self.transpose(source, list(map(sorted(axes).index, axes)), shape), shape
            else:
                stored[node] = self.operator(node, [tensor_of(x, x.shape) for x in node.inputs])
        return [tensor_of(node, node.shape) for node in graph.outputs]

    def constant(self, value: Array) -> Handle:
        raise NotImplementedError

    def reshape(self, tensor: Handle, shape: Shape) -> Handle:
        raise NotImplementedError

    def transpose(self, tensor: Handle, axes: list[int], shape: Shape) -> Handle:
        raise NotImplementedError

    def operator(self, node: Node, inputs: list[Handle]) -> tuple[Handle, Shape]:
        """The result, which may have another shape of the same size than the node."""
        raise NotImplementedError
