"""Finds the samples below a header, among comments, totals, repeated headers and other tables."""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice
from operator import itemgetter

import numpy as np

from onbeat.compiler.errors import InputError

from .cells import as_number
from .header import Header
from .rows import Row, RowSource, fits_under, is_comment, is_words
from .sheet import Chunk, Sheet, plain_name

CHUNK_ROWS = 4096
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average)\W*\Z", re.IGNORECASE)
_STATISTIC = re.compile(r"\s*(avg|std|stdev|sd|min|max|median|count)\W*\Z", re.IGNORECASE)


def sheet_of(name: str, rows: RowSource, header: Header) -> Sheet:
    """The sheet whose samples follow that header."""

    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        below_header = dropwhile(lambda row: row[0] <= header.line, rows())
        samples = _SampleFinder(sheet, header, input_column=indices[0]).samples(below_header)
        while chunk := list(islice(samples, CHUNK_ROWS)):
            lines, cells = zip(*chunk, strict=True)
            yield Chunk(np.array(lines), [list(map(itemgetter(index), cells)) for index in indices])

    sheet = Sheet(name, header.columns, read, has_lines=True)
    return sheet


class _SampleFinder:
    """Goes through the rows below a header once.

    A row of text ends the table. If the header then comes again, the table goes on with a new trial.
    """

    def __init__(self, sheet: Sheet, header: Header, input_column: int) -> None:
        self._sheet = sheet
        self._titles = header.titles
        self._plain_titles = [plain_name(title) for title in header.titles if title.strip()]
        self._input_column = input_column
        self._last_sample_line = header.line
        self._first_cell: str | None = None  # of the last sample that was looked at closely
        self._is_under_header = False  # no sample has come since the header came again
        self._end_line: int | None = None  # of the text that ended the table
        self._is_in_other_table = False  # that text was the header of another table
        self._total_lines = list[int]()

    def samples(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Each sample, at least as wide as the header. The sheet then gets notes on what is left out."""
        width = len(self._titles)
        for line, cells in rows:
            # Nearly all rows pass these quick tests, and need no others.
            looks_plain = (
                len(cells) == width and cells[self._input_column][-1:].isdigit() and self._end_line is None
            )
            is_sure = looks_plain and (cells[0] == self._first_cell or cells[0][:1].isdigit())
            if not is_sure:
                if not self._is_sample(line, cells, looks_plain):
                    continue
                self._check_width(line, cells)
                self._first_cell = cells[0]
                cells = cells + [""] * (width - len(cells))
            self._last_sample_line = line
            self._is_under_header = False
            yield line, cells
        self._add_notes()

    def _is_sample(self, line: int, cells: list[str], looks_plain: bool) -> bool:
        """If it is not, remember what it means for the rows that follow."""
        filled = [cell for cell in cells if cell.strip()]
        if not filled or is_comment(cells):
            return False
        if self._is_total(filled[0]):
            self._total_lines.append(line)
            return False
        if [plain_name(cell) for cell in filled] == self._plain_titles:
            self._meet_header(line)
            return False
        # Words right below a sample, in several cells, are more likely a damaged sample than text.
        stands_apart = self._end_line is not None or line > self._last_sample_line + 1 or len(filled) == 1
        if not looks_plain and stands_apart and is_words(cells):
            self._meet_text(line, has_several_cells=len(filled) > 1)
            return False
        if self._end_line is None:
            return True
        if not self._is_in_other_table and len(filled) > 1:
            raise InputError(
                f"{self._sheet.where(self._end_line)} is text among the samples.",
                "Remove it, or start it with #.",
            )
        return False

    def _is_total(self, first_filled: str) -> bool:
        if _TOTAL.match(first_filled):
            return True
        if not _STATISTIC.match(first_filled):
            return False
        # In a column of names, "Max" may be a subject.
        return self._input_column == 0 or self._first_cell is None or as_number(self._first_cell) is not None

    def _meet_header(self, line: int) -> None:
        if self._end_line is not None:
            self._sheet.new_trials.append(line)
        self._end_line = None
        self._is_in_other_table = False
        self._is_under_header = True

    def _meet_text(self, line: int, has_several_cells: bool) -> None:
        if self._is_under_header:  # these are its units
            return
        if self._end_line is None:
            self._end_line = line
        if has_several_cells:
            self._is_in_other_table = True

    def _check_width(self, line: int, cells: list[str]) -> None:
        if not fits_under(cells, self._titles):
            raise InputError(
                f"{self._sheet.where(line)} has {len(cells)} cells, but the header has {len(self._titles)}.",
                "The file may be cut off, or a cell may hold the separator. Correct or remove that line.",
            )

    def _add_notes(self) -> None:
        sheet = self._sheet
        if self._total_lines:
            first = sheet.where(self._total_lines[0])
            sheet.notes.append(f"{len(self._total_lines)} rows of totals are left out, the first at {first}.")
        if self._end_line is not None:
            end = sheet.where(self._end_line)
            sheet.notes.append(f"The table ends ahead of {end}; what follows is left out.")
