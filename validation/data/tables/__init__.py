"""Reads the columns that a model needs from a recording, in whichever way a lab saved it.

`text`, `workbook` and `columnar` each open one family of files as a `Sheet`. `read_table` then applies one
set of rules for columns, numbers, time and trials to any sheet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array

from .columns import Content, Selection, read_columns, select_columns
from .sheet import Sheet, title_of
from .trials import common_time, counted_samples


@dataclass(frozen=True)
class Table:
    """A recording as it was read from a sheet."""

    values: Array  # the inputs, as [row, channel]
    truth: dict[str, Array]  # by the name of an output channel
    lines: Array | None  # of the rows, where the file has lines
    times: Array | None
    times_or_counts: Array | None  # the times or else a counter of samples, to find gaps by
    trial_starts: tuple[int, ...]
    trial_labels: tuple[dict[str, str], ...]
    notes: list[str]


def read_table(sheet: Sheet, inputs: Sequence[Channel], truths: Sequence[Channel] = ()) -> Table:
    """Read these channels. A truth without a `column` is optional, and so never the cause of an error."""
    selection = select_columns(sheet, inputs, truths)
    content = read_columns(sheet, selection)
    count = _count_rows(selection, content)
    extras = {index: column[:count] for index, column in content.extras.items()}

    times = _stated_times(sheet, selection, extras)
    packets, frames, sub_frames = (None if index is None else extras[index] for index in selection.counters)
    sample_numbers = counted_samples(packets, frames, sub_frames)
    if times is None and sheet.rate_hz:
        times = (np.arange(count) if sample_numbers is None else sample_numbers) / sheet.rate_hz
    with np.errstate(over="ignore"):
        values = np.stack([column[:count].astype(np.float32) for column in content.inputs], axis=1)
    _note_empty_columns(sheet, values, inputs)
    _refuse_row_of_sums(sheet, values, content.lines, times)

    truth = {}
    for required, column in zip(selection.truths, content.truths, strict=True):
        truth[required.channel.name] = column[:count]
    for name, index in selection.optional_truths.items():
        if np.isfinite(content.extras[index]).any():
            truth[name] = extras[index]
    starts = _trial_starts(sheet, content, times, count)
    return Table(
        values=values,
        truth=truth,
        lines=content.lines[:count] if sheet.has_lines else None,
        times=times,
        times_or_counts=sample_numbers if times is None else times,
        trial_starts=starts,
        trial_labels=_trial_labels(content.label_changes, starts),
        notes=sheet.notes,
    )


def _count_rows(selection: Selection, content: Content) -> int:
    """The rows that each input has. Where a slower sensor's rows run out, so does its time."""
    count = len(content.lines)
    for clock, values in zip(selection.clocks, content.inputs, strict=False):
        is_filled = np.isfinite(content.extras[clock]) | np.isfinite(values)
        empty_at_end = int(np.argmax(is_filled[::-1]))
        count = min(count, len(values) - empty_at_end)
    return count


def _stated_times(sheet: Sheet, selection: Selection, extras: Mapping[int, Array]) -> Array | None:
    """The time column, unless there is none or it is mostly empty."""
    if not selection.clocks:
        return None
    pairs = zip(selection.clocks, selection.inputs, strict=True)
    titles = {clock: title_of(required.channel) for clock, required in pairs}
    times = common_time(sheet, {clock: extras[clock] for clock in selection.clocks}, titles)
    return times if np.isfinite(times).mean() > 0.5 else None


def _trial_starts(sheet: Sheet, content: Content, times: Array | None, count: int) -> tuple[int, ...]:
    """A trial starts where time steps back, where the header comes again, and where a label changes."""
    rows = np.searchsorted(content.lines, sheet.new_trials).tolist()
    if times is not None:
        rows += (np.flatnonzero(np.diff(times) < 0) + 1).tolist()
    for changes in content.label_changes.values():
        rows += changes.keys()
    return tuple(sorted({0, *(row for row in rows if row < count)}))


def _trial_labels(
    label_changes: Mapping[str, Mapping[int, str]], starts: Sequence[int]
) -> tuple[dict[str, str], ...]:
    """A trial keeps each label of the one before, unless that label changes at its start."""
    labels = dict.fromkeys(label_changes, "")
    by_trial = []
    for start in starts:
        labels = {kind: label_changes[kind].get(start, label) for kind, label in labels.items()}
        by_trial.append(labels)
    return tuple(by_trial)


def _note_empty_columns(sheet: Sheet, values: Array, inputs: Sequence[Channel]) -> None:
    for channel, column in zip(inputs, values.T, strict=True):
        if np.isnan(column).all():
            sheet.notes.append(f"The column {title_of(channel)!r} of {sheet.name} is empty.")


def _refuse_row_of_sums(sheet: Sheet, values: Array, lines: Array, times: Array | None) -> None:
    """A last row of totals that has no title would pass for a sample."""
    sums = values[:-1].sum(axis=0, dtype=np.float64)
    is_sum = np.isclose(values[-1], sums, rtol=1e-5, atol=0) & (np.count_nonzero(values[:-1], axis=0) > 2)
    are_most_sums = is_sum.sum() > 1 and 2 * is_sum.sum() > len(is_sum)
    if are_most_sums and (times is None or not times[-1] > times[-2]):
        raise InputError(
            f"{sheet.where(lines[len(values) - 1])} holds the sums of the rows above it.",
            "Remove it, or start it with the word Total.",
        )
