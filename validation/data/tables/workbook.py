"""Excel's .xlsx files."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.files.limits import check_archive
from onbeat.compiler.interface import Channel

from .layout import Row, find_header, sheet_of
from .sheet import Sheet, position

MOST_ROWS = 2**20  # as in Excel


def read_workbook(path: Path, content: bytes, channels: Sequence[Channel], part: str) -> Sheet:
    import openpyxl

    check_archive(content)
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets if part or page.sheet_state == "visible"}
    if part and part not in pages:
        raise InputError(
            f"{path} has no sheet {part!r}{closest(part, pages)}.", f"Its sheets are {', '.join(pages)}."
        )
    headers = {
        title: find_header(partial(_rows, pages[title]), channels) for title in ([part] if part else pages)
    }
    most = max(header.rank[0] for header in headers.values())
    best = [title for title, header in headers.items() if header.rank[0] == most]
    if most < 0:
        raise ValueError("it has no rows")
    if len(best) > 1 and (most == len(channels) or position(channels[0].column or "") is not None):
        raise InputError(
            f"{len(best)} sheets of {path} could hold the columns: {', '.join(map(repr, best[:5]))}.",
            f"Name one, as in '{path.name}#{best[0]}'.",
        )
    rows, header = partial(_rows, pages[best[0]]), headers[best[0]]
    header = header if most == len(channels) else find_header(rows, channels, later_sections=True)
    width = len(header.titles)  # a sheet stores no empty cells at a row's end
    return sheet_of(str(path), lambda: ((n, (c + [""] * width)[:width]) for n, c in rows()), header)


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size
    with closing(page.iter_rows(values_only=True)) as rows:
        for line, cells in enumerate(rows, 1):
            if line > MOST_ROWS:
                raise ValueError(f"a sheet has more than {MOST_ROWS:,} rows")
            yield line, ["" if cell is None else str(cell) for cell in cells]
