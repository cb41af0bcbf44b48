"""A table of text, before the terminal, Markdown or HTML lays it out."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto


class Tone(Enum):
    """What a cell means for the verdict. It decides the cell's colour."""

    GOOD = auto()
    BAD = auto()
    WARNING = auto()


@dataclass(frozen=True)
class Cell:
    """A cell that states an outcome. Any other cell is a plain string."""

    text: str
    tone: Tone


@dataclass(frozen=True)
class Heading:
    """The title of a column. A column of figures is aligned to the right."""

    title: str
    is_figure: bool = False


Row = Sequence[str | Cell]


@dataclass(frozen=True)
class Table:
    """Each row has one cell for each heading."""

    headings: Sequence[Heading]
    rows: Sequence[Row]


def figures(*titles: str) -> list[Heading]:
    """Headings for columns of figures."""
    return [Heading(title, is_figure=True) for title in titles]


def words(*titles: str) -> list[Heading]:
    """Headings for columns of text."""
    return [Heading(title) for title in titles]


def text_of(cell: str | Cell) -> str:
    return cell.text if isinstance(cell, Cell) else cell
