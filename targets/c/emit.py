"""Emits a program as one C file and its header."""

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import integer, narrow, parts, signal
from onbeat.compiler.program import Program
from onbeat.profiles import Profile
from onbeat.targets.c.ops.attention import emit_attention, emit_product, emit_softmax
from onbeat.targets.c.ops.forest import emit_forest
from onbeat.targets.c.ops.integer_linear import emit_integer_linear
from onbeat.targets.c.ops.machine import emit_machine
from onbeat.targets.c.ops.scan import emit_scan
from onbeat.targets.c.ops.sliding import emit_linear, emit_pool
from onbeat.targets.c.ops.spread import emit_in_rows, emit_spread
from onbeat.targets.c.ops.winograd import Winograd, emit_winograd
from onbeat.targets.scheduling.pieces import InRows

from .code import Code, end_of
from .description import describe
from .lower import lower
from .ops import integer as emit_integer
from .ops import signal as emit_signal
from .ops import simple as emit_simple
from .settings import declare_settings, settings_text
from .step import emit_step

STATE_ALIGNMENT = 64
# Left for code and for the user's own firmware, where all of it runs from RAM.
FIRMWARE_RAM_BYTES = 128 * 1024
TINY_INPUTS, TINY_WORK, FAINT = 16, 500, 2.0**-40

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
    emit_step(code, graph, program)
    names = {"name": program.name, "NAME": program.name.upper()}
    names |= {"history_bytes": str(end_of(code.fields))}
    names |= settings_text(code, settings, program.name)
    header = _template("header.h").substitute(
        names,
        description=describe(program),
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
    code.macros |= _denormal_macros(graph)
    if profile.core == "cortex-m7":
        code.macros["OB_QUICK_FMA"] = "1"
    vectors = ["roots.h", *code.unit.files, "vector_plain.h", "halves.h"]
    kernel_files = [
        "base.h",
        "cpu.h",
        *vectors,
        "functions.h",
        "denormals.h",
        "copy.h",
        "guard.h",
        *code.kernel_files,
    ]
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


def _denormal_macros(graph: Graph) -> dict[str, str]:
    """For denormals.h. A forest keeps its denormal numbers, as it may split beside zero."""
    nodes, inputs = graph.all_nodes, sum(x.size for x in graph.inputs)
    if any(isinstance(node.op, ops.Forest) for node in nodes):
        return {}
    is_tiny = inputs <= TINY_INPUTS and graph.multiplies + sum(node.size for node in nodes) <= TINY_WORK
    if not is_tiny or any(isinstance(node.op, ops.Stored | ops.Clocked) for node in nodes):
        return {"OB_FLUSHES": "1"}
    tables = [x for node in nodes for x in vars(node.op).values() if isinstance(x, np.ndarray)]
    has_faint_weights = any(((x != 0) & (np.abs(x) < FAINT)).any() for x in tables)
    return {"OB_FLUSHES": "1"} | ({} if has_faint_weights else {"OB_FAINT_INPUTS": str(inputs)})


def _place_tables(code: Code, section: str, room: int, fitting: bool) -> None:
    """RAM takes the smallest tables first. The section gets either those that fit it, or the others."""
    for place, size in sorted(code.table_bytes.items(), key=lambda entry: entry[1]):
        if ((room := room - size) >= 0) == fitting:
            macro = "OB_IN_RAM" if fitting else "OB_IN_FLASH"
            code.macros[macro] = f'__attribute__((section("{section}")))'
            code.definitions[place] = f"{macro} {code.definitions[place]}"


def _emit_node(code: Code, node: Node) -> None:
    place = code.places.get(node) if not isinstance(node.op, ops.Effect) else None
    at = f" at {place.array} + {place.offset}" if place and not code.counter else ""
    code.comment(f"{node.name}: {node.op.describe()}; gives {ops.format_shape(node.shape)}{at}")
    EMITTERS[type(node.op)](code, node, node.op)


def _template(name: str) -> Template:
    return Template((files(__package__) / "templates" / f"{name}.in").read_text())
