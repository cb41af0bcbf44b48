"""Finds wild samples: a logger's code for "missing", or a glitch far from all else in its channel.

A real peak can be rare too. It differs in that other values lead up to it, or that it lasts or comes back in
a rhythm. So wild samples lie behind an empty gap, and at a distance that depends on their pattern. Both are
measured in widths of the range of the other samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array

from .dataset import Data

KnownRanges = Sequence[tuple[float, float]]

SMALLEST_GAP = 3
GAP_OF_A_CODE = 1
GAP_OF_AN_OUTPUT = 1000
GAP_FROM_A_CONSTANT = 1e6  # in the constant's size, or in units if that is smaller

# How far the middle one of the samples behind a gap must lie.
DISTANCE_OF_A_FEW = 10
DISTANCE_OF_A_SHORT_BURST = 50
DISTANCE_OF_MANY = 100
DISTANCE_OF_A_PATTERN = 1000
DISTANCE_FROM_REST = 10_000

FEW = 4
FEWEST_VALUES = 16  # that can show what is usual
FEWEST_MOVING_VALUES = 8  # that show the size of a channel which is mostly at rest
LARGEST_SHARE = 0.1  # of a channel's samples that can be wild, codes apart
LARGEST_SHARE_IF_KNOWN = 0.45  # where other data have shown what is usual
SHORTEST_BURST = 3
LONGEST_SHORT_BURST = 8
MOST_NAMED = 5

_CODES = np.array([-999, -999.25, -999.9, -9999.9, -9999, 9999, -99999, 99999, -999999, 999999], np.float32)
_SMALLEST_HUGE_CODE = 1e30
_NEAR = 0.05  # of a range's width


@dataclass(frozen=True)
class Fences:
    """For each input channel, the values outside which a sample is wild. They are infinite if none is."""

    low: Array
    high: Array

    @classmethod
    def of(cls, data: Data, known: KnownRanges = (), mask_value: float | None = None) -> Self:
        """No value is wild that lies in its channel's `known` range, or that the model takes as a mask."""
        low, high = np.tile([[-np.inf], [np.inf]], sum(x.shape[-1] for x in data.inputs))
        if data.synthetic:
            return cls(low, high)
        first = 0
        for x in data.inputs:
            columns = x.reshape(-1, x.shape[-1])
            for place in _suspect_inputs(columns, known[first : first + x.shape[-1]]):
                channel = first + place
                seen = known[channel] if len(known) else None
                low[channel], high[channel] = _input_fence(columns[:, place], seen, data.is_recording)
            first += x.shape[-1]
        fences = cls(low, high)._sparing(mask_value)
        return fences._with_companions(data, known)._sparing(mask_value)

    def _sparing(self, value: float | None) -> Self:
        if value is None:
            return self
        stored = np.float32(value)
        return replace(self, low=np.minimum(self.low, stored), high=np.maximum(self.high, stored))

    def _with_companions(self, data: Data, known: KnownRanges) -> Self:
        """A garbled row harms many channels, so a far smaller gap makes its other samples wild."""
        is_wild = self.wild_rows(data)
        if not is_wild.any() or np.count_nonzero(~is_wild) < FEWEST_VALUES:
            return self
        low, high = replace(data, inputs=[x[~is_wild] for x in data.inputs]).channel_ranges().T
        if len(known):
            low, high = np.minimum(low, np.transpose(known)[0]), np.maximum(high, np.transpose(known)[1])
        lowest, highest = data.channel_ranges().T
        margin = GAP_OF_A_CODE * (high - low)
        is_harmed = (high > low) & ((lowest < low - margin) | (highest > high + margin))
        return replace(
            self, low=np.where(is_harmed, low, self.low), high=np.where(is_harmed, high, self.high)
        )

    def joined(self, other: Self) -> Self:
        """A sample is wild if it is so by either."""
        return replace(self, low=np.maximum(self.low, other.low), high=np.minimum(self.high, other.high))

    def wild_samples(self, data: Data) -> list[Array]:
        """A mask for each input, in its shape. NaN and infinity are bad inputs, and not wild ones."""
        edges = np.cumsum([x.shape[-1] for x in data.inputs])[:-1]
        fences = zip(data.inputs, np.split(self.low, edges), np.split(self.high, edges), strict=True)
        return [np.isfinite(x) & ((x < low) | (x > high)) for x, low, high in fences]

    def wild_rows(self, data: Data) -> Array:
        """A mask of the rows that hold a wild sample."""
        by_input = [mask.reshape(len(mask), -1).any(axis=1) for mask in self.wild_samples(data)]
        return np.logical_or.reduce(by_input)

    def tamed(self, data: Data) -> Data:
        """The data with each wild sample replaced by the last ordinary one, or else by the first."""
        masks = self.wild_samples(data)
        if not any(mask.any() for mask in masks):
            return data
        inputs = [_held(x, mask) for x, mask in zip(data.inputs, masks, strict=True)]
        return replace(data, inputs=inputs, expected=None, kept=None)

    def describe(self, data: Data, interface: Interface) -> str | None:
        """A sentence that names the rows with wild samples, if there are any."""
        rows = np.flatnonzero(self.wild_rows(data))
        if not len(rows):
            return None
        masks = self.wild_samples(data)
        named = []
        for row in rows[:MOST_NAMED].tolist():
            for x, mask, port in zip(data.inputs, masks, interface.inputs, strict=True):
                if mask[row].any():
                    place = tuple(np.argwhere(mask[row])[0])
                    named.append(f"{data.place(row)} ({port.channel_names[place[-1]]} = {x[row][place]:.6g})")
                    break
        return (
            f"{data.name} has wild values, far from all others of their channel: {listed(named, len(rows))}."
        )


def listed(first_names: Sequence[str], count: int) -> str:
    """The first names of `count` in all, with the number of those that are not named."""
    text = ", ".join(first_names)
    if count > len(first_names):
        text += f" and {count - len(first_names):,} more"
    return text


def wild_outputs(values: Array) -> Array:
    """A mask of the rows of [row, time, channel] in which an output explodes, as after a division by 1e-9.

    An output that rests near zero, as a probability does, may rise by any factor and is never wild.
    """
    is_wild = np.zeros(len(values), bool)
    columns = values.reshape(-1, values.shape[-1])
    for channel in np.flatnonzero(_has_gap(columns, GAP_OF_AN_OUTPUT)):
        column = columns[:, channel].astype(np.float64)
        low, high = _fence(column, None, is_in_time=True, smallest_gap=GAP_OF_AN_OUTPUT)
        if np.isinf(low) or np.abs(column).max() <= 1:
            continue
        ends_at_zero = min(abs(low), abs(high)) <= 2 * _NEAR * (high - low)
        if not ends_at_zero and _is_filled(column, high - low):
            is_wild |= ((values[..., channel] < low) | (values[..., channel] > high)).any(axis=1)
    return is_wild


def _suspect_inputs(columns: Array, known: KnownRanges) -> list[int]:
    """The channels of [sample, channel] that could hold a wild sample. This only saves time."""
    if len(known):
        low, high = np.transpose(known)
        margin = GAP_OF_A_CODE * (high - low)
        is_suspect = ((columns < low - margin) | (columns > high + margin)).any(axis=0)
    else:
        is_suspect = _has_gap(columns, SMALLEST_GAP) | _is_code(columns).any(axis=0)
    return np.flatnonzero(is_suspect).tolist()


def _has_gap(columns: Array, gap: float) -> Array:
    """For each channel of [sample, channel], whether it may have a gap of so many widths of its middle."""
    if len(columns) < FEWEST_VALUES:
        return np.zeros(columns.shape[1], bool)
    ordered = np.sort(columns, axis=0).astype(np.float64)
    trimmed = _most_wild(len(ordered), LARGEST_SHARE)
    with np.errstate(invalid="ignore"):
        middle = ordered[-1 - trimmed] - ordered[trimmed]
        is_plain = np.diff(ordered, axis=0).max(axis=0) <= gap * middle
    return ~(is_plain & np.isfinite(middle))


def _is_code(values: Array) -> Array:
    return np.isin(values, _CODES) | (np.abs(values) >= _SMALLEST_HUGE_CODE)


def _most_wild(count: int, share: float) -> int:
    return max(int(share * count), min(FEW, count // 4))


def _input_fence(column: Array, known: tuple[float, float] | None, is_in_time: bool) -> tuple[float, float]:
    """The range of one channel's ordinary samples, or no bounds at all if each sample is ordinary."""
    column = column[np.isfinite(column)]
    is_code = _is_code(column)
    rest = column[~is_code].astype(np.float64)
    if not len(rest):
        return -np.inf, np.inf
    low, high = _fence(rest, known, is_in_time)
    ordinary = np.concatenate([rest[(low <= rest) & (rest <= high)], known or ()])
    margin = GAP_OF_A_CODE * np.ptp(ordinary)
    codes = column[is_code].astype(np.float64)
    is_near = (ordinary.min() - margin <= codes) & (codes <= ordinary.max() + margin)
    if np.isinf(low) and is_near.all():
        return -np.inf, np.inf
    ordinary = np.concatenate([ordinary, codes[is_near]])
    return ordinary.min(), ordinary.max()


def _fence(
    values: Array, known: tuple[float, float] | None, is_in_time: bool, smallest_gap: float = SMALLEST_GAP
) -> tuple[float, float]:
    """Grows a range from the middle of the values outwards, and stops at the first gap that is too wide."""
    if len(values) < (FEW if known else FEWEST_VALUES):
        return -np.inf, np.inf
    most = _most_wild(len(values), LARGEST_SHARE_IF_KNOWN if known else LARGEST_SHARE)
    by_distance = np.argsort(np.abs(values - np.median(values)), kind="stable")
    lows = np.minimum.accumulate(values[by_distance])
    highs = np.maximum.accumulate(values[by_distance])
    if known:
        lows, highs = np.minimum(lows, known[0]), np.maximum(highs, known[1])
    widths = highs - lows
    gaps = np.diff(widths)
    first = len(values) - most - 1
    for last in first + np.flatnonzero(gaps[first:] > smallest_gap * widths[first:-1]):
        far_rows = by_distance[last + 1 :]
        if widths[last]:
            middle = values[far_rows[(len(far_rows) - 1) // 2]]
            distance = max(lows[last] - middle, middle - highs[last]) / widths[last]
            is_wild = distance > _allowed_distance(values, np.sort(far_rows), widths[last], is_in_time)
        else:
            is_wild = gaps[last] > GAP_FROM_A_CONSTANT * max(abs(lows[last]), 1)
        if is_wild:
            return lows[last], highs[last]
    return -np.inf, np.inf


def _allowed_distance(values: Array, far_rows: Array, width: float, is_in_time: bool) -> float:
    """How far these rows may lie and still count as real. `width` is the range of the others."""
    far = values[far_rows]
    near = np.delete(values, far_rows)
    is_filled = _is_filled(near, width)
    moving = np.count_nonzero(np.abs(near - np.median(near)) > _NEAR * width)
    if not is_filled and moving < FEWEST_MOVING_VALUES:
        return DISTANCE_FROM_REST
    if _has_rhythm(far, far_rows):
        return DISTANCE_OF_A_PATTERN
    if _lasts(far, far_rows):
        is_short = is_filled and len(far) <= LONGEST_SHORT_BURST
        return DISTANCE_OF_A_SHORT_BURST if is_short else DISTANCE_OF_A_PATTERN
    if is_in_time:
        is_stuck = (np.diff(far_rows) == 1) & (np.diff(far) == 0)
        events = len(far) - int(is_stuck.sum())
    else:
        events = len(np.unique(far))  # windows overlap, so one sample shows in many
    return DISTANCE_OF_A_FEW if is_filled and events <= FEW else DISTANCE_OF_MANY


def _is_filled(values: Array, width: float) -> bool:
    """Whether the middle half of the values takes a fair part of this width."""
    lower, upper = np.percentile(values, [25, 75])
    return bool(upper - lower >= _NEAR * width > 0)


def _lasts(far: Array, rows: Array) -> bool:
    """Whether most far values are part of a burst, in which they change from each row to the next."""
    changes = np.count_nonzero((np.diff(rows) == 1) & (np.diff(far) != 0))
    return bool(changes >= max(SHORTEST_BURST - 1, len(far) / 2))


def _has_rhythm(far: Array, rows: Array) -> bool:
    """Whether peaks of differing heights come at a steady pace, as heel strikes do."""
    pauses = np.diff(rows)
    pauses = pauses[pauses > 1]
    if len(pauses) < FEW - 1 or len(np.unique(far)) < FEW:
        return False
    is_steady = np.abs(pauses / np.median(pauses) - 1) < 0.25
    return bool(is_steady.mean() > 0.75)


def _held(x: Array, is_wild: Array) -> Array:
    columns = x.reshape(-1, x.shape[-1])
    is_wild = is_wild.reshape(columns.shape)
    is_ordinary = ~is_wild & np.isfinite(columns)
    places = np.where(is_ordinary, np.arange(len(columns))[:, None], np.argmax(is_ordinary, axis=0))
    last_ordinary = np.take_along_axis(columns, np.maximum.accumulate(places, axis=0), axis=0)
    return np.where(is_wild, last_ordinary, columns).reshape(x.shape)
