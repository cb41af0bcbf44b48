"""Excel's .xlsx files."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.files.limits import check_archive
from onbeat.compiler.interface import Channel

from .header import NO_HEADER, Header, find_header
from .rows import Row
from .samples import sheet_of
from .sheet import Sheet, position

MOST_ROWS = 2**20  # as in Excel


def read_workbook(path: Path, content: bytes, channels: Sequence[Channel], part: str | None) -> Sheet:
    """The worksheet that `part` names, or else the visible one that holds these channels."""
    worksheets = _worksheets(path, content, part)
    headers = {title: find_header(partial(_rows, page), channels) for title, page in worksheets.items()}
    title = _best_worksheet(path, headers, channels)
    worksheet = worksheets[title]
    header = headers[title]
    if header.rank.names_found < len(channels):
        header = find_header(partial(_rows, worksheet), channels, later_sections=True)
    return sheet_of(str(path), partial(_rows_of_width, worksheet, len(header.titles)), header)


def _worksheets(path: Path, content: bytes, part: str | None) -> dict[str, Any]:
    """Those to choose from, by their titles."""
    import openpyxl

    check_archive(content)
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
    if part is None:
        return {page.title: page for page in book.worksheets if page.sheet_state == "visible"}
    pages = {page.title: page for page in book.worksheets}
    if part not in pages:
        raise InputError(
            f"{path} has no sheet {part!r}{closest(part, pages)}.", f"Its sheets are {', '.join(pages)}."
        )
    return {part: pages[part]}


def _best_worksheet(path: Path, headers: Mapping[str, Header], channels: Sequence[Channel]) -> str:
    most = max(header.rank.names_found for header in headers.values())
    best = [title for title, header in headers.items() if header.rank.names_found == most]
    if headers[best[0]] is NO_HEADER:
        raise ValueError("it has no rows")
    # Where none could hold them, the missing column makes the better message.
    if len(best) > 1 and (most == len(channels) or position(channels[0].column or "") is not None):
        raise InputError(
            f"{len(best)} sheets of {path} could hold the columns: {', '.join(map(repr, best[:5]))}.",
            f"Name one, as in '{path.name}#{best[0]}'.",
        )
    return best[0]


def _rows(worksheet: Any) -> Iterator[Row]:
    worksheet.reset_dimensions()  # some writers state a wrong size
    with closing(worksheet.iter_rows(values_only=True)) as rows:
        for line, cells in enumerate(rows, 1):
            if line > MOST_ROWS:
                raise ValueError(f"a sheet has more than {MOST_ROWS:,} rows")
            yield line, ["" if cell is None else str(cell) for cell in cells]


def _rows_of_width(worksheet: Any, width: int) -> Iterator[Row]:
    """A worksheet stores no empty cells at a row's end, so its rows differ in length."""
    padding = [""] * width
    for line, cells in _rows(worksheet):
        yield line, (cells + padding)[:width]
