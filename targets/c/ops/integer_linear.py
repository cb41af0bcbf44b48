"""Bounds the sums of an integer layer, and packs its weights for integer_sums.h."""

from dataclasses import asdict

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.integer import LARGEST, IntegerLinear
from onbeat.targets.c.code import Code, Pointer

from .sliding import each_position, taps_of, walk_of

LARGEST_SUM = 2**31 - 1
MOST_BLOCKS = 16  # as in integer_sums.h
_SHARED_LOOPS = {"OB_PANELS": "", "OB_HAS_ROWS": "0", "OB_HAS_TAPS": "0", "OB_HAS_CHUNKS": "0"}
_BY_OUTPUT = np.arange(16).reshape(4, 4)


def emit_integer_linear(code: Code, node: Node, op: IntegerLinear) -> None:
    code.include("integer_sums.h")
    code.include("integer_linear.h")
    code.macros |= {code.unit.integer_instruction: "1"} if code.unit.integer_instruction else {}
    for macro, unused in _SHARED_LOOPS.items():
        code.macros.setdefault(macro, unused)
    for pair in ((1, 1), (1, 2), (2, 2)):
        order = ", ".join(map(str, _square_order(code, *pair).ravel()))
        code.macros["OB_SQUARE_ORDER_{}_{}".format(*pair)] = f"{{{order}}}"
    sizes = op.bits // 8, 1 if node.inputs[0].number_type == "int8_t" else 2
    if op.is_depthwise:
        return _emit_depthwise(code, node, op, sizes)

    walk, places, repeat = walk_of(code, node, op)
    depth, width = walk.depth, walk.width
    weights = np.pad(op.weights.reshape(-1, depth, op.width), ((0, 0), (0, -depth % 4), (0, 0)))
    chunk = _safe_chunk(weights, op, 128 if sizes[1] == 1 else LARGEST)
    blocks = _panel_blocks(code, -(-width // 4), sizes)
    packed = np.stack([_pack(code, group, blocks, chunk, sizes) for group in np.split(weights, op.groups, 2)])
    padded = asdict(walk) | {"depth": weights.shape[1], "blocks": blocks, "chunk": chunk}
    plan = code.struct(node, "plan", "ob_integer_plan", **padded, low=op.requantization.low)
    loops = {"ROWS": walk.rows > 1, "TAPS": walk.taps_y * walk.taps_x > 1, "CHUNKS": chunk > 0}
    code.macros |= {f"OB_HAS_{loop}": "1" for loop, is_needed in loops.items() if is_needed}
    fixed = [0] * (len(repeat) - 1)
    code.call(
        "ob_integer_linear_{}_{}".format(*sizes),
        *places,
        code.integers(node, "weights", packed, f"int{op.bits}_t").moving(packed.shape[1], *fixed),
        *(table.moving(_padded(code, width), *fixed) for table in _scales(code, node, op, op.groups)),
        plan,
        repeat=repeat,
        flags=True,
    )


def _emit_depthwise(code: Code, node: Node, op: IntegerLinear, sizes: tuple[int, int]) -> None:
    places, positions = each_position(code, node, op)
    tables = code.integers(node, "weights", op.weights, f"int{op.bits}_t"), *_scales(code, node, op, 1)
    numbers = op.width, *taps_of(node, op), op.requantization.low, *sizes
    code.call("ob_integer_depthwise", *places, *tables, *numbers, repeat=positions, flags=True)


def _panel_blocks(code: Code, count: int, sizes: tuple[int, int]) -> int:
    """As many as the registers hold. Each count that vectors meet costs code, so it divides if it can."""
    most = min(MOST_BLOCKS, code.unit.registers - 3)
    blocks = next((n for n in range(most, most // 2, -1) if count % n == 0), -(-count // -(-count // most)))
    for met in sorted({blocks, count % blocks or blocks}):
        entry = "OB_PANEL_OF({}, {}, {}) ".format(met, *sizes)
        code.macros["OB_PANELS"] += entry * (entry not in code.macros["OB_PANELS"])
    return blocks


def _safe_chunk(weights: Array, op: IntegerLinear, largest_value: int) -> int:
    """0 if no values can make a whole sum overflow, and else a depth over which none can."""
    sizes, scales = np.abs(weights) * largest_value, op.requantization
    totals = sizes.sum(axis=(0, 1))
    if np.maximum(totals, np.ceil(totals * 0.5**scales.shift) + np.abs(scales.offset)).max() <= LARGEST_SUM:
        return 0
    chunk = 1024
    while np.add.reduceat(sizes, np.arange(0, sizes.shape[1], chunk), axis=1).max() > LARGEST_SUM:
        chunk //= 2
    assert chunk >= 4, "the weights have more than 14 bits"
    return chunk


def _square_order(code: Code, weight_bytes: int, value_bytes: int) -> Array:
    """The place of each weight in its square, by output and value."""
    instruction = code.unit.integer_instruction
    if instruction == "OB_SMLAD":
        return _BY_OUTPUT[:, [0, 2, 1, 3]] if weight_bytes < value_bytes else _BY_OUTPUT
    is_dot_product = code.unit.lanes >= 8 or (instruction == "OB_SDOT" and value_bytes == 1)
    return _BY_OUTPUT if is_dot_product else _BY_OUTPUT.T


def _pack(code: Code, weights: Array, blocks: int, chunk: int, sizes: tuple[int, int]) -> Array:
    taps, depth, width = weights.shape
    padded = np.pad(weights, ((0, 0), (0, 0), (0, -width % 4))).reshape(taps, depth // 4, 4, -1, 4)
    squares = padded.transpose(0, 1, 3, 4, 2).reshape(taps, depth // 4, -1, 16)
    squares = squares[..., np.argsort(_square_order(code, *sizes).ravel())]
    steps = (chunk or depth) // 4
    pieces = (
        tap[step : step + steps, first : first + blocks]
        for first in range(0, squares.shape[2], blocks)
        for tap in squares
        for step in range(0, depth // 4, steps)
    )
    return np.concatenate([(p if code.unit.lanes > 1 else p.swapaxes(0, 1)).ravel() for p in pieces])


def _padded(code: Code, width: int) -> int:
    return width + 7 * (code.unit.lanes > 1)


def _scales(code: Code, node: Node, op: IntegerLinear, groups: int) -> list[Pointer]:
    scales, width = op.requantization, op.width // groups
    tables = {"offsets": "int32_t", "multipliers": "int16_t", "shifts": "uint8_t"}
    columns, padding = (scales.offset, scales.multiplier, scales.shift), _padded(code, width) - width
    return [
        code.integers(node, role, np.pad(values.reshape(groups, width), ((0, 0), (0, padding))), c_type)
        for (role, c_type), values in zip(tables.items(), columns, strict=True)
    ]
