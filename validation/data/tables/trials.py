"""A table's time, the trials in it, and its gaps."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array

from .sheet import Cells, Column, Sheet, key, matches

LABELS = {
    "subject": ("subject", "subject_id", "participant", "participant_id"),
    "trial": ("trial", "trial_id", "trial_number"),
    "side": ("side",),
}
COUNTERS = ("PacketCounter", "Frame", "Sub Frame")
GAP = 1.5  # periods
_TIME = re.compile(
    r"(elapsed_?)?(time|timestamp|time_stamp|t|zeit|temps|tiempo|seconds)(_(s|secs?|ms|us|ns))?"
)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d*)?)")


def find_times(sheet: Sheet, places: Sequence[int]) -> list[int]:
    """The time column of each place. Where sensors have their own, it is the nearest one to the left."""
    found = [
        i
        for i, column in enumerate(sheet.columns)
        if _is_time(column) and (i not in places or key(column.title) == "time")
    ]
    if len({key(sheet.columns[i].title) for i in found}) > 1:
        found = [min(found, key=lambda i: not key(sheet.columns[i].title).startswith("time"))]
    return [max((i for i in found if i <= place), default=found[0]) for place in places] if found else []


def _is_time(column: Column) -> bool:
    name, unit = column.name_and_unit
    return bool(_TIME.fullmatch(key(name))) or (key(name), unit) == ("x", "s")


def find_one(sheet: Sheet, names: Sequence[str]) -> int | None:
    return next((found[0] for name in names if (found := matches(sheet.columns, name))), None)


def clock_times(cells: Cells) -> Array:
    """In seconds, from times of day or dates. NaN where a cell is neither."""
    seconds = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if clock := _CLOCK.fullmatch(text := str(cell).strip()):
            seconds[i] = (
                3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3].replace(",", "."))
            )
        elif text:
            with suppress(ValueError, OverflowError):
                moment = datetime.fromisoformat(text)
                seconds[i] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return seconds


def common_time(sheet: Sheet, times: dict[int, Array], titles: dict[int, str]) -> Array:
    """`titles` names a channel of each time column."""
    (first, own), *others = times.items()
    step = _period(own) or 0
    for place, other in others:
        if (np.abs(other - own) > step / 2).any():
            rates = (f"{titles[i]!r} steps by {_period(times[i]) or 0:.4g}" for i in (first, place))
            raise InputError(
                f"the columns of {sheet.name} have different times: {', and '.join(rates)}.",
                "Resample them to one rate, or pick columns of one sensor.",
            )
    return own


def counted_samples(packets: Array | None, frames: Array | None, sub_frames: Array | None) -> Array | None:
    """The number of each sample, from Xsens's counter, which wraps, or Vicon's frames."""
    if packets is not None and np.isfinite(packets).all():
        return np.unwrap(packets, period=2**16)
    if frames is None or sub_frames is None:
        return frames
    return frames * (sub_frames.max() + 1) + sub_frames


def gap_note(times: Array, trial_starts: Sequence[int], place: Callable[[int], str]) -> list[str]:
    steps = np.diff(times.astype(np.float64))
    steps[np.array(trial_starts[1:], int) - 1] = np.nan
    if not (period := _period_of_steps(steps)) or not len(
        gaps := np.flatnonzero(steps > GAP * period * 1.001)
    ):
        return []
    if np.mean(steps > GAP * period) > 0.1 and np.nanmax(steps) <= 2.01 * period:
        return []  # the times are rounded to about a period
    worst = gaps[np.argmax(steps[gaps])]
    count = round(steps[worst] / period) - 1
    missing = f"{count:,} samples are" if count > 1 else "1 sample is"
    return [
        f"Time has {len(gaps):,} gap{'s' * (len(gaps) > 1)}. The longest is ahead of "
        f"{place(worst + 1)}, from "
        f"{times[worst]:.10g} to {times[worst + 1]:.10g}: about {missing} "
        "missing. The state runs on across a gap; a `trial` column would reset it."
    ]


def _period(times: Array) -> float | None:
    return _period_of_steps(np.diff(times))


def _period_of_steps(steps: Array) -> float | None:
    forward = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.sort(forward)[(len(forward) - 1) // 2]) if len(forward) else None
