"""Rewrites a graph into the operators that ONNX has. All but the forest are ones that TensorRT 8.2 takes."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.loops import reorder_gates
from onbeat.compiler.ops import Linear, Op, Scan, Shape, Sliding
from onbeat.compiler.ops.narrow import NarrowLinear
from onbeat.compiler.passes.simplify import drop_neutral_arithmetic, merge_layout_steps, sink_permute

from . import spell_out


@dataclass(frozen=True, eq=False)
class Planar(Op):
    """A window on [image, channel, height, width]."""

    op: Sliding

    def result_shape(self, *shapes: Shape) -> Shape:
        images, height, width, channels = self.op.result_shape((shapes[0][0], *shapes[0][2:], shapes[0][1]))
        return images, channels, height, width


@dataclass(frozen=True, eq=False)
class Recurrent(Op):
    """Stands for a loop that is a standard LSTM or GRU. It takes the states and the unprojected sequence."""

    loop: Scan
    layers: tuple[Linear, ...]  # on the input and on the state, with ONNX's order of gates and one direction

    def result_shape(self, *shapes: Shape) -> Shape:
        return (sum(map(prod, self.loop.part_shapes)),)


def for_onnx(graph: Graph) -> Graph:
    tidy = [merge_layout_steps, drop_neutral_arithmetic]
    graph = rewrite(graph, [_standard_cell])
    graph = rewrite(
        graph, [*spell_out.FOR_EVERY_RUNTIME, spell_out.gelu_by_erf, spell_out.mark_missing, _walk_sets]
    )
    return rewrite(rewrite(graph, [_channels_first]), [*tidy, _sink_transpose])


def _walk_sets(node: Node, shared: set[Node]) -> Node | None:
    """ONNX's forest has no test for a set of categories before opset 5 of its domain."""
    return (
        spell_out.walk_forest(node, shared)
        if isinstance(node.op, ops.Forest) and node.op.categories
        else None
    )


def _channels_first(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(node.op, Sliding) or not node.op.windows:
        return None
    return t.permute(Node(Planar(node.op), t.permute(node.inputs[0], (0, 3, 1, 2))), (0, 2, 3, 1))


def _sink_transpose(node: Node, shared: set[Node]) -> Node | None:
    """So that the transposes between two convolutions meet, and cancel."""
    return sink_permute(node, shared) if isinstance(node.op, ops.Unary | ops.Binary) else None


def _standard_cell(node: Node, shared: set[Node]) -> Node | None:
    """The runtimes' own operators are several times faster than a loop. The cell is known by its results."""
    if (
        not isinstance(op := node.op, Scan)
        or op.label not in ("LSTM", "GRU")
        or len(node.inputs) != op.carried + 1
    ):
        return None
    source = node.inputs[-1].behind_views
    inner = [x.op for x in op.body.nodes if isinstance(x.op, Linear)]
    layers = [x for x in (source.op, *inner) if isinstance(x, Linear) and not x.windows and x.groups == 1]
    if len(layers) != 2 or len(inner) != 1 or not _is_standard(op, *layers):
        return None
    order = (0, 2, 1, 3) if op.label == "LSTM" else (0, 1, 2)
    states = [t.reshape(x, (1, 1, -1)) for x in node.inputs[:-1]]
    sequence = t.reshape(source.inputs[0], (op.length, 1, -1))
    return Node(Recurrent(op, tuple(_reordered(layer, order) for layer in layers)), *states, sequence)


def _reordered(layer: Linear, order: Shape) -> Linear:
    if isinstance(layer, NarrowLinear) and layer.steps is not None:
        layer = replace(layer, steps=reorder_gates(layer.steps, order), ranges=None)
    return replace(
        layer, weights=reorder_gates(layer.weights, order)[None], bias=reorder_gates(layer.bias, order)
    )


def _is_standard(op: Scan, projection: Linear, layer: Linear) -> bool:
    size, gates = layer.depth, 4 if op.label == "LSTM" else 3
    functions = {getattr(node.op, "activation", ops.Activation()).name for node in op.body.nodes}
    functions |= {node.op.function for node in op.body.nodes if isinstance(node.op, ops.Binary)}
    shapes = [(size,)] * (gates - 2) + [(gates * size,)]
    if (
        not functions <= {"identity", "sigmoid", "tanh", "add", "subtract", "multiply"}
        or [x.shape for x in op.body.inputs] != shapes
        or any(y.shape != (size,) for y in op.body.outputs)
        or not layer.width == projection.width == gates * size
        or not projection.activation.is_identity
    ):
        return False
    given = [np.random.default_rng(i).standard_normal((4, *shape)) for i, shape in enumerate(shapes)]
    sigmoid, h = ops.Activation("sigmoid"), given[0]
    x, z = np.split(given[-1], gates, 1), np.split(h @ layer.weights + layer.bias, gates, 1)
    first, second, third = (sigmoid(x[i] + z[i]) for i in range(3))
    if gates == 4:
        c = second * given[1] + first * np.tanh(x[3] + z[3])
        wanted = [third * np.tanh(c), c]
    else:
        wanted = [first * h + (1 - first) * np.tanh(x[2] + second * z[2])]
    wanted += wanted[:1] * (len(op.body.outputs) - op.carried)
    return all(np.allclose(a, b, 0, 1e-9) for a, b in zip(op.body.evaluate(given), wanted, strict=True))
