"""The simplified model as a file for ONNX Runtime, TensorRT or LiteRT."""

from dataclasses import dataclass
from functools import reduce
from importlib.metadata import version

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.interface import FLAGS
from onbeat.compiler.ops import Carry, Forest, History, Input, KernelMachine, Op, Raise, Scan, Stored, Tick
from onbeat.compiler.program import Program
from onbeat.profiles import Profile, builtin_profiles
from onbeat.targets.glue import identifier
from onbeat.targets.manifest import Runtime, State, Tensor, Tensors

DEFAULT_OPSET = 17


@dataclass(frozen=True)
class JetPack:
    tensorrt: str
    opset: int


JETPACKS = {"4.6": JetPack("8.2", 13), "5.1": JetPack("8.5", 17), "6.2": JetPack("10.3", 20)}


def export(program: Program, profile: Profile, runtime: Runtime) -> tuple[dict[str, bytes], str, Tensors]:
    """The model's file, what wrote it, and the names of its tensors."""
    _check(program, profile, runtime)
    graph, states = _with_state_outside(program.graph)
    flags = ["flags"] * (len(graph.outputs) > len(program.interface.outputs) + len(states))
    taken = {name for state in states for name in (state.input, state.output)} | set(flags)

    def tensor(name: str, node: Node) -> Tensor:
        name = identifier(name)
        while name in taken:
            name += "_"
        taken.add(name)
        return Tensor(name, node.shape)

    inputs = tuple(map(tensor, (port.name for port in program.interface.inputs), graph.inputs))
    outputs = tuple(map(tensor, (port.name for port in program.interface.outputs), graph.outputs))
    names = (
        [x.name for x in inputs] + [s.input for s in states],
        [y.name for y in outputs] + [s.output for s in states] + flags,
    )
    tensors = Tensors(inputs, outputs, states, *flags)
    if runtime == "tflite":
        from .tflite_writer import write_tflite

        return {f"{program.name}.tflite": write_tflite(graph, *names)}, f"tflite {version('tflite')}", tensors
    from .onnx_writer import write_onnx

    opset = JETPACKS[profile.jetpack].opset if profile.jetpack else DEFAULT_OPSET
    model = write_onnx(graph, *names, program.name, opset, runtime == "tensorrt")
    return {f"{program.name}.onnx": model}, f"onnx {version('onnx')}, opset {opset}", tensors


def _check(program: Program, profile: Profile, runtime: Runtime) -> None:
    if runtime == "tensorrt" and not profile.jetpack:
        jetsons = [name for name, known in builtin_profiles().items() if known.jetpack]
        raise InputError(f"{profile.name} has no TensorRT.", f"Give --target {', '.join(jetsons)}.")
    title = {"tensorrt": "TensorRT", "tflite": "LiteRT", "onnx": "ONNX Runtime"}[runtime]
    ops, lacking = [node.op for node in program.graph.nodes], ""
    for op in ops:
        ops += [node.op for node in op.body.nodes] if isinstance(op, Scan) else []
        if isinstance(op, Forest) and runtime == "tensorrt":
            lacking = "has no operator for a forest"
        elif isinstance(op, KernelMachine) and op.wide and runtime != "onnx":
            lacking = "has no float64, which this kernel machine needs as its weights cancel"
        elif isinstance(op, Stored) and op.setting:
            lacking = "has no place for a settable scaler"
    if lacking:
        raise UnsupportedError(
            f"{title} {lacking}.", f"Leave out --runtime: the CPU bundle for {profile.name} runs this model."
        )


def _with_state_outside(graph: Graph) -> tuple[Graph, tuple[State, ...]]:
    """Each state becomes one more input and one more output. A ring buffer becomes a shift register.

    A runtime has no branches. So each step computes all, and a state keeps its value unless its level is due.
    """
    due: list[Node] = []  # for each level but the first
    raised: dict[str, Node] = {}
    carried: dict[Op, tuple[Node, Carry]] = {}

    def if_due(level: int, new: t.Value, old: t.Value) -> Node:
        return t.where(due[level - 1], new, old) if level else t.as_node(new)

    copies: dict[Node, Node] = {}
    histories: list[tuple[Node, Node]] = []
    stored: dict[Stored, Node] = {}
    for node in graph.nodes:
        inputs = [copies[source] for source in node.inputs]
        if isinstance(op := node.op, History):
            result = t.expand_dims(inputs[0], [0])
            if op.slots > 1:
                earlier = Node(Input((op.slots - 1, *inputs[0].shape)), name=node.name)
                whole = t.concat([earlier, result], 0)
                later = if_due(op.level, t.take(whole, 0, range(1, op.slots)), earlier)
                histories.append((earlier, name_new_nodes(later, node.name)))
                result = t.take(whole, 0, range(0, op.count * op.spacing, op.spacing))
            copies[node] = name_new_nodes(result, node.name)
        elif isinstance(op, Stored):
            copies[node] = stored.setdefault(op, Node(Input(node.shape), name=node.name))
        elif isinstance(op, Carry):
            carried[op.target] = inputs[0], op
        elif isinstance(op, Tick):
            due.append(if_due(op.level, t.reshape(inputs[0], [1]), 0))
        elif isinstance(op, Raise):
            is_raised = if_due(op.level, t.reshape(inputs[0], [1]), 0)
            raised[op.flag] = t.binary("maximum", raised.get(op.flag, is_raised), is_raised)
        else:
            copies[node] = node.reading(inputs)
    pairs = histories + [(x, if_due(carried[op][1].level, carried[op][0], x)) for op, x in stored.items()]
    kinds = [True] * len(histories) + [carried[op][1].clears_itself for op in stored]
    raised |= {"HELD": t.logical_not(due[-1])} if due else {}
    parts = [t.multiply(is_raised, FLAGS[flag]) for flag, is_raised in raised.items()]
    flags = [reduce(t.add, parts)] if parts else []
    states = [
        State(f"state_{i}", f"next_state_{i}", x.shape, is_history)
        for i, ((x, _), is_history) in enumerate(zip(pairs, kinds, strict=True))
    ]
    results = [copies[node] for node in graph.results]
    outputs = (name_new_nodes(y, "state") for y in (*results, *(y for _, y in pairs), *flags))
    return Graph((*graph.inputs, *(x for x, _ in pairs)), tuple(outputs)), tuple(states)
