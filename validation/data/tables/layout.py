"""Finds the header among a file's rows of text, and the samples among its titles, comments and totals."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, dropwhile, islice
from operator import itemgetter
from statistics import median_low

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Channel

from .cells import MISSING, as_number
from .sheet import Chunk, Column, Sheet, is_unit, key, position

Row = tuple[int, list[str]]  # with its line
Rows = Callable[[], Iterator[Row]]

HEAD_ROWS, CHUNK_ROWS, MOST_COLUMNS = 200, 4096, 20_000
_COMMENT = re.compile(r"\s*(#(?!N/A)|//|%)")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average)\W*\Z", re.IGNORECASE)
_STATISTIC = re.compile(r"\s*(avg|std|stdev|sd|min|max|median|count)\W*\Z", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """`rank` orders the readings of one file: by the names found, then by how well the rows fit."""

    line: int  # of the last row ahead of the samples
    titles: list[str]
    columns: list[Column]
    above: list[str]  # the text ahead of it
    rank: tuple[int, bool, int]


def find_header(rows: Rows, channels: Sequence[Channel], later_sections: bool = False) -> Header:
    headers = (_header_in(head, channels) for head in islice(_heads(rows()), 50 if later_sections else 1))
    return max(headers, key=lambda header: header.rank[0], default=Header(0, [], [], [], (-1, False, 0)))


def _heads(rows: Iterator[Row]) -> Iterator[list[Row]]:
    """The first rows of the file, and then those of each part that starts with text behind an empty row."""
    head, was_empty, has_samples = list[Row](), False, False
    for line, cells in rows:
        if len(cells) > MOST_COLUMNS:
            raise ValueError(f"line {line} has more than {MOST_COLUMNS:,} cells")
        if not (is_empty := not any(map(str.strip, cells))):
            if was_empty and has_samples and not _count_numbers(cells):
                yield from [head] * (len(head) < HEAD_ROWS)
                head, has_samples = [], False
            if len(head) < HEAD_ROWS:
                head.append((line, cells))
                has_samples = has_samples or _count_numbers(cells) > max(1, _count_filled(cells) // 2)
                yield from [head] * (len(head) == HEAD_ROWS)
        was_empty = is_empty
    yield from [head] * (0 < len(head) < HEAD_ROWS)


def _header_in(head: list[Row], channels: Sequence[Channel]) -> Header:
    names, counts = [c.column or c.name for c in channels], [_count_numbers(cells) for _, cells in head]
    usual = median_low([count for count in counts if count] or [1])
    first = next(
        (i for i, n in enumerate(counts) if 2 * n >= max(usual + 1, _count_filled(head[i][1]))), None
    )
    # Titles may be numbers too, so the first row that looks like samples may still be the header.
    texts = [i for i in range(len(head)) if not counts[i] or first is None or i < first]
    texts += [first] if first is not None and _may_be_titles(head[first][1], names) else []
    found = {i: _count_names(_columns(head, i), names) for i in texts}
    if any(found.values()):
        at = max(found, key=lambda i: (found[i], _count_filled(head[i][1]), -i))
    else:
        named = [i for i in texts if counts[i] < _count_filled(head[i][1]) or _counts_up(head[i][1])]
        near = [i for i in named if first is None or 0 <= first - i <= 3]
        wide = [i for i in near if first is None or 2 * _count_filled(head[i][1]) > usual]
        at = max(wide, key=lambda i: (not _is_units(head[i][1]), _count_filled(head[i][1]), -i), default=-1)
    start = at + 1 if at >= 0 else first or 0
    titles = head[at][1] if at >= 0 else [""] * len(head[start][1])
    columns = _columns(head, at) if at >= 0 else [Column("")] * len(titles)
    labels = {label.casefold() for channel in channels for label in channel.labels}
    for _, cells in head[start : start + 3]:
        if not (_COMMENT.match(cells[0]) or _is_below_titles(cells, labels)):
            break
        columns, start = columns if _COMMENT.match(cells[0]) else _with_units(columns, cells), start + 1
    samples = [cells for _, cells in head[start : start + 20] if not _COMMENT.match(cells[0])]
    fits = 2 * sum(_fits(cells, titles) for cells in samples) > len(samples)
    cleanness = sum(2 * _count_numbers(cells) - _count_filled(cells) for cells in samples)
    above = [" ".join(cells).strip() for _, cells in head[: max(at, 0)]]
    return Header(
        head[start - 1][0] if start else 0, titles, columns, above, (found.get(at, 0), fits, cleanness)
    )


def _may_be_titles(cells: list[str], names: Sequence[str]) -> bool:
    """pandas numbers its columns from 0. Other numbers are titles only if they cannot be meant as places."""
    places = [position(name) for name in names]
    is_mixed = _count_numbers(cells) < _count_filled(cells) and key(cells[0]) in ("time", "t", "frame")
    return (
        _counts_up(cells) or is_mixed or not all(place is not None and place < len(cells) for place in places)
    )


def _counts_up(cells: list[str]) -> bool:
    return [cell.strip() for cell in cells if cell.strip()] == list(map(str, range(_count_filled(cells))))


def _columns(head: list[Row], at: int) -> list[Column]:
    titles, above = head[at][1], head[at - 1][1] if at and head[at - 1][0] == head[at][0] - 1 else []
    groups: Iterator[str] = accumulate(above * any(above[1:]), _filled_or_last)
    return [Column(title.strip(), next(groups, "").strip()) for title in titles]


def _filled_or_last(last: str, cell: str) -> str:
    return cell.strip() or last


def _with_units(columns: list[Column], cells: list[str]) -> list[Column]:
    """A cell may also name the quantity, as in "Force[N]", which then is the title of a column
    without one.
    """
    result = []
    for column, cell in zip(columns, chain(map(str.strip, cells), [""] * len(columns)), strict=False):
        unit = Column(cell).name_and_unit[1] or cell * (not set(cell) <= set("-=:"))
        result.append(Column(column.title or cell * (not is_unit(cell)), column.group, column.unit or unit))
    return result


def _count_names(columns: list[Column], names: Sequence[str]) -> int:
    titles = (text for c in columns for text in (c.title, c.full_title, c.name_and_unit[0]))
    keys = {key(title).replace("_", "") for title in titles} - {""}
    return sum(key(name).replace("_", "") in keys for name in names)


def _count_numbers(cells: list[str]) -> int:
    return sum(as_number(cell) is not None for cell in cells[:500] if cell)


def _count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells[:500])


def _is_units(cells: list[str]) -> bool:
    return all(is_unit(Column(cell).name_and_unit[1] or cell) for cell in cells)


def _is_below_titles(cells: list[str], labels: set[str]) -> bool:
    """A units row or a rule. A unit may be 1."""
    words = {cell.strip().casefold() for cell in cells} - {"1", "true", "false"} - MISSING
    return bool(words) and not words & labels and not _count_numbers(list(words))


def _fits(cells: list[str], titles: list[str]) -> bool:
    shorter, longer = sorted((cells, titles), key=len)
    return not any(map(str.strip, longer[len(shorter) :])) and (any(titles) or len(cells) >= len(titles) - 1)


def sheet_of(name: str, rows: Rows, header: Header) -> Sheet:
    def read(places: Sequence[int]) -> Iterator[Chunk]:
        samples = _samples(sheet, dropwhile(lambda row: row[0] <= header.line, rows()), header, places[0])
        while chunk := list(islice(samples, CHUNK_ROWS)):
            lines, cells = zip(*chunk, strict=True)
            yield np.array(lines), [list(map(itemgetter(place), cells)) for place in places]

    sheet = Sheet(name, header.columns, read, has_lines=True)
    return sheet


def _samples(sheet: Sheet, rows: Iterator[Row], header: Header, probe: int) -> Iterator[Row]:
    """`probe` is a column of the model's. A row that has a digit there needs few other tests."""
    width, last, text_line, first_cell, totals = len(header.titles), header.line, 0, None, list[int]()
    is_other_table = is_under_header = False
    for line, cells in rows:
        is_plain = len(cells) == width and cells[probe][-1:].isdigit() and not text_line
        if is_plain and (cells[0] == first_cell or cells[0][:1].isdigit()):
            last, is_under_header = line, False
            yield line, cells
            continue
        filled = [cell for cell in cells if cell.strip()]
        if not filled or _COMMENT.match(cells[0]):
            continue
        if _TOTAL.match(filled[0]) or (
            _STATISTIC.match(filled[0]) and (probe == 0 or _is_numeric(first_cell))
        ):
            totals.append(line)
        elif [key(cell) for cell in filled] == [key(title) for title in header.titles if title.strip()]:
            sheet.new_trials += [line] * bool(text_line)
            text_line, is_other_table, is_under_header = 0, False, True
        elif (
            not is_plain
            and _is_below_titles(cells, set())
            and (text_line or line > last + 1 or len(filled) == 1)
        ):
            text_line = 0 if is_under_header else text_line or line
            is_other_table |= len(filled) > 1 and not is_under_header
        elif text_line and not is_other_table and len(filled) > 1:
            raise InputError(
                f"{sheet.where(text_line)} is text among the samples.", "Remove it, or start it with #."
            )
        elif not text_line:
            if not _fits(cells, header.titles):
                raise InputError(
                    f"{sheet.where(line)} has {len(cells)} cells, but the header has {width}.",
                    "The file may be cut off, or a cell may hold the separator. Correct or remove that line.",
                )
            last, first_cell, is_under_header = line, cells[0], False
            yield line, cells + [""] * (width - len(cells))
    if totals:
        sheet.notes.append(
            f"{len(totals)} rows of totals are left out, the first at {sheet.where(totals[0])}."
        )
    if text_line:
        sheet.notes.append(f"The table ends ahead of {sheet.where(text_line)}; what follows is left out.")


def _is_numeric(cell: str | None) -> bool:
    return cell is None or as_number(cell) is not None
