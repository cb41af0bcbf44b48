"""Cuts a matrix product into tiles that fit the registers, and packs its weights in that order."""

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.targets.c.code import VectorUnit

SCALAR_PANEL = 16  # as in linear_scalar.h


def narrow_outputs(unit: VectorUnit, width: int, depth: int, taps: int) -> int:
    """The outputs past the last whole vector, if dot products take fewer instructions for them."""
    left_over = width % unit.lanes
    sum_across_lanes = 6
    dot_products = left_over * (1.5 * taps * -(-depth // unit.lanes) + sum_across_lanes)
    return left_over if dot_products < taps * depth + sum_across_lanes else 0


def tile(unit: VectorUnit, rows: int, width: int) -> tuple[int, int]:
    """The rows and vectors of sums that fit the registers, beside a row of weights and two inputs."""
    vectors = max(1, -(-width // unit.lanes))
    widest = unit.registers * 3 // 4 if rows == 1 else unit.registers // 8
    tile_vectors = -(-vectors // -(-vectors // widest))
    most_rows = max(1, min(8, (unit.registers - 2 - tile_vectors) // tile_vectors))
    return -(-rows // -(-rows // most_rows)), tile_vectors


def pack(matrix: Array, narrow: int, panel: int, lanes: int) -> Array:
    if lanes == 1:
        width = matrix.shape[1]
        sizes = [SCALAR_PANEL] * (width // SCALAR_PANEL) + [size for size in (8, 4, 2, 1) if width & size]
        return np.concatenate([part.ravel() for part in np.split(matrix, np.cumsum(sizes), axis=1)])
    wide = pad_columns(matrix[:, : matrix.shape[1] - narrow], lanes)
    panels = [wide[:, start : start + panel].ravel() for start in range(0, wide.shape[1], panel)]
    return np.concatenate([*panels, matrix[:, matrix.shape[1] - narrow :].T.ravel()])


def pad_columns(matrix: Array, lanes: int) -> Array:
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % lanes)))
