"""Walks a TFLite model, float or quantised. All that does not depend on the input is computed here."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler import layers, loops
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Model, Problems, Unknown
from onbeat.compiler.interface import Quantization
from onbeat.compiler.ops import Carry, Stored

from .file import Operator, Subgraph, Tensor, read_subgraphs
from .operators import OPERATORS, constant, fused_activation
from .rounding import on_grid

MAX_TRIPS = 512
WITH_STATE = (
    "ASSIGN_VARIABLE",
    "CALL_ONCE",
    "READ_VARIABLE",
    "UNIDIRECTIONAL_SEQUENCE_LSTM",
    "VAR_HANDLE",
    "WHILE",
)
# These keep their input's grid, so rounding again would only cost time.
_MOVE = "EXPAND_DIMS MAX_POOL_2D PAD RESHAPE SLICE SPLIT SQUEEZE STRIDED_SLICE TRANSPOSE UNPACK".split()


def import_tflite(path: Path, content: bytes, options: ImportOptions) -> Model:
    subgraphs = read_subgraphs(content)
    main, problems = subgraphs[0], Problems(path, "operator")
    # An open axis keeps the size that the file was saved with, unless that is the placeholder 1.
    declared = {
        x.name: [size if size > 1 else free for size, free in zip(x.shape, x.signature, strict=True)]
        for x in main.inputs
    }
    inputs = options.make_inputs(
        declared | {x.name: list(x.signature) for x in main.inputs if x.name in options.shapes}
    )
    walker = _Walker(subgraphs, problems)
    results = walker.run(
        main, [on_grid(x, tensor, watched=True) for x, tensor in zip(inputs, main.inputs, strict=True)]
    )
    problems.raise_if_any(
        "Convert the model without them, or give its Keras file. docs/supported.md has the list."
    )

    names = tuple(y.name for y in main.outputs)
    outputs = [name_new_nodes(t.as_node(y), name) for y, name in zip(results, names, strict=True)]
    quantized = {
        x.name: Quantization(float(x.steps[0]), x.zero_point)
        for x in main.inputs + main.outputs
        if len(x.steps)
    }
    for op in main.operators:
        if (
            op.kind == "DEQUANTIZE"
            and op.outputs[0] in main.outputs
            and op.inputs[0]
            and len(op.inputs[0].steps)
        ):
            quantized[op.outputs[0].name] = Quantization(float(op.inputs[0].steps[0]))
    rounds = any(x and len(x.steps) for graph in subgraphs for op in graph.operators for x in op.inputs)
    notes = ["The model is quantised. onbeat computes it in float32, and rounds where LiteRT does."] * rounds
    return Model(
        "tflite",
        "TFLite, quantised" if rounds else "TFLite",
        Graph(inputs, (*outputs, *(name_new_nodes(carry, "state") for carry in walker.carries()))),
        names,
        notes=(*notes, *dict.fromkeys(walker.notes)),
        settings={"shapes": {x.name: list(x.shape) for x in inputs}},
        quantized=quantized,
        rounds_inside=rounds,
        integer_inputs=tuple(x.name for x in main.inputs if "float" not in x.type and not len(x.steps)),
    )


def _at_the_ports(graph: Subgraph) -> set[Operator]:
    """The operators that round a float input, or a result that has no bounds of its own."""
    results: set[Tensor | None] = set(graph.outputs)
    found = {op for op in graph.operators if op.kind == "QUANTIZE" and op.inputs[0] in graph.inputs}
    for op in reversed(graph.operators):
        if not results.isdisjoint(op.outputs) and op.kind in ("DEQUANTIZE", *_MOVE):
            results |= set(op.inputs)
        elif not results.isdisjoint(op.outputs) and op.kind not in (
            "L2_NORMALIZATION",
            "LOGISTIC",
            "SOFTMAX",
            "TANH",
        ):
            found.add(op)
    return found


class _Walker:
    def __init__(self, subgraphs: list[Subgraph], problems: Problems) -> None:
        self._subgraphs, self._problems = subgraphs, problems
        self._variables: dict[object, Any] = {}
        self._stored: dict[object, tuple[Stored, Any]] = {}  # a variable's state, and what it starts from
        self._watched = _at_the_ports(subgraphs[0])
        self.notes: list[str] = []

    def carries(self) -> list[Node]:
        return [
            Node(Carry(op), t.subtract(self._variables[key], first))
            for key, (op, first) in self._stored.items()
        ]

    def run(self, graph: Subgraph, inputs: list[Any]) -> list[Any]:
        values: dict[Tensor | None, Any] = dict(zip(graph.inputs, inputs, strict=True))
        for op in graph.operators:
            given = [values.get(x, x and x.value) for x in op.inputs]
            name = op.outputs[0].name[-60:] if op.outputs else op.kind
            results: list[Any] = [Unknown()] * len(op.outputs)
            if op.kind not in OPERATORS and op.kind not in WITH_STATE:
                self._problems.add(op.kind, name)
            elif not any(isinstance(value, Unknown) for value in given):
                with self._problems.importing(op.kind, name):
                    results = (
                        self._control(op, given)
                        if op.kind in WITH_STATE
                        else _convert(op, given, op in self._watched)
                    )
            for tensor, y in zip(op.outputs, results, strict=True):
                values[tensor] = name_new_nodes(y, name) if isinstance(y, Node) else y
        return [values.get(y, y.value) for y in graph.outputs]

    def _control(self, op: Operator, given: list[Any]) -> list[Any]:
        match op.kind:
            case "VAR_HANDLE":
                return [(op.option("Container"), op.option("SharedName"))]
            case "CALL_ONCE":
                self.run(self._subgraphs[op.option("InitSubgraphIndex")], [])
                for key, first in self._variables.items():
                    self._keep(key, first)
                return []
            case "ASSIGN_VARIABLE":
                self._variables[given[0]] = given[1]
                return []
            case "READ_VARIABLE":
                if given[0] not in self._variables:
                    self._keep(given[0], np.zeros(op.outputs[0].shape))
                return [self._variables[given[0]]]
            case "WHILE":
                return self._unrolled(op, given)
        return [self._lstm(op, given)]

    def _keep(self, key: object, first: Any) -> None:
        """The state starts from zero, so it holds the distance from the first value."""
        self._stored[key] = (op := Stored(np.zeros(first.shape))), first
        self._variables[key] = t.add(Node(op), first)

    def _unrolled(self, op: Operator, values: list[Any]) -> list[Any]:
        condition, body = (self._subgraphs[op.option(f"{part}SubgraphIndex")] for part in ("Cond", "Body"))
        for _ in range(MAX_TRIPS + 1):
            (goes_on,) = self.run(condition, values)
            if isinstance(goes_on, Node):
                raise UnsupportedError("a trip count that depends on the input")
            if any(isinstance(value, Unknown) for value in (goes_on, *values)):
                return [Unknown()] * len(values)
            if not goes_on.all():
                return values
            values = self.run(body, values)
        raise UnsupportedError(f"more than {MAX_TRIPS} trips")

    def _lstm(self, op: Operator, given: list[Any]) -> Node:
        if given[1] is None or any(value is not None for value in given[16:18] + given[20:]):
            raise UnsupportedError("coupled gates, a projection or layer normalisation")
        x = t.move_axis(given[0], 1, 0) if op.option("TimeMajor") else given[0]
        kernel, recurrent, bias = (
            np.concatenate([constant(given[first + gate]) for gate in (0, 1, 3, 2)]).T for first in (1, 5, 12)
        )
        peepholes = None if given[9] is None else np.concatenate(given[9:12])
        hidden, memory, clip = op.inputs[18], op.inputs[19], op.option("CellClip") or np.inf
        assert hidden and memory
        # An integer gate's input has three bits ahead of the point.
        reach = 8 if len(memory.steps) else np.inf

        def limited(function: loops.Function, z: Node) -> Node:
            return function(t.unary("clip", z, -reach, reach) if reach < np.inf else z)

        def keep_memory(c: Node) -> Node:
            return on_grid(t.unary("clip", c, -clip, clip) if clip < np.inf else c, memory)

        gate, squash = partial(limited, layers.FUNCTIONS["sigmoid"]), fused_activation(op)
        keep = partial(on_grid, tensor=hidden), keep_memory
        cell = loops.lstm_cell(kernel, recurrent, bias, gate, squash, squash, peepholes, keep=keep)
        zeros = np.zeros((x.shape[0], len(recurrent)))
        if x.shape[1] > 1:
            self.notes.append(
                "The LSTM starts each window from zero, as LiteRT does after reset_all_variables()."
            )
            y = loops.recur(cell, x, [t.as_node(zeros)] * 2)[-1]
        else:
            self.notes.append(
                "The LSTM takes one time step, and carries its state from each step to the next."
            )
            for state in (hidden, memory):
                self._keep(state, zeros)
            self._variables[hidden], self._variables[memory], y = loops.recur(
                cell, x, [self._variables[hidden], self._variables[memory]]
            )
        return t.move_axis(y, 0, 1) if op.option("TimeMajor") else y


def _convert(op: Operator, given: list[Any], watched: bool) -> list[Any]:
    if any(x and value is None for x, value in zip(op.inputs, given, strict=True)):
        raise UnsupportedError("weights that are sparse, of four bits or missing")
    converted, results = OPERATORS[op.kind](op, *given), []
    for tensor, y in zip(op.outputs, converted if isinstance(converted, list) else [converted], strict=True):
        if isinstance(y, Node):
            y = fused_activation(op)(y)
            y = y if op.kind in _MOVE else on_grid(y, tensor, op, watched)
            y = y if any(isinstance(value, Node) for value in given) else t.folded(y)
        results.append(
            y if isinstance(y, Node) or len(tensor.steps) or "float" in tensor.type else y.astype(tensor.type)
        )
    return results
