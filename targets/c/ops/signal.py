"""Calls for filters, wavelet banks, and the ticks that decide what a step runs."""

from collections.abc import Mapping

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Raise, Tick
from onbeat.compiler.ops.signal import Sections, SlidingBank, Table, Taps, WaveletBank
from onbeat.targets.c.code import Code, constant_name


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
    plan = _plan(code, node, op, rows, vectors)
    long = {i: s for i, s in enumerate(op.scales) if isinstance(s, Taps) and op.takes_fft(s)}
    if long:
        _emit_by_fft(code, node, op, long, plan)
    if others := {i: scale for i, scale in enumerate(op.scales) if i not in long}:
        _emit_by_sums(code, node, op, others, rows, plan)


def _emit_by_sums(
    code: Code, node: Node, op: WaveletBank, chosen: Mapping[int, Taps | Table], rows: int, plan: str
) -> None:
    starts = [min(first, op.length - rows) for first in range(0, op.length, rows)]
    taps, tables, scales, row = list[Array](), list[Array](), list[int](), op.length
    for index, scale in chosen.items():
        if isinstance(scale, Table):
            scales += [index, scale.rank, row, 0]
            tables.append(np.array([scale.values[:, first : first + rows].T.ravel() for first in starts]))
            row += scale.rank
        else:
            scales += [index, 0, scale.reach, sum(map(np.size, taps))]
            taps.append(scale.within(scale.reach + rows - 1).T)
    code.call(
        "ob_wavelet_bank",
        code.place(node),
        code.place(node.inputs[0]),
        code.floats(node, "taps", np.concatenate([*taps, np.zeros(1)], axis=None)),
        code.floats(node, "tables", np.hstack(tables) if tables else np.zeros(1)),
        code.table(node, "scales", "int32_t", scales, 12),
        len(chosen),
        plan,
    )


def _emit_by_fft(code: Code, node: Node, op: WaveletBank, chosen: Mapping[int, Taps], plan: str) -> None:
    code.include("wavelets_fft.h")
    reach, fft = max(scale.reach for scale in chosen.values()), op.fft
    digits, block, blocks, outputs, size = fft.digits, 4**fft.digits, fft.blocks, fft.outputs, fft.size
    reversed_digits = np.arange(block).reshape([4] * digits).T.ravel()
    order = (np.arange(blocks)[:, None] + blocks * reversed_digits).ravel()

    lines = np.concatenate([scale.within(reach) for scale in chosen.values()])
    lines = np.pad(lines, ((0, len(lines) % 2), (0, size - lines.shape[1])))
    responses = np.fft.fft(np.roll(lines[::2] + 1j * lines[1::2], -reach, axis=1)) / size
    targets = np.repeat(list(chosen), op.parts).tolist()
    twiddles = [np.outer(range(4**i), [1, 2, 3]) / 4 ** (i + 1) for i in range(1, digits)]
    later = np.arange(1, blocks)[:, None]
    turns = np.exp(
        2j * np.pi * np.arange(blocks + -blocks % outputs).reshape(-1, 1, outputs) * later / blocks
    )
    shifts = _factors(np.exp(2j * np.pi * np.arange(block) * later / size).T)
    code.call(
        "ob_fft_bank",
        code.place(node),
        code.place(node.inputs[0]),
        code.shared_field("room", "float", 4 * size * code.unit.lanes),
        code.floats(node, "responses", _factors(responses[:, order])),
        code.table(node, "targets", "int32_t", targets + targets[-1:]),
        code.table(node, "order", "int32_t", order.tolist(), 16),
        code.floats(
            node, "twiddles", _factors(np.exp(2j * np.pi * np.concatenate([*twiddles, [0]], axis=None)))
        ),
        code.floats(node, "turns", np.concatenate([_factors(turns)[..., :2], shifts, [0]], axis=None)),
        code.struct(
            node, "fft", "ob_fft_plan", block=block, blocks=blocks, outputs=outputs, transforms=len(responses)
        ),
        plan,
    )


def _factors(values: Array) -> Array:
    return np.stack([values.real, values.imag, -values.imag], axis=-1)


def emit_sliding_bank(code: Code, node: Node, op: SlidingBank) -> None:
    code.include("wavelets.h")
    bank, channels, lanes = op.bank, node.inputs[0].shape[1], code.unit.lanes
    taps = np.pad(bank.taps, ((0, 0), (0, 0), (0, -len(bank.scales) % lanes)))
    # A shared field is aligned.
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
