"""What each kind of file is read as, and how a channel finds its column there."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array

Cells = Sequence[str] | Array  # text, or numbers where the file holds them as such
Chunk = tuple[Array, list[Cells]]  # the lines of some rows, and the cells of each column that was asked for

_BASE = r"[kcmuμn]?(deg|rad|m|n|nm|nmm|v|s|g|w|pa|hz|t)|%|%bw|%mvc|bw|years?|rpm|mph|km/h|counts?|au|-?"
_KNOWN_UNIT = re.compile(rf"({_BASE})(/({_BASE})2?)*")
_SPELLINGS = {
    r"°|º|degrees?": "deg",
    r"radians?": "rad",
    r"sec(ond)?s?": "s",
    r"met(er|re)s?": "m",
    r"newtons?": "n",
    r"volts?": "v",
    r"percent": "%",
    r"^(yrs?|y|year)$": "years",
    r"^dps$": "deg/s",
    r"/s/s$|s-2$": "/s2",
    r"s-1$": "/s",
    r"(?<=n)-(?=m)|^-$": "",
}


@dataclass(frozen=True)
class Column:
    title: str
    group: str = ""  # the title above it, or the struct that holds it
    unit: str = ""

    @property
    def name_and_unit(self) -> tuple[str, str]:
        """Of a title such as "Knee [deg]". Other words in brackets, such as "left", are part of the name."""
        found = re.fullmatch(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]\s*", self.title[:200])
        return (found[1], found[2]) if found and is_unit(found[2]) else (self.title, "")

    @property
    def full_title(self) -> str:
        return f"{self.group}:{self.title}" if self.group else self.title


@dataclass
class Sheet:
    name: str
    columns: list[Column]
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    has_lines: bool = False
    rate_hz: float | None = None  # where the file states one
    angle_unit: str = ""  # likewise
    notes: list[str] = field(default_factory=list)
    new_trials: list[int] = field(default_factory=list)  # the lines where the file itself starts one

    def where(self, line: int) -> str:
        return f"{'line' if self.has_lines else 'row'} {line} of {self.name}"

    def find(self, channel: Channel) -> int:
        name = channel.column or channel.name
        if not (found := matches(self.columns, name)) and (place := position(name)) is not None:
            if not 0 <= place < len(self.columns):
                raise InputError(
                    f"{self.name} has no column {name}.", f"Count its columns from 1 to {len(self.columns)}."
                )
            found = [place]
        titles = [title for column in self.columns for title in (column.title, column.full_title) if title]
        if not found and not any(column.title for column in self.columns):
            raise InputError(
                f"{self.name} does not name its {len(self.columns)} columns, so {name!r} cannot be found.",
                "Give their numbers from 1, as in --columns 3,4,5 or under [data.columns].",
            )
        if not found:
            raise InputError(
                f"{self.name} has no column {name!r}{closest(name, titles)}.",
                "Map it under [data.columns] in the recipe, or list the columns with --columns.",
            )
        if len(found) > 1:
            listed = ", ".join(f"{i + 1} ({self.columns[i].full_title!r})" for i in found[:4])
            raise InputError(
                f"{self.name} has {len(found)} columns named {name!r}: {listed}.",
                "Pick one by its number or its whole title, under [data.columns] or with --columns.",
            )
        self._check_unit(self.columns[found[0]], channel)
        return found[0]

    def _check_unit(self, column: Column, channel: Channel) -> None:
        wanted, stated = plain_unit(channel.unit), column.unit or column.name_and_unit[1]
        if not stated and self.angle_unit and wanted.startswith(("deg", "rad")):
            stated = self.angle_unit + wanted[3:]
        if wanted and plain_unit(stated) not in ("", wanted):
            raise InputError(
                f"{self.name} gives {channel.name!r} in {stated}, but the bundle takes it in {channel.unit}.",
                "Convert the column, or correct [units] in the recipe.",
            )


def key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("#%").strip("'\" \u200b\ufeff")
    return re.sub(r"[\s_.:-]+", "_", plain).strip("_")


def matches(columns: Sequence[Column], name: str) -> list[int]:
    """The columns with the nearest spelling: exact, then whatever the case and spacing, then
    without a unit.
    """
    spellings: list[Callable[[str], str]] = [str.strip, key, lambda text: key(text).replace("_", "")]
    for titles in (lambda c: (c.title, c.full_title), lambda c: (c.name_and_unit[0],)):
        for spelt in spellings:
            wanted = spelt(name)
            if wanted and (found := [i for i, c in enumerate(columns) if wanted in map(spelt, titles(c))]):
                return found
    return []


def position(name: str) -> int | None:
    return int(name) - 1 if re.fullmatch(r"[0-9]{1,6}", name) else None


def plain_unit(text: str) -> str:
    plain = re.sub(r"[\s\[\]()·⋅*.^]", "", unicodedata.normalize("NFKC", text.replace("º", "°")).casefold())
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain.replace("\N{MINUS SIGN}", "-"))
    return plain


def is_unit(text: str) -> bool:
    return len(text) < 30 and bool(_KNOWN_UNIT.fullmatch(plain_unit(text)))
