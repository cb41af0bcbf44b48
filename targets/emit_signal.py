"""Calls for filters, wavelet banks, and the ticks that decide what a step runs."""

import numpy as np

from ..compiler.graph import Node
from ..compiler.ops import Array, Raise, Tick
from ..compiler.ops.signal import Sections, SlidingBank, Table, WaveletBank
from .code import Code, constant_name


def emit_tick(code: Code, node: Node, op: Tick) -> None:
    code.open_block(code.place(node.inputs[0]))


def emit_raise(code: Code, node: Node, op: Raise) -> None:
    code.open_block(code.place(node.inputs[0]))
    code.statements.append(f"flags |= {constant_name(op.flag)};")
    code.close_block()


def emit_sections(code: Code, node: Node, op: Sections) -> None:
    code.include("sections.h")
    numbers = code.floats(node, "sections", op.numbers)
    code.call("ob_sections", *map(code.place, (node, *node.inputs)), numbers, len(op.numbers), node.shape[1])


def emit_bank(code: Code, node: Node, op: WaveletBank) -> None:
    code.include("wavelets.h")
    channels, unit = node.inputs[0].shape[1], code.unit
    vectors = min(-(-channels // unit.lanes), unit.registers // 8)
    rows = min(op.length, 6 // op.parts * (1 + (vectors == 1)))
    starts = [min(first, op.length - rows) for first in range(0, op.length, rows)]
    taps, tables, scales, row = list[Array](), list[Array](), list[int](), op.length
    for scale in op.scales:
        if isinstance(scale, Table):
            scales += [scale.rank, row, 0]
            tables.append(
                np.array([scale.values[:, first : first + rows].transpose(2, 1, 0) for first in starts])
            )
            row += scale.rank
        else:
            scales += [0, scale.reach, sum(map(np.size, taps))]
            taps.append(scale.within(scale.reach + rows - 1).T)
    packed = (
        np.concatenate([table.reshape(len(starts), -1) for table in tables], 1) if tables else np.zeros(1)
    )
    code.call(
        "ob_wavelet_bank",
        code.place(node),
        code.place(node.inputs[0]),
        code.floats(node, "taps", np.concatenate([*taps, np.zeros(1)], axis=None)),
        code.floats(node, "tables", packed),
        code.table(node, "scales", "int32_t", scales, 12),
        _plan(code, node, op, rows, vectors),
    )


def emit_sliding_bank(code: Code, node: Node, op: SlidingBank) -> None:
    code.include("wavelets.h")
    bank, channels, lanes = op.bank, node.inputs[0].shape[1], code.unit.lanes
    taps = np.pad(bank.taps, ((0, 0), (0, 0), (0, -len(bank.scales) % lanes)))
    sums = code.shared_field("coefficients", "float", bank.length * channels * taps[0].size)
    code.call(
        "ob_slide_bank",
        code.place(node),
        code.place(node.inputs[0]),
        code.floats(node, "taps", taps),
        sums,
        code.field(node, "oldest", "uint32_t", 1),
        _plan(code, node, bank, 1, 1),
    )


def _plan(code: Code, node: Node, bank: WaveletBank, rows: int, vectors: int) -> str:
    sizes = {"length": bank.length, "channels": node.inputs[0].shape[1], "scales": len(bank.scales)}
    form: dict[str, int | str] = {"parts": bank.parts, "output": constant_name(f"as_{bank.output}")}
    return code.struct(node, "plan", "ob_bank_plan", **sizes, **form, tile_rows=rows, tile_vectors=vectors)
