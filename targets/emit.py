"""Emits a program as one C file and its header."""

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from importlib.resources import files
from math import prod
from string import Template
from typing import Any

import numpy as np

from ..compiler import ops
from ..compiler.graph import Graph, Node
from ..compiler.interface import Interface, Port
from ..compiler.ops import integer, narrow, parts, signal
from ..compiler.program import Program, Ranges
from ..profiles import Profile
from . import emit_integer, emit_signal, emit_simple
from .code import Code, Pointer, comment_text, end_of, typed
from .emit_attention import emit_attention, emit_product, emit_softmax
from .emit_forest import emit_forest
from .emit_integer_linear import emit_integer_linear
from .emit_machine import emit_machine
from .emit_scan import emit_scan
from .emit_sliding import emit_linear, emit_pool
from .emit_spread import emit_in_rows, emit_spread
from .emit_winograd import Winograd, emit_winograd
from .lower import lower
from .pieces import InRows
from .settings import declare_settings, settings_text

STATE_ALIGNMENT = 64
FIRMWARE_RAM_BYTES = (
    128 * 1024
)  # left for code and for the user's own firmware, where all of it runs from RAM

EMITTERS: dict[type[ops.Op], Callable[[Code, Node, Any], None]] = {
    ops.Attention: emit_attention,
    ops.Binary: emit_simple.emit_binary,
    ops.Carry: emit_simple.emit_copy,
    ops.Concat: emit_simple.emit_concat,
    ops.Forest: emit_forest,
    ops.Gather: emit_simple.emit_gather,
    ops.History: emit_simple.emit_history,
    ops.KernelMachine: emit_machine,
    ops.Limit: emit_simple.emit_limit,
    ops.Linear: emit_linear,
    ops.Lookup: emit_simple.emit_lookup,
    ops.Pad: emit_simple.emit_pad,
    ops.Permute: emit_simple.emit_permute,
    ops.Pool: emit_pool,
    ops.Product: emit_product,
    ops.Raise: emit_signal.emit_raise,
    ops.Reduce: emit_simple.emit_reduce,
    ops.Scan: emit_scan,
    ops.Slice: emit_simple.emit_slice,
    ops.Softmax: emit_softmax,
    ops.Tick: emit_signal.emit_tick,
    ops.Unary: emit_simple.emit_unary,
    integer.Dequantize: emit_integer.emit_conversion,
    integer.IntegerAttention: emit_integer.emit_attention,
    integer.IntegerBinary: emit_integer.emit_binary,
    integer.IntegerLinear: emit_integer_linear,
    integer.IntegerPool: emit_integer.emit_pool,
    integer.IntegerProduct: emit_integer.emit_product,
    integer.IntegerReduce: emit_integer.emit_reduce,
    integer.IntegerSoftmax: emit_integer.emit_softmax,
    integer.Quantize: emit_integer.emit_conversion,
    integer.Rescale: emit_integer.emit_rescale,
    integer.Root: emit_integer.emit_root,
    integer.Table: emit_integer.emit_table,
    narrow.NarrowForest: emit_forest,
    narrow.NarrowLinear: emit_linear,
    Winograd: emit_winograd,
    InRows: emit_in_rows,
    parts.LinearByStep: emit_linear,
    parts.Spread: emit_spread,
    signal.Sections: emit_signal.emit_sections,
    signal.SlidingBank: emit_signal.emit_sliding_bank,
    signal.WaveletBank: emit_signal.emit_bank,
}


@dataclass(frozen=True)
class CSource:
    header: str
    source: str
    state_bytes: int
    table_bytes: int
    hash: str


def emit(program: Program, profile: Profile) -> CSource:
    code = Code(profile, _emit_node)
    code.slice_cycles = program.slice_cycles
    graph = lower(program.graph, code.unit.lanes)
    if has_integers := any(node.number_type != "float" for node in graph.all_nodes):
        code.include("integer.h")
    settings = declare_settings(code, graph)
    _emit_step(code, graph, program)
    names = {"name": program.name, "NAME": program.name.upper()}
    names |= {"history_bytes": str(end_of(code.fields))}
    names |= settings_text(code, settings, program.name)
    header = _template("header.h").substitute(
        names,
        description=_describe(program),
        inputs=program.interface.input_size,
        outputs=program.interface.output_size,
        window=program.interface.window,
        alignment=STATE_ALIGNMENT,
        fields="\n".join(
            f"    {field.c_type} {field.name}[{field.count}];" for field in code.fields
        ).lstrip(),
    )
    state_bytes = end_of(code.fields) + -end_of(code.fields) % STATE_ALIGNMENT
    room = profile.ram_bytes - state_bytes - FIRMWARE_RAM_BYTES
    if profile.flash_section:
        _place_tables(code, profile.flash_section, room, fitting=False)
    elif profile.ram_section and has_integers:  # soft float takes far longer than any flash
        _place_tables(code, profile.ram_section, room, fitting=True)
    if not any(isinstance(node.op, ops.Forest) for node in graph.all_nodes):  # which may split beside zero
        code.macros["OB_FLUSHES"] = "1"
    if profile.core == "cortex-m7":
        code.macros["OB_QUICK_FMA"] = "1"
    vectors = ["roots.h", *code.unit.files, "vector_plain.h", "halves.h"]
    kernel_files = ["base.h", "cpu.h", *vectors, "functions.h", "copy.h", "guard.h", *code.kernel_files]
    macros = {"OB_LANES": str(code.unit.lanes), "OB_ALIGNED": f"{names['NAME']}_ALIGNED", **code.macros}
    source = _template("source.c").substitute(
        names,
        header=header,
        macros="\n".join(f"#define {macro} {value}".rstrip() for macro, value in macros.items()),
        kernels="\n".join((files(__package__) / "kernels" / name).read_text() for name in kernel_files),
        definitions="\n\n".join(code.definitions),
        statements="\n".join(f"    {line}".rstrip() for line in code.statements),
    )
    digest = sha256(source.encode()).hexdigest()[:16]
    source += f"\nuint64_t {program.name}_hash(void) {{ return UINT64_C(0x{digest}); }}\n"
    return CSource(header, source, state_bytes, sum(code.table_bytes.values()), digest)


def _place_tables(code: Code, section: str, room: int, fitting: bool) -> None:
    """RAM takes the smallest tables first. The section gets either those that fit it, or the others."""
    for place, size in sorted(code.table_bytes.items(), key=lambda entry: entry[1]):
        if ((room := room - size) >= 0) == fitting:
            macro = "OB_IN_RAM" if fitting else "OB_IN_FLASH"
            code.macros[macro] = f'__attribute__((section("{section}")))'
            code.definitions[place] = f"{macro} {code.definitions[place]}"


def _emit_step(code: Code, graph: Graph, program: Program) -> None:
    interface = program.interface
    code.allocate(graph)
    carries = {node.op.target: node for node in graph.outputs if isinstance(node.op, ops.Carry)}
    stored = {node.op: node for node in graph.nodes if node.op in carries}
    code.places |= {
        node: code.values(node, "carried", node.number_type, node.size) for node in stored.values()
    }

    given, ranges = Pointer("input"), program.watched_ranges
    for node, port in zip(graph.inputs, interface.inputs, strict=True):
        _emit_input(code, node, port, given, interface, ranges[: port.width])
        given, ranges = given + node.size, ranges[port.width :]
    ticks = sum(isinstance(node.op, ops.Tick) for node in graph.outputs)
    is_clocked = ticks > 0
    if is_clocked:
        code.comment("nothing starts until each input has had a good value")
        code.statements.append("flags |= OB_HELD;")
        code.open_block("!(flags & OB_UNSEEN)")
    elif interface.stream and interface.window > 1:
        samples = code.field(graph.inputs[0], "samples", "uint32_t", 1)
        code.call("ob_warm_up", samples, interface.window, "flags", flags=True)
    code.emit_nodes(graph)

    returned = Pointer("output")
    for node, port in zip(graph.results, interface.outputs, strict=True):
        code.comment(f"output {port.name}")
        code.call("ob_copy", returned, code.place(node), node.size)
        returned += node.size
    code.statements += ["flags &= ~OB_HELD;"] * is_clocked
    # Deeper levels read a state as it was, so each is renewed at the end of its own block.
    for level in range(ticks, -1, -1):
        for op, node in stored.items():
            if graph.levels[carries[op]] == level:
                _emit_carry(code, node, carries[op], 0 if is_clocked else "flags")
        if is_clocked:
            code.close_block()
    for emit_more in code.at_the_end:
        emit_more()
    if is_clocked:
        assert interface.chain
        _emit_hold(code, graph.results[0], interface.output_size * interface.chain.holds)


def _emit_carry(code: Code, state: Node, carry: Node, flags: int | str) -> None:
    assert isinstance(carry.op, ops.Carry)
    places = code.place(state), code.place(carry)
    if carry.op.clears_itself:
        code.call("ob_copy", *places, state.size)
    else:
        code.call(typed("ob_carry", state), *places, state.size, flags, flags=True)


def _emit_hold(code: Code, owner: Node, count: int) -> None:
    held, status = code.field(owner, "held", "float", count or 1), code.field(owner, "status", "uint32_t", 1)
    code.statements.append(f"flags = ob_hold(output, {held.array}, {status.array}, {count}, flags);")


def _emit_node(code: Code, node: Node) -> None:
    place = code.places.get(node) if not isinstance(node.op, ops.Effect) else None
    at = f" at {place.array} + {place.offset}" if place and not code.counter else ""
    code.comment(f"{node.name}: {node.op.describe()}; gives {ops.format_shape(node.shape)}{at}")
    EMITTERS[type(node.op)](code, node, node.op)


def _emit_input(
    code: Code, node: Node, port: Port, given: Pointer, interface: Interface, ranges: Ranges
) -> None:
    steps = node.size // port.width
    outer = prod(node.shape[: port.time_axis]) if steps > 1 else 1
    channels = port.width // outer
    code.comment(f"input {port.name}")
    code.call(
        "ob_take_input",
        code.place(node).moving(steps * channels),
        given.moving(steps * channels),
        code.field(node, "last_good", "float", port.width).moving(channels),
        code.field(node, "age", "uint32_t", port.width).moving(channels),
        steps,
        channels,
        interface.hold_limit,
        int(interface.nan_is_missing),
        repeat=(outer,),
        flags=True,
    )
    if ranges:
        ends = (code.floats(node, "range", values).moving(channels) for values in np.transpose(ranges))
        values = code.place(node).moving(steps * channels)
        code.call("ob_watch", values, *ends, steps, channels, repeat=(outer,), flags=True)


def _describe(program: Program) -> str:
    interface = program.interface
    source = "a model of " * (program.model.library != "none") + program.model.description
    lines = [f"{program.name}: compiled by onbeat from {source}.", ""]
    if chain := interface.chain:
        lines += [f"It includes {len(program.recipe.signal)} signal steps."] * bool(program.recipe.signal)
        due = "stride" if chain.cycles else f"{chain.period} steps"
        lines += [
            f"A new result comes once in {'a ' * bool(chain.cycles)}{due}; between them it is held."
        ] * chain.holds
        lines += [
            "Its work is spread over those steps, so it is of the window one hop earlier."
        ] * chain.spread
    if interface.stream and interface.window > 1:
        lines.append(
            f"A step takes one sample, and returns the model's result on the last {interface.window}."
        )
    if interface.stateful:
        lines.append("The model carries its state from each step to the next.")
    lines += [f"{f.channel.name} is fixed to {f.value:g}." for port in interface.inputs for f in port.fixed]
    if program.recipe.rate_hz:
        lines.append(f"It is meant to run at {program.recipe.rate_hz:g} Hz.")
    for side, ports in (("Input", interface.inputs), ("Output", interface.outputs)):
        for port in ports:
            one_sample = side == "Input" and interface.stream
            layout = "" if one_sample or port.time_axis is None else f", with time on axis {port.time_axis}"
            lines.append(
                f"{side} {port.name}: {port.width if one_sample else ops.format_shape(port.shape)}{layout}"
            )
            lines += [f"  {i}: {c.name}" + f" [{c.unit}]" * bool(c.unit) for i, c in enumerate(port.channels)]
    return "\n * ".join(map(comment_text, lines)).replace(" * \n", " *\n")


def _template(name: str) -> Template:
    return Template((files(__package__) / "templates" / f"{name}.in").read_text())
