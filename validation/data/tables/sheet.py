"""What each kind of file is read as, and how a channel finds its column there."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array

from .units import is_unit, plain_unit

MOST_COLUMNS = 20_000
_LONGEST_TITLE_WITH_UNIT = 200
_TITLE_WITH_BRACKETS = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]\s*")

Cells = Sequence[str] | Array  # text, or numbers where the file holds them as such


class Chunk(NamedTuple):
    """Some rows of a sheet."""

    lines: Array  # of the rows in the file
    columns: list[Cells]  # one for each column that was asked for


class NameAndUnit(NamedTuple):
    """The two parts of a title such as "Knee [deg]". The unit is empty if it states none."""

    name: str
    unit: str


@dataclass(frozen=True)
class Column:
    """The header of one column."""

    title: str
    group: str = ""  # the title above it, or the struct that holds it
    unit: str = ""  # where the file states it apart from the title

    @property
    def full_title(self) -> str:
        return f"{self.group}:{self.title}" if self.group else self.title


@dataclass
class Sheet:
    """A table in any kind of file, whose rows are not read yet."""

    name: str
    columns: list[Column]
    read: Callable[[Sequence[int]], Iterator[Chunk]]  # takes the indices of columns, the inputs' first
    has_lines: bool = False  # its rows are numbered as a user sees them in the file
    rate_hz: float | None = None  # where the file states one
    angle_unit: str | None = None  # likewise: "deg" or "rad"
    # Reading the rows adds to these two.
    notes: list[str] = field(default_factory=list)
    new_trials: list[int] = field(default_factory=list)  # the lines where the file itself starts one

    def where(self, line: int) -> str:
        """A row in words, for a message."""
        return f"{'line' if self.has_lines else 'row'} {line} of {self.name}"

    def find(self, channel: Channel) -> int:
        """The index of the channel's column, by its title or else its number. Their units must agree."""
        title = title_of(channel)
        found = matches(self.columns, title) or [self._by_number(title)]
        if len(found) > 1:
            listed = ", ".join(f"{i + 1} ({self.columns[i].full_title!r})" for i in found[:4])
            raise InputError(
                f"{self.name} has {len(found)} columns named {title!r}: {listed}.",
                "Pick one by its number or its whole title, under [data.columns] or with --columns.",
            )
        self._check_unit(self.columns[found[0]], channel)
        return found[0]

    def _by_number(self, title: str) -> int:
        index = position(title)
        if index is None:
            raise self._not_found(title)
        if not 0 <= index < len(self.columns):
            raise InputError(
                f"{self.name} has no column {title}.", f"Count its columns from 1 to {len(self.columns)}."
            )
        return index

    def _not_found(self, title: str) -> InputError:
        if not any(column.title for column in self.columns):
            return InputError(
                f"{self.name} does not name its {len(self.columns)} columns, so {title!r} cannot be found.",
                "Give their numbers from 1, as in --columns 3,4,5 or under [data.columns].",
            )
        known = []
        for column in self.columns:
            known += [text for text in (column.title, column.full_title) if text]
        return InputError(
            f"{self.name} has no column {title!r}{closest(title, known)}.",
            "Map it under [data.columns] in the recipe, or list the columns with --columns.",
        )

    def _check_unit(self, column: Column, channel: Channel) -> None:
        wanted = plain_unit(channel.unit)
        stated = column.unit or split_title(column.title).unit
        if not stated and self.angle_unit and wanted.startswith(("deg", "rad")):
            stated = self.angle_unit + wanted[len("deg") :]  # which keeps the "/s" of a velocity
        if wanted and plain_unit(stated) not in ("", wanted):
            raise InputError(
                f"{self.name} gives {channel.name!r} in {stated}, but the bundle takes it in {channel.unit}.",
                "Convert the column, or correct [units] in the recipe.",
            )


def title_of(channel: Channel) -> str:
    """The title or the number under which a channel is looked for."""
    return channel.column or channel.name


def split_title(title: str) -> NameAndUnit:
    """Only a unit is split off. Other words in brackets, such as "left", are part of the name."""
    found = _TITLE_WITH_BRACKETS.fullmatch(title[:_LONGEST_TITLE_WITH_UNIT])
    if found and is_unit(found[2]):
        return NameAndUnit(found[1], found[2])
    return NameAndUnit(title, "")


def plain_name(name: str) -> str:
    """The name in lower case, without quotes or a comment's mark, and with underscores between its words."""
    plain = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#%").strip("'\" \u200b\ufeff")
    return re.sub(r"[\s_.:-]+", "_", plain).strip("_")


def joined_name(name: str) -> str:
    """As `plain_name`, with nothing between the words."""
    return plain_name(name).replace("_", "")


def matches(columns: Sequence[Column], name: str) -> list[int]:
    """The indices of the columns whose titles are nearest to the name.

    An exact title comes first, then one in another case or spacing, and then one with a unit behind it.
    """
    with_units = [(column.title, column.full_title) for column in columns]
    if found := _spelt_alike(with_units, name):
        return found
    return _spelt_alike([(split_title(column.title).name,) for column in columns], name)


def _spelt_alike(titles_by_column: Sequence[Sequence[str]], name: str) -> list[int]:
    spellings: list[Callable[[str], str]] = [str.strip, plain_name, joined_name]
    for spell in spellings:
        wanted = spell(name)
        if wanted:
            found = [i for i, titles in enumerate(titles_by_column) if wanted in map(spell, titles)]
            if found:
                return found
    return []


def position(name: str) -> int | None:
    """The index that a column's number stands for, or None if the name is no number. Users count from 1."""
    return int(name) - 1 if re.fullmatch(r"[0-9]{1,6}", name) else None
