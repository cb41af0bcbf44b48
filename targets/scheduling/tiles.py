"""Cuts a matrix product into tiles that fit the registers, and packs its weights in that order."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.profiles.instruction_sets import InstructionSet

SCALAR_PANEL = 16  # as in linear_scalar.c
MOST_TILE_ROWS = 8
_SUM_ACROSS_LANES = 6  # instructions
_INPUT_REGISTERS = 2


@dataclass(frozen=True)
class Tile:
    """The sums that a kernel holds in registers: some rows of the result by some vectors of its columns."""

    rows: int
    vectors: int


def narrow_outputs(lanes: int, *, width: int, depth: int, taps: int) -> int:
    """The outputs past the last whole vector, if dot products take fewer instructions for them. Else 0."""
    left_over = width % lanes
    as_dot_products = left_over * (1.5 * taps * ceil(depth / lanes) + _SUM_ACROSS_LANES)
    as_one_vector = taps * depth + _SUM_ACROSS_LANES
    return left_over if as_dot_products < as_one_vector else 0


def tile_for(instruction_set: InstructionSet, rows: int, width: int) -> Tile:
    """The tile whose sums fit the registers, beside a row of weights and two inputs."""
    registers = instruction_set.registers
    most_vectors = registers * 3 // 4 if rows == 1 else registers // 8
    vectors = _even_part(max(1, ceil(width / instruction_set.lanes)), most_vectors)
    fitting_rows = (registers - _INPUT_REGISTERS - vectors) // vectors
    return Tile(_even_part(rows, max(1, min(MOST_TILE_ROWS, fitting_rows))), vectors)


def pack(matrix: Array, lanes: int, *, tile_vectors: int, narrow: int = 0) -> Array:
    """The weights, which are [depth, output], in the order that linear.h or linear_scalar.h describes."""
    width = matrix.shape[1]
    if lanes == 1:
        widths = [SCALAR_PANEL] * (width // SCALAR_PANEL) + [size for size in (8, 4, 2, 1) if width & size]
        return np.concatenate([panel.ravel() for panel in np.split(matrix, np.cumsum(widths), axis=1)])
    wide = pad_columns(matrix[:, : width - narrow], lanes)
    panel_width = tile_vectors * lanes
    panels = [wide[:, start : start + panel_width].ravel() for start in range(0, wide.shape[1], panel_width)]
    return np.concatenate([*panels, matrix[:, width - narrow :].T.ravel()])


def pad_columns(matrix: Array, multiple: int) -> Array:
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % multiple)))


def _even_part(total: int, most: int) -> int:
    """The size of the fewest even parts that cover the total, if none may be larger than `most`."""
    return ceil(total / ceil(total / most))
