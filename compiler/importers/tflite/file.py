"""Reads a .tflite file into plain records."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tflite

from onbeat.compiler.ops import Array, Shape


def _names(enumeration: type) -> dict[int, str]:
    return {value: name for name, value in vars(enumeration).items() if name[0] != "_"}


_TYPES, _OPERATORS, _OPTIONS = map(_names, (tflite.TensorType, tflite.BuiltinOperator, tflite.BuiltinOptions))


@dataclass(frozen=True, eq=False)
class Tensor:
    """`steps` is empty unless it is quantised, and has one value or one for each channel."""

    name: str
    shape: Shape
    signature: tuple[int | None, ...]
    type: str
    value: Array | None  # of a constant, in real units
    steps: Array
    zero_point: int


@dataclass(frozen=True, eq=False)
class Operator:
    kind: str
    inputs: list[Tensor | None]
    outputs: list[Tensor]
    options: Any

    def option(self, name: str, default: Any = 0) -> Any:
        return getattr(self.options, name)() if hasattr(self.options, name) else default


@dataclass(frozen=True)
class Subgraph:
    inputs: list[Tensor]
    outputs: list[Tensor]
    operators: list[Operator]


def read_subgraphs(content: bytes) -> list[Subgraph]:
    if content[4:8] != b"TFL3":
        raise ValueError("it lacks the mark of that format")
    model = tflite.Model.GetRootAs(content)
    return [_subgraph(content, model, graph) for graph in _items(model, "Subgraphs")]


def _items(table: Any, name: str) -> list[Any]:
    if (count := getattr(table, f"{name}Length")()) > 2**20:
        raise ValueError("a list is too long")
    return [getattr(table, name)(i) for i in range(count)]


def _subgraph(content: bytes, model: Any, graph: Any) -> Subgraph:
    tensors = [_tensor(content, model, tensor) for tensor in _items(graph, "Tensors")]
    operators = []
    for operator in _items(graph, "Operators"):
        code, options = model.OperatorCodes(operator.OpcodeIndex()), None
        number = max(code.BuiltinCode(), code.DeprecatedBuiltinCode())
        kind = (code.CustomCode() or b"").decode() or _OPERATORS.get(number, f"operator {number}")
        if (table := operator.BuiltinOptions()) and operator.BuiltinOptionsType() in _OPTIONS:
            (options := getattr(tflite, _OPTIONS[operator.BuiltinOptionsType()])()).Init(
                table.Bytes, table.Pos
            )
        inputs = [tensors[i] if i >= 0 else None for i in _items(operator, "Inputs")]
        operators.append(Operator(kind, inputs, [tensors[i] for i in _items(operator, "Outputs")], options))
    starts, ends = ([tensors[i] for i in _items(graph, side)] for side in ("Inputs", "Outputs"))
    return Subgraph(starts, ends, operators)


def _tensor(content: bytes, model: Any, tensor: Any) -> Tensor:
    shape, kind = tuple(_items(tensor, "Shape")), _TYPES.get(tensor.Type(), "unknown").lower()
    signature = tuple(None if size < 0 else size for size in _items(tensor, "ShapeSignature") or shape)
    quantization = tensor.Quantization() if "int" in kind else None
    steps, zeros = (
        np.array(_items(quantization, name) if quantization else []) for name in ("Scale", "ZeroPoint")
    )
    buffer, value = model.Buffers(tensor.Buffer()), None
    data = (
        buffer.DataAsNumpy().tobytes() if buffer.DataLength() else content[buffer.Offset() :][: buffer.Size()]
    )
    if (
        (data or 0 in shape)
        and not tensor.IsVariable()
        and not tensor.Sparsity()
        and kind not in ("string", "int4")
    ):
        value = np.frombuffer(data, kind).reshape(shape)
        if len(steps):
            axis = min(quantization.QuantizedDimension(), len(shape) - 1)  # type: ignore[union-attr]
            along = (-1, *[1] * (len(shape) - 1 - axis)) if len(steps) > 1 else ()
            value = (value - (zeros if len(zeros) else np.zeros(len(steps))).reshape(along)) * steps.reshape(
                along
            )
    name = (tensor.Name() or b"tensor").decode()
    return Tensor(name, shape, signature, kind, value, steps, int(zeros[0]) if len(zeros) else 0)
