"""A table's time, the columns that tell its trials apart, and its gaps."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array

from .sheet import Cells, Column, Sheet, matches, plain_name, split_title

# The kinds of label, each with the titles that its column may have. A trial ends where one changes.
LABELS = {
    "subject": ("subject", "subject_id", "participant", "participant_id"),
    "trial": ("trial", "trial_id", "trial_number"),
    "side": ("side",),
}
COUNTERS = ("PacketCounter", "Frame", "Sub Frame")  # in the order that `counted_samples` takes them
GAP = 1.5  # periods
_TIME = re.compile(
    r"(elapsed_?)?(time|timestamp|time_stamp|t|zeit|temps|tiempo|seconds)(_(s|secs?|ms|us|ns))?"
)
_TIME_OF_DAY = re.compile(r"(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d(?:[.,]\d*)?)")


def find_times(sheet: Sheet, inputs: Sequence[int]) -> list[int]:
    """The time column of each input column, or an empty list if the sheet has none.

    Where each sensor has its own, under one title, it is the nearest one to the left.
    """
    titles = {i: plain_name(column.title) for i, column in enumerate(sheet.columns) if _is_time(column)}
    # An input that is called "t" is hardly the time.
    found = [i for i, title in titles.items() if i not in inputs or title == "time"]
    if not found:
        return []
    if len({titles[i] for i in found}) > 1:
        plainly_named = [i for i in found if titles[i].startswith("time")]
        found = (plainly_named or found)[:1]
    return [max((i for i in found if i <= column), default=found[0]) for column in inputs]


def _is_time(column: Column) -> bool:
    name, unit = split_title(column.title)
    is_delsys_time = plain_name(name) == "x" and unit == "s"
    return is_delsys_time or bool(_TIME.fullmatch(plain_name(name)))


def find_one(sheet: Sheet, names: Sequence[str]) -> int | None:
    """The first column that has the first of these names to be found."""
    for name in names:
        if found := matches(sheet.columns, name):
            return found[0]
    return None


def clock_times(cells: Cells) -> Array:
    """Times of day or ISO dates, in seconds. NaN where a cell is neither."""
    return np.array([_seconds(str(cell).strip()) for cell in cells], np.float64)


def _seconds(text: str) -> float:
    if time := _TIME_OF_DAY.fullmatch(text):
        seconds = float(time["seconds"].replace(",", "."))
        return 3600 * float(time["hours"] or 0) + 60 * float(time["minutes"]) + seconds
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return np.nan


def common_time(sheet: Sheet, times: Mapping[int, Array], titles: Mapping[int, str]) -> Array:
    """The first of some time columns, with which the others must agree. `titles` names an input of each."""
    first, *others = times
    tolerance = (_period(times[first]) or 0) / 2
    for other in others:
        if (np.abs(times[other] - times[first]) > tolerance).any():
            steps = [f"{titles[i]!r} steps by {_period(times[i]) or 0:.4g}" for i in (first, other)]
            raise InputError(
                f"the columns of {sheet.name} have different times: {', and '.join(steps)}.",
                "Resample them to one rate, or pick columns of one sensor.",
            )
    return times[first]


def counted_samples(packets: Array | None, frames: Array | None, sub_frames: Array | None) -> Array | None:
    """The number of each sample, from Xsens's counter, which wraps, or Vicon's frames."""
    if packets is not None and np.isfinite(packets).all():
        return np.unwrap(packets, period=2**16)
    if frames is None or sub_frames is None:
        return frames
    return frames * (sub_frames.max() + 1) + sub_frames


def gap_notes(times: Array, trial_starts: Sequence[int], place: Callable[[int], str]) -> list[str]:
    """A note on the gaps inside the trials, if there are any. `place` gives a row in words."""
    steps = np.diff(times.astype(np.float64))
    steps[np.array(trial_starts[1:], int) - 1] = np.nan
    period = _usual_step(steps)
    if not period:
        return []
    gaps = np.flatnonzero(steps > GAP * period * 1.001)
    if not len(gaps):
        return []
    if np.mean(steps > GAP * period) > 0.1 and np.nanmax(steps) <= 2.01 * period:
        return []  # the times are rounded to about a period
    longest = gaps[np.argmax(steps[gaps])]
    missing = round(steps[longest] / period) - 1
    gap_count = f"{len(gaps):,} gaps" if len(gaps) > 1 else "1 gap"
    samples_are = f"{missing:,} samples are" if missing > 1 else "1 sample is"
    return [
        f"Time has {gap_count}. The longest is ahead of {place(longest + 1)}, from "
        f"{times[longest]:.10g} to {times[longest + 1]:.10g}: about {samples_are} missing. "
        "The state runs on across a gap; a `trial` column would reset it."
    ]


def _period(times: Array) -> float | None:
    return _usual_step(np.diff(times))


def _usual_step(steps: Array) -> float | None:
    """The lower median of the steps that go forward."""
    forward = steps[np.isfinite(steps) & (steps > 0)]
    if not len(forward):
        return None
    return float(np.sort(forward)[(len(forward) - 1) // 2])
