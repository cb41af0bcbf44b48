"""Finds the header among a file's rows of text, below any titles and comments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from onbeat.compiler.interface import Channel

from .rows import Row, RowSource, count_filled, count_numbers, fits_under, is_comment, is_empty, is_words
from .sheet import MOST_COLUMNS, Column, joined_name, plain_name, position, split_title, title_of
from .units import is_unit

HEAD_ROWS = 200  # at the start of a section, among which its header is looked for
MOST_SECTIONS = 50
MOST_ROWS_UNDER_TITLES = 3  # of units, rules or comments
RANKED_SAMPLES = 20
_RULE_CHARACTERS = frozenset("-=:")


class Rank(NamedTuple):
    """Orders the readings of one file, such as those with each separator. The highest is the best."""

    names_found: int  # of the wanted channels
    do_samples_fit: bool  # most of the first samples are as wide as the header
    cleanness: int  # their cells that are numbers, less those that are text


@dataclass(frozen=True)
class Header:
    """What stands ahead of a table's samples."""

    line: int  # the last one ahead of the samples
    titles: list[str]  # the cells of the row of titles; all are empty if there is none
    columns: list[Column]
    above: list[str]  # the lines ahead of the titles
    rank: Rank


NO_HEADER = Header(line=0, titles=[], columns=[], above=[], rank=Rank(-1, False, 0))  # of a file with no rows


@dataclass(frozen=True)
class _HeadRow:
    """One of the first rows of a section, with the counts of its cells."""

    line: int
    cells: list[str]
    numbers: int
    filled: int


def find_header(rows: RowSource, channels: Sequence[Channel], later_sections: bool = False) -> Header:
    """The header of the file's first section or, with `later_sections`, the one that names most channels."""
    heads = islice(_heads(rows()), MOST_SECTIONS if later_sections else 1)
    headers = (_header_in(head, channels) for head in heads)
    return max(headers, key=lambda header: header.rank.names_found, default=NO_HEADER)


def _heads(rows: Iterator[Row]) -> Iterator[list[_HeadRow]]:
    """The first rows of each section. A new one starts with text behind samples and an empty row."""
    head = list[_HeadRow]()
    has_samples = False
    follows_empty_row = False
    for line, cells in rows:
        if len(cells) > MOST_COLUMNS:
            raise ValueError(f"line {line} has more than {MOST_COLUMNS:,} cells")
        if is_empty(cells):
            follows_empty_row = True
            continue
        if follows_empty_row and has_samples and not count_numbers(cells):
            if len(head) < HEAD_ROWS:
                yield head
            head = []
            has_samples = False
        follows_empty_row = False
        if len(head) < HEAD_ROWS:
            row = _HeadRow(line, cells, count_numbers(cells), count_filled(cells))
            head.append(row)
            if row.numbers > max(1, row.filled // 2):
                has_samples = True
            if len(head) == HEAD_ROWS:  # given at once, so that the rest of the file need not be read
                yield head
    if 0 < len(head) < HEAD_ROWS:
        yield head


def _header_in(head: list[_HeadRow], channels: Sequence[Channel]) -> Header:
    names = [title_of(channel) for channel in channels]
    usual_numbers = median_low([row.numbers for row in head if row.numbers] or [1])
    first_sample = _first_sample(head, usual_numbers)
    candidates = _candidates(head, first_sample, names)
    names_found = {i: _count_names(_columns(head, i), names) for i in candidates}
    title_row: int | None
    if any(names_found.values()):
        title_row = max(candidates, key=lambda i: (names_found[i], head[i].filled, -i))
    else:
        title_row = _likeliest_titles(head, candidates, first_sample, usual_numbers)

    if title_row is None:
        start = first_sample or 0
        titles = [""] * len(head[start].cells)
        columns = [Column("")] * len(titles)
    else:
        start = title_row + 1
        titles = head[title_row].cells
        columns = _columns(head, title_row)
    for row in _rows_under_titles(head[start:], channels):
        if not is_comment(row.cells):
            columns = _with_units(columns, row.cells)
        start += 1
    return Header(
        line=head[start - 1].line if start else 0,
        titles=titles,
        columns=columns,
        above=[" ".join(row.cells).strip() for row in head[: title_row or 0]],
        rank=_rank(max(names_found.values(), default=0), titles, head[start:]),
    )


def _first_sample(head: list[_HeadRow], usual_numbers: int) -> int | None:
    """The first row that is at least half numbers, and has over half as many as rows usually have."""
    for i, row in enumerate(head):
        if 2 * row.numbers >= max(usual_numbers + 1, row.filled):
            return i
    return None


def _candidates(head: list[_HeadRow], first_sample: int | None, names: Sequence[str]) -> list[int]:
    """The rows that could be the titles."""
    if first_sample is None:
        return list(range(len(head)))
    candidates = [i for i, row in enumerate(head) if i < first_sample or not row.numbers]
    # Titles may be numbers too, so the first row that looks like samples may still be the header.
    if _may_be_titles(head[first_sample], names):
        candidates.append(first_sample)
    return candidates


def _may_be_titles(row: _HeadRow, names: Sequence[str]) -> bool:
    """For a row of mostly numbers. Those are titles unless the names can be meant as columns' numbers."""
    if _counts_up(row):
        return True
    if row.numbers < row.filled and plain_name(row.cells[0]) in ("time", "t", "frame"):
        return True
    indices = [position(name) for name in names]
    return any(index is None or index >= len(row.cells) for index in indices)


def _counts_up(row: _HeadRow) -> bool:
    """Whether it is 0, 1, 2 and so on, which is how pandas titles columns that have no names."""
    filled = [cell.strip() for cell in row.cells if cell.strip()]
    return filled == [str(number) for number in range(row.filled)]


def _likeliest_titles(
    head: list[_HeadRow], candidates: list[int], first_sample: int | None, usual_numbers: int
) -> int | None:
    """Where no row names a channel: the widest text just above the samples, and if possible no units."""
    rows = [i for i in candidates if head[i].numbers < head[i].filled or _counts_up(head[i])]
    if first_sample is not None:
        near = [i for i in rows if 0 <= first_sample - i <= MOST_ROWS_UNDER_TITLES]
        rows = [i for i in near if 2 * head[i].filled > usual_numbers]
    return max(rows, key=lambda i: (not _is_units(head[i].cells), head[i].filled, -i), default=None)


def _is_units(cells: list[str]) -> bool:
    return all(is_unit(split_title(cell).unit or cell) for cell in cells)


def _columns(head: list[_HeadRow], title_row: int) -> list[Column]:
    """The columns if that row is the titles. The line above it may group them, as merged cells do."""
    row = head[title_row]
    groups = list[str]()
    if title_row > 0:
        above = head[title_row - 1]
        if above.line == row.line - 1 and any(above.cells[1:]):
            groups = _filled_rightwards(above.cells)
    groups += [""] * (len(row.cells) - len(groups))
    return [Column(title.strip(), group) for title, group in zip(row.cells, groups, strict=False)]


def _filled_rightwards(cells: list[str]) -> list[str]:
    filled = []
    last = ""
    for cell in cells:
        last = cell.strip() or last
        filled.append(last)
    return filled


def _count_names(columns: list[Column], names: Sequence[str]) -> int:
    known = set[str]()
    for column in columns:
        known.update(map(joined_name, (column.title, column.full_title, split_title(column.title).name)))
    known.discard("")
    return sum(joined_name(name) in known for name in names)


def _rows_under_titles(rows: list[_HeadRow], channels: Sequence[Channel]) -> Iterator[_HeadRow]:
    """The units, rules and comments with which these rows start."""
    labels = set[str]()
    for channel in channels:
        labels.update(label.casefold() for label in channel.labels)
    for row in rows[:MOST_ROWS_UNDER_TITLES]:
        if not is_comment(row.cells) and not is_words(row.cells, labels):
            return
        yield row


def _with_units(columns: list[Column], cells: list[str]) -> list[Column]:
    """The columns with a row of units. A cell such as "Force[N]" also titles a column that has no title."""
    result = []
    for i, column in enumerate(columns):
        cell = cells[i].strip() if i < len(cells) else ""
        unit = split_title(cell).unit
        if not unit and not set(cell) <= _RULE_CHARACTERS:
            unit = cell
        title = column.title
        if not title and not is_unit(cell):
            title = cell
        result.append(Column(title, column.group, column.unit or unit))
    return result


def _rank(names_found: int, titles: list[str], rows: list[_HeadRow]) -> Rank:
    samples = [row for row in rows[:RANKED_SAMPLES] if not is_comment(row.cells)]
    fitting = [row for row in samples if fits_under(row.cells, titles)]
    return Rank(
        names_found=names_found,
        do_samples_fit=2 * len(fitting) > len(samples),
        cleanness=sum(2 * row.numbers - row.filled for row in samples),
    )
