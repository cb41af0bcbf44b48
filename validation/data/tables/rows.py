"""A file's rows of text, and the signs by which samples differ from titles, units and comments."""

import re
from collections.abc import Callable, Iterator, Set

from .cells import MISSING, as_number

# A row's line in the file, and its cells. It is a plain tuple because a file may have millions.
Row = tuple[int, list[str]]
# Reads a file's rows from its start, each time that it is called.
RowSource = Callable[[], Iterator[Row]]

_COUNTED_CELLS = 500  # of a wide row; they are enough to tell what it is
_COMMENT = re.compile(r"\s*(#(?!N/A)|//|%)")


def count_numbers(cells: list[str]) -> int:
    return sum(as_number(cell) is not None for cell in cells[:_COUNTED_CELLS] if cell)


def count_filled(cells: list[str]) -> int:
    return len([cell for cell in cells[:_COUNTED_CELLS] if cell.strip()])


def is_empty(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def is_words(cells: list[str], labels: Set[str] = frozenset()) -> bool:
    """Whether the row is text, such as units or a rule, and no sample. A unit may be 1.

    `labels` are the words that a sample may hold, in lower case.
    """
    words = {cell.strip().casefold() for cell in cells} - {"1", "true", "false"} - MISSING
    return bool(words) and not words & labels and not count_numbers(list(words))


def fits_under(cells: list[str], titles: list[str]) -> bool:
    """Whether the row is as wide as the header, but for empty cells at the end of either."""
    shorter, longer = sorted((cells, titles), key=len)
    if not is_empty(longer[len(shorter) :]):
        return False
    return any(titles) or len(cells) >= len(titles) - 1
