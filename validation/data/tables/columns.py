"""Chooses the columns of a sheet that a model needs, and reads them as numbers and labels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import MAX_DATA_VALUES
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array

from .cells import NumberReader
from .sheet import Cells, Sheet, position
from .trials import COUNTERS, LABELS, clock_times, find_one, find_times


class Required(NamedTuple):
    """A column in which each cell must be a number or be missing."""

    column: int
    channel: Channel


@dataclass(frozen=True)
class Selection:
    """The columns to read, by their indices in the sheet."""

    inputs: list[Required]
    truths: list[Required]
    optional_truths: dict[str, int]  # by the name of an output channel
    clocks: list[int]  # the time column of each input; empty if there is none
    counters: list[int | None]  # one for each of COUNTERS
    labels: dict[str, int]  # by a key of LABELS

    @property
    def extras(self) -> list[int]:
        """The columns of numbers that the recording can do without, each once."""
        indices = [*self.clocks, *self.counters, *self.optional_truths.values()]
        return list(dict.fromkeys(index for index in indices if index is not None))


@dataclass(frozen=True)
class Content:
    """What the columns of a `Selection` hold."""

    lines: Array  # of the rows
    inputs: list[Array]
    truths: list[Array]
    extras: dict[int, Array]  # by the column's index; NaN where it could not be read
    label_changes: dict[str, dict[int, str]]  # for each kind of label, its new value by the row


class _LabelReader:
    """Finds the rows where a label changes. An empty cell has the label above it, as under a merged cell."""

    def __init__(self) -> None:
        self.changes: dict[int, str] = {}
        self._rows_read = 0
        self._current = ""

    def add(self, cells: Cells) -> None:
        values = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        differing_rows = np.flatnonzero(values[1:] != values[:-1]) + 1
        for row in [0, *differing_rows.tolist()]:
            label = str(values[row]).strip().removesuffix(".0")
            if label.casefold() not in (self._current, "", "nan"):
                self.changes[self._rows_read + row] = label
                self._current = label.casefold()
        self._rows_read += len(values)


def select_columns(sheet: Sheet, inputs: Sequence[Channel], truths: Sequence[Channel]) -> Selection:
    """Find the columns of these channels, and those that tell the time and the trial."""
    input_columns = [Required(sheet.find(channel), channel) for channel in inputs]
    if any(_is_given_by_number(sheet, required) for required in input_columns):
        sheet.notes.append(f"The columns of {sheet.name} are counted from 1.")
    input_indices = [required.column for required in input_columns]

    truth_columns = []
    optional_truths = {}
    for channel in truths:
        if channel.column:
            truth_columns.append(Required(sheet.find(channel), channel))
        else:
            with suppress(InputError):
                optional_truths[channel.name] = sheet.find(channel)
    labels = {kind: find_one(sheet, names) for kind, names in LABELS.items()}
    return Selection(
        inputs=input_columns,
        truths=truth_columns,
        optional_truths={name: i for name, i in optional_truths.items() if i not in input_indices},
        clocks=find_times(sheet, input_indices),
        counters=[find_one(sheet, [name]) for name in COUNTERS],
        labels={kind: index for kind, index in labels.items() if index is not None},
    )


def _is_given_by_number(sheet: Sheet, required: Required) -> bool:
    given = required.channel.column or ""
    return position(given) == required.column and sheet.columns[required.column].title != given


def read_columns(sheet: Sheet, selection: Selection) -> Content:
    """Read the selected columns, a chunk of rows at a time."""
    required = selection.inputs + selection.truths
    indices = [*(column for column, _ in required), *selection.extras, *selection.labels.values()]
    required_reader = NumberReader(sheet)
    extras_reader = NumberReader(sheet)
    label_readers = {kind: _LabelReader() for kind in selection.labels}
    line_parts = list[Array]()
    required_parts = [list[Array]() for _ in required]
    extra_parts = {index: list[Array]() for index in selection.extras}
    row_count = 0
    for lines, chunk_columns in sheet.read(indices):
        row_count += len(lines)
        if row_count * len(required) > MAX_DATA_VALUES:
            raise InputError(f"{sheet.name} holds over {MAX_DATA_VALUES:,} values.", "Give a part of it.")
        if not len(lines):
            continue
        line_parts.append(lines)
        columns = iter(chunk_columns)  # in the order of `indices`
        for (index, channel), parts in zip(required, required_parts, strict=True):
            title = sheet.columns[index].title or str(index + 1)
            parts.append(required_reader.read(next(columns), lines, title, channel.labels))
        for index, parts in extra_parts.items():
            parts.append(_read_extra(extras_reader, next(columns), lines, is_time=index in selection.clocks))
        for label_reader in label_readers.values():
            label_reader.add(next(columns))
    if not line_parts:
        raise InputError(f"{sheet.name} has a header but no rows.", "Give a file with samples in it.")
    required_reader.check_commas(extras_reader)

    whole = [np.concatenate(parts) for parts in required_parts]
    return Content(
        lines=np.concatenate(line_parts),
        inputs=whole[: len(selection.inputs)],
        truths=whole[len(selection.inputs) :],
        extras={index: np.concatenate(parts) for index, parts in extra_parts.items()},
        label_changes={kind: reader.changes for kind, reader in label_readers.items()},
    )


def _read_extra(reader: NumberReader, cells: Cells, lines: Array, is_time: bool) -> Array:
    try:
        return reader.read(cells, lines, title="", labels={})
    except InputError:
        return clock_times(cells) if is_time else np.full(len(cells), np.nan)
