"""Keeps an ONNX file from reading outside its folder, and from growing without bound as it is read."""

from collections.abc import Iterator, Mapping, Sequence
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

SHAPE_READERS = ("Shape", "Size")  # they read no value of their input
# The size of their result is in the values of an input, or in an attribute.
_GROWING = frozenset(
    "AffineGrid BlackmanWindow CenterCropPad Col2Im ConstantOfShape ConvTranspose DFT Expand HammingWindow "
    "HannWindow MaxUnpool MelWeightMatrix OneHot Pad Range Resize Tile Upsample".split()
)
_MOST_FOLDED_VALUES = 8 * MAX_WEIGHTS
_MOST_VALUES_OF_A_SHAPE = 64  # a larger input cannot be the list of a result's sizes


def check_structure(proto: onnx.ModelProto) -> None:
    """Check the depth and the count of the nodes, as they will be once each function is inlined."""
    functions = {
        (function.domain, function.name, function.overload): function for function in proto.functions
    }

    @cache
    def count_inlined(domain: str, name: str, overload: str, depth: int) -> int:
        function = functions.get((domain, name, overload))
        return 1 if function is None else count(function.node, depth)

    def count(nodes: Sequence[onnx.NodeProto], depth: int) -> int:
        check_nesting(depth)
        total = 0
        for node in nodes:
            total += count_inlined(node.domain, node.op_type, node.overload, depth + 1)
            total += sum(count(graph.node, depth + 1) for graph in _graphs(node))
        return total

    check_nodes(count(proto.graph.node, 0))


def load_external_data(proto: onnx.ModelProto, path: Path) -> tuple[Path, ...]:
    """Load the weights that lie in files beside the model, and return those files."""
    tensors = [*proto.graph.initializer, *_tensors(proto.graph.node)]
    for function in proto.functions:
        tensors += _tensors(function.node)
    external = filter(external_data_helper.uses_external_data, tensors)
    parts = [external_data_helper.ExternalDataInfo(tensor) for tensor in external]
    total_bytes = 0
    for part in parts:
        file = _file_beside(path, part.location)
        total_bytes += part.length or file.stat().st_size
        if total_bytes > MAX_MODEL_BYTES:
            raise LimitError(f"its weights take more than {MAX_MODEL_BYTES:,} B")
    external_data_helper.load_external_data_for_model(proto, str(path.parent))
    return tuple(path.parent / name for name in sorted({part.location for part in parts}))


def _file_beside(model: Path, location: str) -> Path:
    file = model.parent / location
    if leaves_folder(location) or not file.resolve().is_relative_to(model.parent.resolve()):
        raise InputError(
            f"{model} keeps weights in {location}, which is outside its folder.",
            "Export it again with its data beside it.",
        )
    if not file.is_file():
        raise InputError(
            f"{model} keeps its weights in {location}, which is missing.", "Copy it beside the model."
        )
    return file


def _graphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    """The graphs among the node's attributes."""
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        else:
            yield from attribute.graphs


def _tensors(nodes: Sequence[onnx.NodeProto]) -> Iterator[onnx.TensorProto]:
    """The tensors among the nodes' attributes, and in the graphs there."""
    for node in nodes:
        for attribute in node.attribute:
            yield attribute.t
            yield from attribute.tensors
        for graph in _graphs(node):
            yield from graph.initializer
            yield from _tensors(graph.node)


class FoldingBudget:
    """A few bytes can ask for a constant of any size, so its size is inferred before it is computed."""

    def __init__(self) -> None:
        self._values_left = _MOST_FOLDED_VALUES

    def spend(self, node: onnx.NodeProto, inputs: Mapping[str, Array], opsets: Mapping[str, int]) -> None:
        """Refuse the node if its result would be too large, alone or with those before it."""
        if node.op_type in SHAPE_READERS:
            return
        sizes = [np.size(inputs[name]) for name in node.input if name]
        # Concatenating or broadcasting the inputs gives no more than this.
        if node.op_type not in _GROWING and max(sum(sizes), prod(sizes)) <= MAX_WEIGHTS:
            return
        size = _inferred_size(node, inputs, opsets) or sum(sizes)
        self._values_left -= size
        if size > MAX_WEIGHTS or self._values_left < 0:
            raise LimitError(f"its {node.op_type} gives a constant of {size:,} values, which is too large")


def _inferred_size(node: onnx.NodeProto, inputs: Mapping[str, Array], opsets: Mapping[str, int]) -> int:
    """The count of values in the node's results, or 0 if onnx cannot tell."""
    declared = []
    known = []
    for name, value in inputs.items():
        x = np.asarray(value)
        declared.append(
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
        )
        if x.size <= _MOST_VALUES_OF_A_SHAPE:
            known.append(numpy_helper.from_array(x, name))
    graph = helper.make_graph([node], "size", declared, [], known)
    opset_ids = [helper.make_opsetid(domain, version) for domain, version in opsets.items()]
    model = helper.make_model(graph, opset_imports=opset_ids)
    try:
        results = onnx.shape_inference.infer_shapes(model).graph.value_info
    except onnx.shape_inference.InferenceError:
        return 0
    total = 0
    for result in results:
        total += prod(abs(axis.dim_value) for axis in result.type.tensor_type.shape.dim)
    return total
