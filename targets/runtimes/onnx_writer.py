"""Writes a graph as an ONNX model."""

from collections import Counter
from itertools import accumulate, count
from math import prod
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

from onbeat.compiler import ops
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Shape
from onbeat.compiler.ops.narrow import NarrowLinear

from .onnx_rules import Planar, Recurrent, for_onnx
from .spell_out import Rows, machine_of
from .writer import Writer

_KINDS = {"leaky_relu": "LeakyRelu", "subtract": "Sub", "multiply": "Mul", "divide": "Div"}
_KINDS |= {"minimum": "Min", "maximum": "Max", "less_equal": "LessOrEqual"}
_REDUCTIONS = {"add": "ReduceSum", "multiply": "ReduceProd", "minimum": "ReduceMin", "maximum": "ReduceMax"}


def write_onnx(
    graph: Graph, inputs: list[str], outputs: list[str], name: str, opset: int, is_tensorrt: bool
) -> bytes:
    writer = _OnnxWriter(opset, {*inputs, *outputs}, is_tensorrt)
    body = writer.graph(graph, inputs, outputs, name)
    opsets = [helper.make_opsetid("", opset)] + [helper.make_opsetid("ai.onnx.ml", 2)] * writer.has_forest
    ir_version = helper.find_min_ir_version_for(opsets)
    return helper.make_model(
        body, opset_imports=opsets, ir_version=ir_version, producer_name="onbeat"
    ).SerializeToString()


class _OnnxWriter(Writer[str]):
    def __init__(self, opset: int, reserved: set[str], is_tensorrt: bool) -> None:
        self._is_tensorrt = is_tensorrt
        self._opset, self._reserved, self._numbers = opset, reserved, count()
        self._nodes: list[NodeProto] = []
        self._weights: dict[tuple[str, Shape, bytes], TensorProto] = {}
        self._parts: dict[tuple[str, range], tuple[str, Shape]] = {}  # of a loop's flat result
        self._float: Any = np.float32
        self.has_forest = False

    def graph(self, graph: Graph, inputs: list[str], outputs: list[str], name: str) -> GraphProto:
        outer = self._nodes, self._weights
        self._nodes, self._weights = [], {}
        results, renamed = self.write(for_onnx(graph), inputs), {}
        made = Counter(results)
        for result, output in zip(results, outputs, strict=True):
            if made[result] == 1 and any(result in node.output for node in self._nodes):
                renamed[result] = output
            else:
                self._nodes.append(helper.make_node("Identity", [result], [output], output))
        needed, kept = set(outputs), []
        for node in reversed(self._nodes):
            for names in (node.input, node.output):
                names[:] = [renamed.get(name, name) for name in names]
            if needed.intersection(node.output):
                needed.update(node.input)
                kept.append(node)
        ends = [
            [helper.make_tensor_value_info(n, TensorProto.FLOAT, x.shape) for n, x in zip(*side, strict=True)]
            for side in ((inputs, graph.inputs), (outputs, graph.outputs))
        ]
        weights = [tensor for tensor in self._weights.values() if tensor.name in needed]
        self._nodes, self._weights = outer
        return helper.make_graph(kept[::-1], name, ends[0], ends[1], weights)

    def constant(self, value: Array, kind: Any = None) -> str:
        with np.errstate(over="ignore"):
            array = np.array(value, kind or self._float)
        if (key := (array.dtype.str, array.shape, array.tobytes())) not in self._weights:
            self._weights[key] = numpy_helper.from_array(array, self._name("constant"))
        return self._weights[key].name

    def reshape(self, tensor: str, shape: Shape) -> str:
        return self._add("Reshape", tensor, self._whole(shape))

    def transpose(self, tensor: str, axes: list[int], shape: Shape) -> str:
        return self._add("Transpose", tensor, perm=axes)

    def operator(self, node: Node, inputs: list[str]) -> tuple[str, Shape]:
        if isinstance(node.op, ops.Slice) and (part := self._parts.get((inputs[0], node.op.positions))):
            return part
        if isinstance(node.op, ops.Forest):
            return self._forest(node.op, self.reshape(inputs[0], (1, -1))), (1, node.size)
        return self._operator(node, inputs), node.shape

    def _operator(self, node: Node, inputs: list[str]) -> str:
        add, whole, x = self._add, self._whole, inputs[0]
        match node.op:
            case ops.Unary(ops.Activation(name, slope)):
                return add(
                    _KINDS.get(name, name.title()),
                    x,
                    **{"alpha": slope} if name in ("leaky_relu", "elu") else {},
                )
            case ops.Binary("keep_if"):
                zero = self.constant(np.array(0))
                return add("Where", add("Equal", inputs[1], zero), zero, x)
            case ops.Binary(function):
                result = add(_KINDS.get(function, function.title()), *inputs)
                return self._cast(result, self._float) if function.startswith(("less", "equal")) else result
            case ops.Slice(axis, positions):
                return add(
                    "Slice", x, *(whole([n]) for n in (positions[0], positions[-1] + 1, axis, positions.step))
                )
            case ops.Gather(axis, positions):
                return add("Gather", x, whole(positions), axis=axis)
            case Rows():
                return add("Gather", x, self._cast(inputs[1], np.int32))
            case ops.Pad(axis, before, after, value):
                # TensorRT 8.2 pads only the last two axes, and only with zeros.
                edges = [np.full(ops.with_axis(node.shape, axis, n), value) for n in (before, after)]
                first, last = ([self.constant(edge)] if edge.size else [] for edge in edges)
                return add("Concat", *first, x, *last, axis=axis)
            case ops.Concat(axis):
                return add("Concat", *inputs, axis=axis)
            case ops.Softmax(axis):
                return add("Softmax", x, axis=axis)
            case ops.Product():
                return add("MatMul", *inputs)
            case ops.Reduce(axis, "argmax"):
                return self._cast(add("ArgMax", x, axis=axis), self._float)
            case ops.Reduce(axis, function) if function == "add" or self._opset >= 18:
                return add(_REDUCTIONS[function], x, whole([axis]))
            case ops.Reduce(axis, function):
                return add(_REDUCTIONS[function], x, axes=[axis])
            case ops.Linear() as op:
                return self._layer("Gemm", op, x, (0, 1))
            case Planar(op):
                return self._window(op, x)
            case ops.KernelMachine() as op:
                return self._in_float64(op, x, node.inputs[0].shape)
            case ops.Scan() as op:
                return self._scan(op, inputs)
            case Recurrent() as op:
                return self._recurrent(op, inputs)
        raise AssertionError(f"no rule for {node}")

    def _window(self, op: ops.Sliding, x: str) -> str:
        windows = op.windows
        sizes = {"kernel_shape": [w.size for w in windows], "strides": [w.stride for w in windows]}
        if not isinstance(op, ops.Linear):
            return self._add("MaxPool", x, **sizes)
        pads, dilations = (
            [w.before for w in windows] + [w.after for w in windows],
            [w.dilation for w in windows],
        )
        return self._layer(
            "Conv", op, x, (3, 2, 0, 1), pads=pads, dilations=dilations, group=op.groups, **sizes
        )

    def _layer(self, kind: str, op: ops.Linear, x: str, axes: Shape, **attributes: Any) -> str:
        weights, bias = self._weights_of(op, axes), self.constant(op.bias)
        if not isinstance(op, NarrowLinear) or not op.ranges:
            return self._add(kind, x, weights, bias, **attributes)
        before, after = op.ranges
        x = self._through_bytes(x, np.array(before.step), before.zero)
        if after is None:
            return self._add(kind, x, weights, bias, **attributes)
        whole, steps = op.whole_bias
        bias = self._add("DequantizeLinear", self.constant(whole, np.int32), self.constant(steps), axis=0)
        return self._through_bytes(
            self._add(kind, x, weights, bias, **attributes), np.array(after.step), after.zero
        )

    def _weights_of(self, op: ops.Linear, axes: Shape) -> str:
        if not isinstance(op, NarrowLinear):
            return self.constant(op.weights.transpose(axes))
        if op.steps is None:
            return self._cast(self.constant(op.weights.transpose(axes), np.float16), np.float32)
        whole, axis = op.whole_weights.transpose(axes), axes.index(len(axes) - 1)
        if not op.ranges:  # for a DequantizeLinear, ONNX Runtime might round the values to bytes too
            steps = self.constant(op.steps.reshape(-1, *[1] * (len(axes) - 1 - axis)))
            return self._add("Mul", self._cast(self.constant(whole, f"int{op.bits}"), np.float32), steps)
        if self._is_tensorrt:  # before release 10, it takes only float weights and rounds them itself
            return self._through_bytes(self.constant(op.weights.transpose(axes)), op.steps, 0, axis=axis)
        # Signed weights would overflow ONNX Runtime's 16-bit sums on a CPU without VNNI.
        scaling = self.constant(op.steps), self.constant(np.full(op.width, 128), np.uint8)
        return self._add("DequantizeLinear", self.constant(whole + 128, np.uint8), *scaling, axis=axis)

    def _through_bytes(self, x: str, step: Array, zero: int, **attributes: Any) -> str:
        zero, kind = (zero, np.int8) if self._is_tensorrt else (zero + 128, np.uint8)
        scaling = self.constant(step), self.constant(np.full(step.shape, zero), kind)
        return self._add(
            "DequantizeLinear", self._add("QuantizeLinear", x, *scaling, **attributes), *scaling, **attributes
        )

    def _in_float64(self, op: ops.KernelMachine, x: str, shape: Shape) -> str:
        given, self._float = Node(ops.Input(shape)), np.float64
        (result,) = self.write(
            for_onnx(Graph((given,), (machine_of(given, op),))), [self._cast(x, np.float64)]
        )
        self._float = np.float32
        return self._cast(result, np.float32)

    def _scan(self, op: ops.Scan, inputs: list[str]) -> str:
        """Values that are fixed during the loop are carried through it unchanged."""
        body, start, stop = op.body, op.carried, op.carried + op.sequences
        fixed = body.inputs[stop:]
        # The loop takes its length from a sequence, so it needs one.
        rows = body.inputs[start:stop] or (Node(ops.Input((1,))),)
        sequences = inputs[start:stop] or [self.constant(np.zeros((op.length, 1)))]
        body = Graph(
            (*body.inputs[:start], *fixed, *rows), (*body.outputs[:start], *fixed, *body.outputs[start:])
        )
        names = [[self._name("value") for _ in nodes] for nodes in (body.inputs, body.outputs)]
        results = self._add_several(
            "Scan",
            [*inputs[:start], *inputs[stop:], *sequences],
            len(body.outputs),
            body=self.graph(body, names[0], names[1], self._name("body")),
            num_scan_inputs=len(rows),
            **{
                f"scan_{side}_directions": [1] * count
                for side, count in (("input", len(rows)), ("output", len(op.body.outputs) - start))
                if op.reverse and count
            },
        )
        return self._flat(results[:start] + results[start + len(fixed) :], op.part_shapes)

    def _recurrent(self, op: Recurrent, inputs: list[str]) -> str:
        loop, size = op.loop, op.layers[1].depth
        tables = [
            # TensorRT takes these weights only as plain constants.
            self.constant(x.weights.transpose(0, 2, 1))
            if self._is_tensorrt
            else self._weights_of(x, (0, 2, 1))
            for x in op.layers
        ]
        tables.append(self.constant(np.concatenate([x.bias for x in op.layers])[None]))
        sequence, *states = self._add_several(
            loop.label,
            [inputs[-1], *tables, "", *inputs[:-1]],
            1 + loop.carried,
            hidden_size=size,
            direction="reverse" if loop.reverse else "forward",
            **{"linear_before_reset": 1} if loop.label == "GRU" else {},
        )
        stacks = len(loop.part_shapes) - loop.carried
        shapes: list[Shape] = [*[(1, 1, size)] * loop.carried, *[(loop.length, 1, 1, size)] * stacks]
        return self._flat(states + [sequence] * stacks, shapes)

    def _flat(self, parts: list[str], shapes: list[Shape]) -> str:
        flat = self._add("Concat", *(self.reshape(part, (-1,)) for part in parts), axis=0)
        for part, shape, stop in zip(parts, shapes, accumulate(map(prod, shapes)), strict=True):
            self._parts[flat, range(stop - prod(shape), stop)] = part, shape
        return flat

    def _forest(self, op: ops.Forest, x: str) -> str:
        trees = op.tree_of_node
        is_root = np.isin(np.arange(len(trees)), op.roots)
        order = np.lexsort((~is_root, trees))[
            np.count_nonzero(trees < 0) :
        ]  # each tree whole, its root first
        ids = np.zeros(len(trees), int)
        ids[order] = np.arange(len(order)) - np.searchsorted(trees[order], trees[order])
        is_split, leaves = ~op.is_leaf[order], order[op.is_leaf[order]]
        fields = {
            "nodes_treeids": trees[order],
            "nodes_nodeids": ids[order],
            "nodes_modes": np.where(is_split, "BRANCH_LT", "LEAF"),
            "nodes_featureids": op.feature[order] * is_split,
            "nodes_values": np.where(is_split, op.threshold[order], 0.0),
            "nodes_truenodeids": ids[op.left[order]] * is_split,
            "nodes_falsenodeids": ids[op.right[order]] * is_split,
            "nodes_missing_value_tracks_true": (op.missing_goes_left[order] & is_split).astype(int),
            "target_treeids": trees[leaves],
            "target_nodeids": ids[leaves],
            "target_ids": op.tree_outputs[trees[leaves]],
            "target_weights": op.leaf_value[leaves],
            "base_values": op.base * 1.0,
        }
        self.has_forest, lists = True, {name: values.tolist() for name, values in fields.items()}
        return self._add("TreeEnsembleRegressor", x, domain="ai.onnx.ml", n_targets=len(op.base), **lists)

    def _cast(self, x: str, kind: Any) -> str:
        return self._add("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))

    def _whole(self, numbers: Any) -> str:
        return self.constant(np.array(numbers), np.int64)

    def _add(self, kind: str, *inputs: str, **attributes: Any) -> str:
        return self._add_several(kind, list(inputs), 1, **attributes)[0]

    def _add_several(self, kind: str, inputs: list[str], outputs: int, **attributes: Any) -> list[str]:
        names = [self._name(kind.lower()) for _ in range(outputs)]
        self._nodes.append(helper.make_node(kind, inputs, names, names[0], **attributes))
        return names

    def _name(self, stem: str) -> str:
        return next(name for number in self._numbers if (name := f"{stem}_{number}") not in self._reserved)
