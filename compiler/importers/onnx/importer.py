"""Walks an ONNX graph. All that does not depend on the input's values is computed here, once."""

from collections import ChainMap
from collections.abc import MutableMapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import inliner, numpy_helper

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Model, Problems, Unknown

from . import forests, layers, loops, math, recurrent, shapes  # noqa: F401
from .call import OPERATORS, Call
from .kernels import KernelFinder
from .quantized import ROUNDING
from .safety import FoldingBudget, check_structure, load_external_data

OLDEST_OPSET, NEWEST_OPSET = 7, 29  # a later one may give an operator an option that would be ignored
_SHAPE_READERS = ("Shape", "Size")
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)
_WHOLE = (onnx.TensorProto.INT32, onnx.TensorProto.INT64, onnx.TensorProto.BOOL)


class UnknownConstant(Unknown):
    """Would be folded, so what reads only such values is not a problem of its own."""


def import_onnx(path: Path, content: bytes, options: ImportOptions) -> Model:
    proto = onnx.load_model_from_string(content)
    opsets = {
        "" if entry.domain == "ai.onnx" else entry.domain: entry.version for entry in proto.opset_import
    }
    if not proto.graph.output or not opsets:
        raise ValueError("it holds no whole graph")
    if not OLDEST_OPSET <= opsets.get("", OLDEST_OPSET) <= NEWEST_OPSET:
        raise UnsupportedError(
            f"{path} uses opset {opsets['']}.",
            f"Export it with an opset from {OLDEST_OPSET} to {NEWEST_OPSET}.",
        )
    if any(
        isinstance(x.name, bytes) for x in (*proto.graph.input, *proto.graph.output, *proto.graph.node)
    ) or any(isinstance(name, bytes) for node in proto.graph.node for name in node.output):
        raise ValueError("a name is not UTF-8 text")
    check_structure(proto)
    companions = load_external_data(proto, path)
    if proto.functions:
        proto = inliner.inline_local_functions(proto)

    weights = {tensor.name for tensor in proto.graph.initializer}
    declared = [value for value in proto.graph.input if value.name not in weights]
    if not declared:
        raise ValueError("it has no input")
    inputs = options.make_inputs({value.name: _declared_shape(value, path, options) for value in declared})
    problems = Problems(path, "operator")
    types = {value.name: value.type.tensor_type.elem_type for value in declared}
    given = {
        x.name: x
        if x.constant is None
        else x.constant.astype(onnx.helper.tensor_dtype_to_np_dtype(types[x.name]))
        for x in inputs
    }
    outputs = _Walker(opsets, problems, KernelFinder(), FoldingBudget()).run(proto.graph, given)
    problems.raise_if_any("Export the model without them. docs/supported.md lists what is supported.")

    other_floats = any(kind in _FLOATS[1:] for kind in types.values())
    names = tuple(value.name for value in proto.graph.output)
    return Model(
        "onnx",
        f"ONNX, opset {opsets.get('', '?')}, from {proto.producer_name or 'an unknown exporter'}",
        Graph(
            inputs, tuple(name_new_nodes(t.as_node(y), name) for y, name in zip(outputs, names, strict=True))
        ),
        names,
        notes=("The model is not in float32; onbeat computes its layers in float32.",)
        if other_floats
        else (),
        companions=companions,
        settings={"classes": classes} if (classes := _class_labels(proto.graph)) else {},
        takes_missing=_reads_missing_values(proto.graph),
        integer_inputs=tuple(name for name, kind in types.items() if kind in _WHOLE),
        rounds_inside=any(node.op_type in ROUNDING for node in proto.graph.node),
    )


def _class_labels(graph: onnx.GraphProto) -> list[str | int]:
    lists = (
        entry for node in graph.node for entry in node.attribute if entry.name.startswith("classlabels_")
    )
    return next(([*entry.ints, *map(bytes.decode, entry.strings)] for entry in lists), [])


def _reads_missing_values(graph: onnx.GraphProto) -> bool:
    """Whether all that the inputs reach first is a forest or an imputer, which give NaN a meaning."""
    raw, found = {value.name for value in graph.input} - {tensor.name for tensor in graph.initializer}, False
    for node in (node for node in graph.node if raw & set(node.input)):
        if node.op_type in (
            "Cast",
            "Identity",
            "Scaler",
            "Sub",
            "Div",
            "Mul",
            "Add",
            "Concat",
            "ArrayFeatureExtractor",
        ):
            raw |= set(node.output)
        elif not (found := node.op_type.startswith(("TreeEnsemble", "Imputer"))):
            return False
    return found


def _declared_shape(value: onnx.ValueInfoProto, path: Path, options: ImportOptions) -> list[int | None]:
    kind = value.type.tensor_type
    if kind.elem_type not in _FLOATS + _WHOLE:
        raise UnsupportedError(
            f"the input {value.name!r} of {path} is not a float or an integer.",
            "Export it with float inputs.",
        )
    if not kind.HasField("shape"):
        return [None] * len(options.shapes.get(value.name) or options.shapes.get("") or "??")
    return [dim.dim_value if dim.dim_value > 0 else None for dim in kind.shape.dim]


def _names_read(graph: onnx.GraphProto) -> set[str]:
    inner = (name for node in graph.node for name in (*node.input, *_names_read_inside(node)))
    return {*inner, *(value.name for value in graph.output)} - {""}


def _names_read_inside(node: onnx.NodeProto) -> set[str]:
    return {name for entry in node.attribute if entry.HasField("g") for name in _names_read(entry.g)}


class _Walker:
    def __init__(
        self, opsets: dict[str, int], problems: Problems, kernels: KernelFinder, budget: FoldingBudget
    ) -> None:
        self._budget = budget
        self._opsets = opsets
        self._problems = problems
        self._kernels = kernels

    def run(self, graph: onnx.GraphProto, outer: MutableMapping[str, Any]) -> list[Any]:
        values: MutableMapping[str, Any] = ChainMap({"": None}, outer)
        values.update({tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer})
        read = _names_read(graph)
        for node in graph.node:
            name = node.name or next(iter(node.output), "")
            results: list[Any] = [Unknown()] * len(node.output)
            with self._problems.importing(node.op_type, name):
                results = self._convert(node, name, values, [output in read for output in node.output])
            for output, result in zip(node.output, results, strict=False):
                if output:
                    values[output] = name_new_nodes(result, name) if isinstance(result, Node) else result
        return [values[output.name] for output in graph.output]

    def _convert(
        self, node: onnx.NodeProto, name: str, values: MutableMapping[str, Any], wanted: list[bool]
    ) -> list[Any]:
        inputs = [values[source] for source in node.input]
        standard = node.domain in ("", "ai.onnx")
        kind = node.op_type if standard else f"{node.domain}.{node.op_type}"
        attributes = {entry.name: onnx.helper.get_attribute_value(entry) for entry in node.attribute}
        known = not any(isinstance(value, Unknown) for value in inputs)
        varying = [x for x in inputs if isinstance(x, Node | Unknown) and not isinstance(x, UnknownConstant)]

        if kind == "If" and known and not varying:
            return self.run(attributes["then_branch" if inputs[0].all() else "else_branch"], values)
        folds = standard and not kind.startswith(("Random", "If", "Loop", "Scan", "Bernoulli", "Multinomial"))
        if kind == "DequantizeLinear" and known and not varying:  # onnx evaluates only its newest form
            call = Call(kind, inputs, attributes, 0, wanted, partial(self._run_inner, values), self._kernels)
            return [t.folded(OPERATORS[kind](call)).astype(np.float32)]  # type: ignore[arg-type]
        if folds and (not varying or kind in _SHAPE_READERS):
            return self._fold(node, inputs) if known else [UnknownConstant()] * len(node.output)
        if kind not in OPERATORS:
            self._problems.add(kind, name)
        elif known and not any(isinstance(values.get(x), Unknown) for x in _names_read_inside(node)):
            run = partial(self._run_inner, values)
            result = OPERATORS[kind](
                Call(kind, inputs, attributes, self._opsets.get("", 0), wanted, run, self._kernels)
            )
            results = result if isinstance(result, list) else [self._kernels.follow(kind, inputs, result)]
            if any(wanted[len(results) :]):
                raise UnsupportedError("extra outputs")
            return results
        return [Unknown()] * len(node.output)

    def _run_inner(
        self, outer: MutableMapping[str, Any], graph: onnx.GraphProto, inputs: list[Any]
    ) -> list[Any]:
        problems = Problems(Path(), "operator")
        given = {value.name: x for value, x in zip(graph.input, inputs, strict=True)}
        try:
            results = _Walker(self._opsets, problems, self._kernels, self._budget).run(
                graph, ChainMap(given, outer)
            )
        except InputError as error:
            raise ValueError(error.cause.removeprefix(".: ").rstrip(".")) from error
        if problems.kinds:
            raise UnsupportedError(f"an inner {', '.join(problems.kinds)}")
        return results

    def _fold(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        from onnx.reference import ReferenceEvaluator

        feeds = {
            name: np.broadcast_to(np.float32(0), value.shape) if isinstance(value, Node) else value
            for name, value in zip(node.input, inputs, strict=True)
            if name
        }
        self._budget.spend(node, feeds, self._opsets)
        # A bare node would be evaluated by the newest opset's rules.
        starts, ends = ([onnx.ValueInfoProto(name=n) for n in names if n] for names in (feeds, node.output))
        graph = onnx.helper.make_graph([node], "fold", starts, ends)
        try:
            with np.errstate(all="ignore"):
                results = ReferenceEvaluator(graph, opsets=self._opsets).run(None, feeds)
        except NotImplementedError:
            raise UnsupportedError("constants that cannot be folded") from None
        return [np.asarray(result) for result in results]
