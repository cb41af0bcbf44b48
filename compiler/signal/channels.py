"""The named channels between one signal step and the next."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import NoReturn

from onbeat.compiler.errors import InputError, closest

from . import steps
from .chain import Names


@dataclass(frozen=True)
class Past:
    """What the steps so far have done to a channel. Times are in seconds."""

    delay: float = 0.0
    added_delay: float = 0.0  # the part that training did not have
    lag: float = 0.0  # the part that is a wait to look ahead, which other channels must share
    is_rounded: bool = False
    is_rewritten: bool = False

    def later(self, seconds: float, added: bool, lags: bool) -> "Past":
        moved = self.delay + seconds, self.added_delay + seconds * added, self.lag + seconds * lags
        return Past(*moved, self.is_rounded, True)


class Channels:
    """`present` go on to the next step. One that has been dropped can still be read by its name."""

    def __init__(self, names: Iterable[str]) -> None:
        self.present = tuple(names)
        self.pasts = dict.fromkeys(self.present, Past())

    def find(self, patterns: steps.Patterns) -> Names:
        found: list[str] = []
        for pattern in (patterns,) if isinstance(patterns, str) else patterns:
            matches = (
                [pattern] if pattern in self.pasts else [n for n in self.present if fnmatchcase(n, pattern)]
            )
            found += matches or self.refuse(pattern)
        return tuple(dict.fromkeys(found))

    def named(self, name: str) -> str:
        return name if name in self.pasts else self.refuse(name)

    @property
    def listed(self) -> str:
        return ", ".join(self.present[:12]) + f" and {len(self.present) - 12} more" * (len(self.present) > 12)

    def refuse(self, name: str) -> NoReturn:
        raise InputError(
            f"there is no channel {name!r}{closest(name, self.pasts)}.",
            f"At this step there are {self.listed}.",
        )

    def result_names(self, step: steps.EachChannel, channels: Names) -> Names:
        if (step.names and step.suffix) or len(step.names) not in (0, len(channels)):
            raise InputError(
                f"`names` does not fit its {len(channels)} channels.",
                "Give one name for each, or a `suffix`.",
            )
        names = step.names or tuple(name + step.suffix for name in channels)
        for i, (name, source) in enumerate(zip(names, channels, strict=True)):
            if name != source:
                self.new_name(name, names[:i])
        return names

    def new_name(self, name: str, also_taken: Names = ()) -> str:
        if not name or name in self.pasts or name in also_taken:
            raise InputError(f"the name {name!r} is empty or taken.", "Give the result a name of its own.")
        return name

    def write(self, names: Names, pasts: Iterable[Past]) -> None:
        self.present += tuple(name for name in names if name not in self.pasts)
        self.pasts |= dict(zip(names, list(pasts), strict=True))

    def joined(self, names: Iterable[str], is_rounded: bool = False) -> Past:
        """The past of a channel that is computed from these."""
        pasts = [self.pasts[name] for name in names] or [Past()]
        longest = Past(
            *(max(getattr(past, key) for past in pasts) for key in ("delay", "added_delay", "lag"))
        )
        return replace(longest, is_rounded=is_rounded or any(p.is_rounded for p in pasts), is_rewritten=True)
