"""Keeps an ONNX file from reading outside its folder, and from growing without bound as it is read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from math import prod
from pathlib import Path

import numpy as np
import onnx
from onnx import external_data_helper, helper, numpy_helper

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import (
    MAX_MODEL_BYTES,
    MAX_WEIGHTS,
    LimitError,
    check_nesting,
    check_nodes,
    leaves_folder,
)
from onbeat.compiler.ops import Array

# The size of their result is in the values of an input, or in an attribute.
_GROWING = frozenset(
    "AffineGrid BlackmanWindow CenterCropPad Col2Im ConstantOfShape ConvTranspose DFT Expand HammingWindow "
    "HannWindow MaxUnpool MelWeightMatrix OneHot Pad Range Resize Tile Upsample".split()
)


def check_structure(proto: onnx.ModelProto) -> None:
    """Counts the nodes as they will be once each function is inlined."""
    functions = {(own.domain, own.name, own.overload): own for own in proto.functions}

    @cache
    def in_function(key: tuple[str, str, str], depth: int) -> int:
        return count(functions[key].node, depth) if key in functions else 1

    def count(nodes: Sequence[onnx.NodeProto], depth: int) -> int:
        check_nesting(depth)
        inner = (count(graph.node, depth + 1) for node in nodes for graph in _graphs(node))
        return sum(
            in_function((node.domain, node.op_type, node.overload), depth + 1) for node in nodes
        ) + sum(inner)

    check_nodes(count(proto.graph.node, 0))


def _graphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for entry in node.attribute:
        yield from [entry.g] if entry.HasField("g") else entry.graphs


def _tensors(nodes: Sequence[onnx.NodeProto]) -> Iterator[onnx.TensorProto]:
    for node in nodes:
        yield from (tensor for entry in node.attribute for tensor in (entry.t, *entry.tensors))
        for graph in _graphs(node):
            yield from (*graph.initializer, *_tensors(graph.node))


def load_external_data(proto: onnx.ModelProto, path: Path) -> tuple[Path, ...]:
    """Returns the files that it came from."""
    nodes = [*proto.graph.node, *(node for function in proto.functions for node in function.node)]
    tensors = filter(external_data_helper.uses_external_data, (*proto.graph.initializer, *_tensors(nodes)))
    parts, total = [external_data_helper.ExternalDataInfo(tensor) for tensor in tensors], 0
    for part in parts:
        file = path.parent / part.location
        if leaves_folder(part.location) or not file.resolve().is_relative_to(path.parent.resolve()):
            raise InputError(
                f"{path} keeps weights in {part.location}, which is outside its folder.",
                "Export it again with its data beside it.",
            )
        if not file.is_file():
            raise InputError(
                f"{path} keeps its weights in {part.location}, which is missing.", "Copy it beside the model."
            )
        if (total := total + (part.length or file.stat().st_size)) > MAX_MODEL_BYTES:
            raise LimitError(f"its weights take more than {MAX_MODEL_BYTES:,} B")
    external_data_helper.load_external_data_for_model(proto, str(path.parent))
    return tuple(path.parent / name for name in sorted({part.location for part in parts}))


class FoldingBudget:
    """A few bytes can ask for a constant of any size, so its size is inferred before it is computed."""

    def __init__(self) -> None:
        self._left = 8 * MAX_WEIGHTS

    def spend(self, node: onnx.NodeProto, inputs: Mapping[str, Array], opsets: Mapping[str, int]) -> None:
        if node.op_type in ("Shape", "Size"):
            return
        sizes = [np.size(inputs[name]) for name in node.input if name]
        size = max(sum(sizes), prod(sizes))
        if node.op_type in _GROWING or size > MAX_WEIGHTS:
            size = _inferred_size(node, inputs, opsets) or sum(sizes)
            self._left -= size
            if size > MAX_WEIGHTS or self._left < 0:
                raise LimitError(
                    f"its {node.op_type} gives a constant of {size:,} values, which is too large"
                )


def _inferred_size(node: onnx.NodeProto, inputs: Mapping[str, Array], opsets: Mapping[str, int]) -> int:
    arrays = {name: np.asarray(value) for name, value in inputs.items()}
    declared = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
        for name, x in arrays.items()
    ]
    known = [numpy_helper.from_array(x, name) for name, x in arrays.items() if x.size <= 64]
    graph = helper.make_graph([node], "size", declared, [], known)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid(*entry) for entry in opsets.items()])
    with suppress(onnx.shape_inference.InferenceError):
        results = onnx.shape_inference.infer_shapes(model).graph.value_info
        return sum(prod(abs(dim.dim_value) for dim in y.type.tensor_type.shape.dim) for y in results)
    return 0
