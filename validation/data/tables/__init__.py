"""Reads the columns that a model needs from a recording, in whichever way a lab saved it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import MAX_DATA_VALUES
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array

from . import trials
from .cells import Numbers
from .sheet import Cells, Sheet, position


@dataclass(frozen=True)
class Table:
    values: Array  # as [row, channel]
    truth: dict[str, Array]
    lines: Array | None
    times: Array | None
    ticks: Array | None  # the times, or else a counter, to find gaps by
    trial_starts: tuple[int, ...]
    trial_labels: tuple[dict[str, str], ...]
    notes: list[str]


class _Labels:
    """Where a label changes. An empty cell has the label above it, as under a merged cell."""

    def __init__(self) -> None:
        self.changes: dict[int, str] = {}
        self._rows, self._last = 0, ""

    def add(self, cells: Cells) -> None:
        values = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        for row in (0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()):
            label = str(values[row]).strip().removesuffix(".0")
            if label.casefold() not in (self._last, "", "nan"):
                self.changes[self._rows + row], self._last = label, label.casefold()
        self._rows += len(values)


def read_table(sheet: Sheet, inputs: Sequence[Channel], truths: Sequence[Channel] = ()) -> Table:
    """A truth without a `column` is optional, and so never the cause of an error."""
    places = [sheet.find(channel) for channel in inputs]
    if any(
        position(c.column or "") == i and sheet.columns[i].title != c.column
        for i, c in zip(places, inputs, strict=True)
    ):
        sheet.notes.append(f"The columns of {sheet.name} are counted from 1.")
    needed, optional = list(zip(places, inputs, strict=True)), dict[str, int]()
    for channel in truths:
        if channel.column:
            needed.append((sheet.find(channel), channel))
        else:
            with suppress(InputError):
                optional[channel.name] = sheet.find(channel)
    optional = {name: place for name, place in optional.items() if place not in places}
    clocks = trials.find_times(sheet, places)
    counters = [trials.find_one(sheet, [name]) for name in trials.COUNTERS]
    lenient = list(dict.fromkeys(i for i in (*clocks, *counters, *optional.values()) if i is not None))
    labels = {
        kind: i for kind, names in trials.LABELS.items() if (i := trials.find_one(sheet, names)) is not None
    }
    lines, columns, extras, changes = _read_columns(sheet, needed, lenient, clocks, labels)

    # Where a slower sensor's rows run out, so does its time.
    count = min((_rows_with_values(extras[i], columns[n]) for n, i in enumerate(clocks)), default=len(lines))
    titles = {clock: c.column or c.name for clock, c in zip(clocks, inputs, strict=False)}
    times = trials.common_time(sheet, {i: extras[i][:count] for i in clocks}, titles) if clocks else None
    times = times if times is not None and np.isfinite(times).mean() > 0.5 else None
    ticks = trials.counted_samples(*(None if i is None else extras[i][:count] for i in counters))
    if times is None and sheet.rate_hz:
        times = (np.arange(count) if ticks is None else ticks) / sheet.rate_hz
    with np.errstate(over="ignore"):
        values = np.stack([column[:count].astype(np.float32) for column in columns[: len(inputs)]], axis=1)
    _check_values(sheet, values, inputs, lines, times)

    breaks = [] if times is None else (np.flatnonzero(np.diff(times) < 0) + 1).tolist()
    breaks += [
        *np.searchsorted(lines, sheet.new_trials).tolist(),
        *(r for own in changes.values() for r in own),
    ]
    starts = tuple(sorted({0, *(row for row in breaks if row < count)}))
    current = dict.fromkeys(changes, "")
    named = tuple(current := {k: changes[k].get(start, v) for k, v in current.items()} for start in starts)
    truth = {
        c.name: y[:count] for (_, c), y in zip(needed[len(inputs) :], columns[len(inputs) :], strict=True)
    }
    truth |= {name: extras[i][:count] for name, i in optional.items() if np.isfinite(extras[i]).any()}
    own_lines = lines[:count] if sheet.has_lines else None
    return Table(
        values, truth, own_lines, times, ticks if times is None else times, starts, named, sheet.notes
    )


def _read_columns(
    sheet: Sheet,
    needed: Sequence[tuple[int, Channel]],
    lenient: Sequence[int],
    clocks: Sequence[int],
    labels: dict[str, int],
) -> tuple[Array, list[Array], dict[int, Array], dict[str, dict[int, str]]]:
    numbers, others, own_labels = Numbers(sheet), Numbers(sheet), {kind: _Labels() for kind in labels}
    places = [*(place for place, _ in needed), *lenient, *labels.values()]
    lines, parts, count = list[Array](), [list[Array]() for _ in places], 0
    for own_lines, columns in sheet.read(places):
        if (count := count + len(own_lines)) * len(needed) > MAX_DATA_VALUES:
            raise InputError(f"{sheet.name} holds over {MAX_DATA_VALUES:,} values.", "Give a part of it.")
        if not len(own_lines):
            continue
        lines.append(own_lines)
        for (place, channel), cells, part in zip(needed, columns, parts, strict=False):
            part.append(
                numbers.read(cells, own_lines, sheet.columns[place].title or str(place + 1), channel.labels)
            )
        for place, cells, part in zip(lenient, columns[len(needed) :], parts[len(needed) :], strict=False):
            try:
                part.append(others.read(cells, own_lines, "", {}))
            except InputError:
                part.append(trials.clock_times(cells) if place in clocks else np.full(len(cells), np.nan))
        for own, cells in zip(own_labels.values(), columns[len(places) - len(labels) :], strict=True):
            own.add(cells)
    if not lines:
        raise InputError(f"{sheet.name} has a header but no rows.", "Give a file with samples in it.")
    numbers.check_marks(others)
    whole = [np.concatenate(part) for part in parts[: len(places) - len(labels)]]
    extras = dict(zip(lenient, whole[len(needed) :], strict=True))
    return (
        np.concatenate(lines),
        whole[: len(needed)],
        extras,
        {k: own.changes for k, own in own_labels.items()},
    )


def _rows_with_values(times: Array, values: Array) -> int:
    return len(times) - int(np.argmax(np.isfinite(times[::-1]) | np.isfinite(values[::-1])))


def _check_values(
    sheet: Sheet, values: Array, inputs: Sequence[Channel], lines: Array, times: Array | None
) -> None:
    for channel, column in zip(inputs, values.T, strict=True):
        if np.isnan(column).all():
            sheet.notes.append(f"The column {channel.column or channel.name!r} of {sheet.name} is empty.")
    sums = values[:-1].sum(axis=0, dtype=np.float64)
    is_sum = np.isclose(values[-1], sums, 1e-5, 0) & (np.count_nonzero(values[:-1], axis=0) > 2)
    if is_sum.sum() > 1 and 2 * is_sum.sum() > len(inputs) and (times is None or not times[-1] > times[-2]):
        raise InputError(
            f"{sheet.where(lines[len(values) - 1])} holds the sums of the rows above it.",
            "Remove it, or start it with the word Total.",
        )
