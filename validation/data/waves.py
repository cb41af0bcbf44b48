"""Seeded signals that cover a range, a forest's splits or a gate. Samples run along the first axis."""

import numpy as np

from onbeat.compiler.interface import Gate
from onbeat.compiler.ops import Array

SMALLEST_SWING = 0.02  # of a range
CLOSED_SHARE = 8  # one stretch in so many closes a gate
WIDEST_GATE = 1000  # in standard deviations; a wider range only says that one end is open


def across_range(count: int, stretch: int, low: Array, high: Array, random: np.random.Generator) -> Array:
    """Returns [sample, channel] within each channel's range.

    A layer that sums many samples turns white noise into nearly a constant. So each stretch of samples has
    its own level, swing and pace.
    """
    stretches, width = -(-count // stretch), len(low)
    zero = np.clip(-low / (high - low), 0, 1)
    spread = random.uniform(0, 1, (stretches, 1, 1))
    levels = (1 - spread) * random.random((stretches, 1, 1)) + spread * random.random((stretches, 1, width))
    levels = zero + (levels - zero) * random.choice([0, 0.25, 1, 1], (stretches, 1, 1))

    pace = np.pi * random.uniform(0, 1, (stretches, 1, 1)) ** 2
    wave = np.sin(pace * np.arange(stretch)[:, None] + random.uniform(0, 2 * np.pi, (stretches, 1, width)))
    roughness = random.uniform(0, 1, (stretches, 1, 1))
    motion = (1 - roughness) * wave + roughness * random.uniform(-1, 1, (stretches, stretch, width))
    swings = SMALLEST_SWING ** random.uniform(0, 1, (stretches, 1, 1))
    shares = np.clip(levels + swings * motion, 0, 1).reshape(-1, width)[:count]
    return low + shares * (high - low)


def between_thresholds(thresholds: list[float], shares: Array) -> Array:
    """Maps shares from 0 to 1 to values, so that as many fall in each gap and beyond each end."""
    levels = np.unique(thresholds)
    margin = np.ptp(levels) / len(levels) or abs(levels[0]) or 1
    edges = np.concatenate([[levels[0] - margin], levels, [levels[-1] + margin]])
    return np.interp(shares * (len(edges) - 1), np.arange(len(edges)), edges)


def mostly_open(
    values: Array, gate: Gate, stretch: int, std: float, random: np.random.Generator, *, covers: bool = True
) -> Array:
    """The gate's input, changed so that it is open in most stretches of samples and closed in the others.

    With `covers`, some values that were inside its range are also drawn anew, from all over that range.
    """
    low, high = gate.range
    reach = abs(std)
    if high - low <= WIDEST_GATE * reach:
        inside = np.clip(low + (high - low) * random.uniform(-0.02, 1.02, len(values)), low, high)
    else:
        covers = False
        distances = reach * np.abs(random.standard_normal(len(values)))
        nearest = np.clip(np.nan_to_num(values), low, high)
        inside = np.clip(np.where(nearest == high, nearest - distances, nearest + distances), low, high)
    if (values == np.round(values)).all():  # such as a table's index
        inside = np.clip(np.round(inside), np.ceil(low), np.floor(high))

    turn = np.arange(len(values)) // stretch % CLOSED_SHARE
    is_kept = (low <= values) & (values <= high)
    if covers:
        is_kept &= turn % 3 != 1
    opened = np.where(is_kept, values, inside)
    return np.where(turn == CLOSED_SHARE - 1, _closing(values, gate, reach), opened)


def _closing(values: Array, gate: Gate, reach: float) -> Array:
    """Values that are inside the range move just past its nearer end, if that is anywhere near."""
    low, high = gate.range
    outside = np.where(values - low <= high - values, low - reach, high + reach)
    is_near = np.abs(outside - values) <= WIDEST_GATE * reach
    is_index = (values == np.round(values)).all()  # which must stay within its table
    return np.where((low <= values) & (values <= high) & is_near & ~is_index, outside, values)
