"""Reduced precision: which layers a graph has, the formats that each can take, and the graph in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Activation, Binary, Forest, Input, KernelMachine, Linear, Scan, Unary
from onbeat.compiler.passes import checked
from onbeat.compiler.passes.plain_forms import softmax_along_rows, spell_out_insert, split_padding

from .calibration import Calibration
from .cases import Cases
from .convert import Conversion
from .forests import narrow_forest
from .linear import weight_bits
from .machines import Ensemble, find_ensembles
from .scaled import HEADROOM


@dataclass(frozen=True)
class Choice:
    format: str
    bytes: int  # of the weights, points or leaves
    points: int = 0  # where a kernel machine keeps fewer


@dataclass(frozen=True)
class Layer:
    node: Node
    description: str
    full: Choice
    choices: list[Choice]  # the cheapest first


class Quantizer:
    def __init__(self, graph: Graph, cases: Cases, runtime: str) -> None:
        self._graph, self._runtime = checked(_prepared, graph), runtime
        self._calibration = Calibration(self._graph, cases)
        self._first_use = _first_uses(self._graph)
        for first in dict.fromkeys(self._first_use.values()):
            self._calibration.pool([first, *(node for node, own in self._first_use.items() if own is first)])
        parts = find_ensembles(self._graph)
        self._ensembles = {part.outputs[0]: self._ensemble(part) for part in parts}
        self._sources = {part.outputs[0]: part.inputs[0] for part in parts}

    def layers(self, formats: Sequence[str], tolerance: float = 0) -> list[Layer]:
        """Each with those of `formats` that suit it, or with its nearest to them.

        With a `tolerance`, a share of the range, kernel machines may keep fewer points.
        """
        layers = []
        for node in self._graph.nodes:
            op, description = node.op, node.op.describe()
            if ensemble := self._ensembles.get(node):
                members = ensemble.members
                description = f"{len(members)} × " * (len(members) > 1) + members[0].describe()
                full, choices = self._machine_choices(ensemble, tolerance)
            elif isinstance(op, Forest) and self._runtime == "c":
                count, sizes = int(op.is_leaf.sum()), sorted({weight_bits(name) for name in formats} - {32})
                full, choices = Choice("f32", 4 * count), [Choice(f"int{n}", count * n // 8) for n in sizes]
            elif isinstance(op, Linear | Scan) and node not in self._first_use:
                full = Choice("f32", 4 * op.weight_count)
                names = [name for name in formats if name != "f32"]
                if isinstance(op, Scan) and self._runtime != "c":  # their recurrent operators take no bytes
                    names = [name.removesuffix("x8") for name in names] * (self._runtime != "tensorrt")
                choices = [Choice(n, op.weight_count * weight_bits(n) // 8) for n in dict.fromkeys(names)]
            else:
                continue
            layers.append(
                Layer(node, description, full, choices + [full] * ("f32" in formats or not choices))
            )
        return layers

    def graph(self, choices: Mapping[Node, Choice], headroom: float = HEADROOM) -> Graph:
        """Layers without a choice stay as they are."""
        ready = {}
        for node, choice in choices.items():
            if choice.format != "f32" and isinstance(op := node.op, Forest):
                x = Node(Input(node.inputs[0].shape))
                narrow = Node(narrow_forest(op, weight_bits(choice.format)), x, name=node.name)
                ready[node] = node.inputs[0], Graph((x,), (narrow,))
            elif (choice.points or choice.format == "f16") and (ensemble := self._ensembles.get(node)):
                part = ensemble.on_points(choice.points) if choice.points else ensemble.rounded()
                ready[node] = self._sources[node], part
        formats = {node: "f32" for node in self._graph.nodes if isinstance(node.op, Linear | Scan | Forest)}
        formats |= dict.fromkeys(self._ensembles, "f32") | {n: c.format for n, c in choices.items()}
        formats |= {node: formats[first] for node, first in self._first_use.items()}

        def quantize(graph: Graph) -> Graph:
            return Conversion(graph, formats, self._calibration, self._runtime, ready, headroom).graph()

        return checked(quantize, self._graph)

    def _ensemble(self, part: Graph) -> Ensemble:
        x = Node(Input(part.inputs[0].shape))
        member = next(node for node in part.nodes[1:] if isinstance(node.op, KernelMachine))
        return Ensemble(Graph((x,), tuple(part.apply([x]))), self._calibration.samples(member))

    def _machine_choices(self, ensemble: Ensemble, tolerance: float) -> tuple[Choice, list[Choice]]:
        members, is_c = ensemble.members, self._runtime == "c"
        values, points = sum(m.weight_count for m in members), sum(len(m.points) for m in members)
        coordinates = sum(len(factor.columns) for factor in members[0].factors)
        width = 8 if members[0].wide else 4
        each = coordinates * (2 if is_c else 4) + 4 * members[0].weights.shape[1]
        counts = ensemble.point_counts(tolerance) if tolerance else []
        fewer = [Choice("f16" if is_c else "f32", n * each, n) for n in counts]
        rounded = [Choice("f16", width * values - (width - 2) * points * coordinates)] * is_c
        choices = sorted(rounded + fewer, key=lambda choice: choice.bytes)
        return Choice(f"f{8 * width}", width * values), [c for c in choices if c.bytes < width * values]


def _first_uses(graph: Graph) -> dict[Node, Node]:
    """For each layer whose weights an earlier one has, as in an unrolled loop."""
    seen, firsts = dict[object, Node](), {}
    for node in graph.nodes:
        if isinstance(op := node.op, Linear):
            firsts[node] = seen.setdefault((op.weights.shape, op.groups, op.weights.tobytes()), node)
    return {node: first for node, first in firsts.items() if node is not first}


def _prepared(graph: Graph) -> Graph:
    """With a node of its own for each value whose range an integer operator needs."""
    done: set[Scan] = set()

    def rule(node: Node, shared: set[Node]) -> Node | None:
        if isinstance(op := node.op, Scan) and op not in done:
            done.add(inner := replace(op, body=_prepared(op.body)))
            return Node(inner, *node.inputs)
        if isinstance(op, Linear | Binary) and op.activation.name not in ("identity", "relu"):
            return Node(Unary(op.activation), Node(replace(op, activation=Activation()), *node.inputs))
        return None

    return rewrite(graph, [rule, split_padding, softmax_along_rows, spell_out_insert])
