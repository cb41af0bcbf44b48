"""Writes a graph as a TFLite model of built-in operators."""

from dataclasses import dataclass
from typing import Any

import flatbuffers
import numpy as np
import tflite

from onbeat.compiler import ops
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, Shape
from onbeat.compiler.ops.narrow import NarrowLinear
from onbeat.compiler.passes.plain_forms import split_padding
from onbeat.compiler.passes.simplify import drop_neutral_arithmetic, merge_layout_steps

from . import spell_out
from .writer import Writer

_KINDS = {"sigmoid": "LOGISTIC", "subtract": "SUB", "multiply": "MUL", "divide": "DIV"}
_REDUCTIONS = {"add": "SUM", "multiply": "REDUCE_PROD", "minimum": "REDUCE_MIN", "maximum": "REDUCE_MAX"}
# The table of options of each operator that has one.
_OPTIONS = dict.fromkeys(_REDUCTIONS.values(), "Reducer") | {
    "CONV_2D": "Conv2D",
    "DEPTHWISE_CONV_2D": "DepthwiseConv2D",
    "MAX_POOL_2D": "Pool2D",
    "BATCH_MATMUL": "BatchMatMul",
}
_OPTIONS |= {kind.upper(): kind for kind in "Add Sub Mul Div Gather Concatenation Softmax Gelu".split()}
_OPTIONS |= {
    k.upper(): k.replace("_", "") for k in "Leaky_Relu Strided_Slice Arg_Max Fully_Connected".split()
}
_VALID = 1  # no padding


@dataclass
class _Tensor:
    shape: Shape
    kind: Any
    content: bytes = b""
    name: str = ""
    steps: Array | None = None  # of a quantised one: one for all, or one for each place along `axis`
    zero: int = 0
    axis: int = 0


def write_tflite(graph: Graph, inputs: list[str], outputs: list[str]) -> bytes:
    rules = [*spell_out.FOR_EVERY_RUNTIME, spell_out.functions_by_exp, spell_out.walk_forest, split_padding]
    graph = rewrite(rewrite(graph, [spell_out.unroll]), rules)
    graph = rewrite(graph, [merge_layout_steps, drop_neutral_arithmetic])
    writer = _TfliteWriter()
    starts = [
        writer.tensor(_Tensor(x.shape, np.float32, name=name))
        for x, name in zip(graph.inputs, inputs, strict=True)
    ]
    ends = []
    for node, result, name in zip(graph.outputs, writer.write(graph, starts), outputs, strict=True):
        is_taken = writer.tensors[result].name or writer.tensors[result].content
        ends.append(writer.reshape(result, node.shape) if is_taken else result)
        writer.tensors[ends[-1]].name = name
    return _serialize(writer, starts, ends)


class _TfliteWriter(Writer[int]):
    def __init__(self) -> None:
        self.tensors: list[_Tensor] = []
        self.operators: list[tuple[str, list[int], int, dict[str, Any]]] = []
        self._constants: dict[tuple[str, Shape, bytes], int] = {}

    def tensor(self, tensor: _Tensor) -> int:
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def constant(self, value: Array, kind: Any = np.float32) -> int:
        with np.errstate(over="ignore"):
            array = np.array(value, kind)
        if (key := (array.dtype.str, array.shape, array.tobytes())) not in self._constants:
            self._constants[key] = self.tensor(_Tensor(array.shape, kind, key[2]))
        return self._constants[key]

    def reshape(self, tensor: int, shape: Shape) -> int:
        return self._add("RESHAPE", shape, tensor, self._whole(shape))

    def transpose(self, tensor: int, axes: list[int], shape: Shape) -> int:
        return self._add("TRANSPOSE", shape, tensor, self._whole(axes))

    def operator(self, node: Node, inputs: list[int]) -> tuple[int, Shape]:
        return self._operator(node, inputs), node.shape

    def _operator(self, node: Node, inputs: list[int]) -> int:
        def add(name: str, *given: int, **options: Any) -> int:
            return self._add(name, node.shape, *given, **options)

        whole, x, before = self._whole, inputs[0], node.inputs[0].shape
        match node.op:
            case ops.Unary(ops.Activation("atan")):
                return add("ATAN2", x, self.constant(np.ones(node.shape)))
            case ops.Unary(ops.Activation(name, slope)):
                return add(
                    _KINDS.get(name, name.upper()), x, **{"Alpha": slope} if name == "leaky_relu" else {}
                )
            case ops.Binary("keep_if"):
                zero = self.constant(np.array(0))
                is_zero = self._add("EQUAL", node.inputs[1].shape, inputs[1], zero, kind=np.bool_)
                return add("SELECT_V2", is_zero, zero, x)
            case ops.Binary(function) if function.startswith(("less", "equal")):
                return add("CAST", add(function.upper(), *inputs, kind=np.bool_))
            case ops.Binary(function):
                return add(_KINDS.get(function, function.upper()), *inputs)
            case ops.Slice(axis, positions):
                ends = (
                    ((0,) * node.ndim, positions[0]),
                    (before, positions[-1] + 1),
                    ((1,) * node.ndim, positions.step),
                )
                return add("STRIDED_SLICE", x, *(whole(ops.with_axis(rest, axis, own)) for rest, own in ends))
            case ops.Gather(axis, positions):
                return add("GATHER", x, whole(positions), Axis=axis)
            case spell_out.Rows():
                return add("GATHER", x, self._add("CAST", node.inputs[1].shape, inputs[1], kind=np.int32))
            case ops.Pad(axis, first, last, value):
                widths = whole([(first, last) if i == axis else (0, 0) for i in range(node.ndim)])
                return (
                    add("PADV2", x, widths, self.constant(np.array([value])))
                    if value
                    else add("PAD", x, widths)
                )
            case ops.Concat(axis):
                return add("CONCATENATION", *inputs, Axis=axis)
            case ops.Softmax():
                return add("SOFTMAX", x, Beta=1.0)
            case ops.Product():
                return add("BATCH_MATMUL", *inputs)
            case ops.Reduce(axis, "argmax"):
                shape, integers = before[:axis] + before[axis + 1 :], tflite.TensorType.INT32
                places = self._add("ARG_MAX", shape, x, whole(axis), kind=np.int32, OutputType=integers)
                return self.reshape(self._add("CAST", shape, places), node.shape)
            case ops.Reduce(axis, function):
                return add(_REDUCTIONS[function], x, whole([axis]), KeepDims=True)
            case ops.Linear(windows=()) as op:
                return self._layer("FULLY_CONNECTED", node, op, x, (1, 0))
            case ops.Sliding((height, width)) as op:
                options = {"Padding": _VALID, "StrideH": height.stride, "StrideW": width.stride}
                if not isinstance(op, ops.Linear):
                    return add("MAX_POOL_2D", x, FilterHeight=height.size, FilterWidth=width.size, **options)
                options |= {"DilationHFactor": height.dilation, "DilationWFactor": width.dilation}
                if op.is_depthwise:
                    options["DepthMultiplier"] = op.width // op.groups
                    return self._layer("DEPTHWISE_CONV_2D", node, op, x, (2, 0, 1, 3), **options)
                return self._layer("CONV_2D", node, op, x, (3, 0, 1, 2), **options)
        raise AssertionError(f"no rule for {node}")

    def _layer(self, name: str, node: Node, op: ops.Linear, x: int, axes: Shape, **options: Any) -> int:
        if not isinstance(op, NarrowLinear) or not op.ranges:
            return self._add(name, node.shape, x, self._weights(op, axes), self.constant(op.bias), **options)
        (before, after), (bias, steps) = op.ranges, op.whole_bias
        given = self._add("QUANTIZE", node.inputs[0].shape, x, kind=np.int8)
        whole_bias = self.tensor(_Tensor(bias.shape, np.int32, bias.astype(np.int32).tobytes(), steps=steps))
        result = self._add(
            name, node.shape, given, self._bytes(op, axes), whole_bias, kind=np.int8, **options
        )
        for index, covered in ((given, before), (result, after)):
            assert covered
            self.tensors[index].steps, self.tensors[index].zero = np.array([covered.step]), covered.zero
        return self._add("DEQUANTIZE", node.shape, result)

    def _weights(self, op: ops.Linear, axes: Shape) -> int:
        weights = op.weights.transpose(axes)
        if not isinstance(op, NarrowLinear):
            return self.constant(weights)
        if op.steps is None or op.bits == 8:
            stored = self.constant(weights, np.float16) if op.steps is None else self._bytes(op, axes)
            return self._add("DEQUANTIZE", weights.shape, stored)
        # DEQUANTIZE has no step for each channel in 16 bits.
        whole = self.constant(op.whole_weights.transpose(axes), np.int16)
        steps = self.constant(op.steps.reshape(*[1] * (len(axes) - 1), -1).transpose(axes))
        return self._add("MUL", weights.shape, self._add("CAST", weights.shape, whole), steps)

    def _bytes(self, op: NarrowLinear, axes: Shape) -> int:
        whole = op.whole_weights.transpose(axes).astype(np.int8)
        return self.tensor(
            _Tensor(whole.shape, np.int8, whole.tobytes(), steps=op.steps, axis=axes.index(len(axes) - 1))
        )

    def _whole(self, numbers: Any) -> int:
        return self.constant(np.array(numbers), np.int32)

    def _add(self, name: str, shape: Shape, *inputs: int, kind: Any = np.float32, **options: Any) -> int:
        self.operators.append((name, list(inputs), self.tensor(_Tensor(shape, kind)), options))
        return self.operators[-1][2]


def _serialize(writer: _TfliteWriter, inputs: list[int], outputs: list[int]) -> bytes:
    builder = flatbuffers.Builder()

    def table(kind: str, **fields: Any) -> int:
        getattr(tflite, f"{kind}Start")(builder)
        for field, value in fields.items():
            getattr(tflite, f"{kind}Add{field}")(builder, value)
        return builder.EndObject()

    def numbers(values: Any) -> int:
        return builder.CreateNumpyVector(np.array(values, np.int32))

    def tables(offsets: list[int]) -> int:
        builder.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            builder.PrependUOffsetTRelative(offset)
        return builder.EndVector()

    buffers, tensors, operators = [table("Buffer")], [], []
    for index, tensor in enumerate(writer.tensors):
        if tensor.content:
            builder.Prep(16, len(tensor.content))  # the kernels read weights where they lie
            buffers.append(table("Buffer", Data=builder.CreateByteVector(tensor.content)))
        name, shape = builder.CreateString(tensor.name or f"value {index}"), numbers(tensor.shape)
        kind = getattr(tflite.TensorType, np.dtype(tensor.kind).name.upper())
        facts = {
            "Name": name,
            "Shape": shape,
            "Type": kind,
            "Buffer": (len(buffers) - 1) * bool(tensor.content),
        }
        if tensor.steps is not None:
            steps = builder.CreateNumpyVector(tensor.steps.astype(np.float32))
            zeros = builder.CreateNumpyVector(np.full(len(tensor.steps), tensor.zero, np.int64))
            scaling = {"Scale": steps, "ZeroPoint": zeros, "QuantizedDimension": tensor.axis}
            facts["Quantization"] = table("QuantizationParameters", **scaling)
        tensors.append(table("Tensor", **facts))
    kinds = list(dict.fromkeys(kind for kind, *_ in writer.operators))
    for kind, given, result, options in writer.operators:
        fields = {"OpcodeIndex": kinds.index(kind), "Inputs": numbers(given), "Outputs": numbers([result])}
        if kind in _OPTIONS:
            fields["BuiltinOptionsType"] = getattr(tflite.BuiltinOptions, f"{_OPTIONS[kind]}Options")
            fields["BuiltinOptions"] = table(f"{_OPTIONS[kind]}Options", **options)
        operators.append(table("Operator", **fields))
    codes = [getattr(tflite.BuiltinOperator, kind) for kind in kinds]
    codes = [table("OperatorCode", BuiltinCode=code, DeprecatedBuiltinCode=min(code, 127)) for code in codes]
    lists = {"Tensors": tables(tensors), "Operators": tables(operators)}
    graph = table("SubGraph", Inputs=numbers(inputs), Outputs=numbers(outputs), **lists)
    lists = {"OperatorCodes": tables(codes), "Subgraphs": tables([graph]), "Buffers": tables(buffers)}
    builder.Finish(table("Model", Version=3, Description=builder.CreateString("onbeat"), **lists), b"TFL3")
    return bytes(builder.Output())
