"""The channels of one trial, as a recipe's signal steps change them."""

from collections.abc import Iterable, Sequence
from copy import copy
from fnmatch import fnmatchcase
from typing import ClassVar

import numpy as np
from msgspec import Struct

from onbeat.compiler.errors import MisreadError
from onbeat.compiler.ops import Array

Names = tuple[str, ...]
Patterns = str | Names


class Trial:
    """Named channels in float64, with time first, and all that the steps so far have noted about them.

    With `as_trained`, zero-phase filters run as they did in training, and not as they do on the device.
    With `marks_faults`, a formula that is not finite gives a large value and not zero, to show its reach.
    """

    def __init__(
        self,
        names: Names,
        values: Array,
        rate_hz: float | None = None,
        as_trained: bool = False,
        marks_faults: bool = False,
    ) -> None:
        self.rate_hz = rate_hz
        self.as_trained = as_trained
        self.marks_faults = marks_faults
        self.channels: dict[str, Array] = {}
        self.present: Names = ()  # these go on to the next step; a dropped one can still be read by name
        self.lags_s: dict[str, float] = {}  # how long each channel's filters have waited to look ahead
        self.untouched: set[str] = set()  # the channels that no step has written
        self.written: Names = ()  # the channels that were written last
        self.write(names, values)
        self.untouched.update(names)
        self.rows = np.arange(len(values))  # at which each present sample came in
        self.is_valid = np.ones(len(values), bool)  # false while no gait phase is known
        self.stopped_rows = np.zeros(0, int)  # at which the wearer has stopped walking
        self.fault_rows = np.zeros(0, int)  # at which a formula is not finite
        self.doubtful_rows = np.zeros(0, int)  # at which it may not be, within float32 rounding
        self.rows_per_sample = 1
        self.run_out = 0  # the samples that the steps take to forget their input, to one part in a million
        self.reach = 0  # the most rows for which they may keep the flag of a fault

    @property
    def rate(self) -> float:
        """The rate in Hz, for a step that cannot do without it."""
        if self.rate_hz is None:
            raise MisreadError.of("a signal step needs a rate, which the recipe does not give")
        return self.rate_hz

    def find(self, patterns: Patterns) -> Names:
        """Returns each channel once that has one of these names, or is present and matches."""
        found: list[str] = []
        for pattern in (patterns,) if isinstance(patterns, str) else patterns:
            if pattern in self.channels:
                found.append(pattern)
            else:
                found += [name for name in self.present if fnmatchcase(name, pattern)]
        if not found:
            raise MisreadError.of(f"no channel matches {patterns!r}")
        return tuple(dict.fromkeys(found))

    def read(self, names: Sequence[str]) -> Array:
        return np.stack([self.channels[name] for name in names], axis=-1)

    def lags(self, names: Iterable[str]) -> Array:
        return np.array([self.lags_s[name] for name in names])

    def write(self, names: Names, values: Array, lags_s: Array | float = 0.0) -> None:
        """Replaces these channels. New ones go to the end of those that are present."""
        self.present += tuple(name for name in names if name not in self.channels)
        columns = np.moveaxis(np.asarray(values, np.float64), -1, 0)
        self.channels |= dict(zip(names, columns, strict=True))
        self.lags_s |= dict(zip(names, np.broadcast_to(lags_s, len(names)).tolist(), strict=True))
        self.untouched.difference_update(names)
        self.written = names

    def keep(self, samples: Array | slice) -> None:
        """Drops all other samples of each channel."""
        self.channels = {name: values[samples] for name, values in self.channels.items()}
        self.rows = self.rows[samples]
        self.is_valid = self.is_valid[samples]

    def remember(self, samples: int, at_most: int | None = None) -> None:
        """Notes that a step runs out after so many samples, and may keep a fault's flag for `at_most`."""
        self.run_out += samples
        self.reach += max(samples, at_most or 0) * self.rows_per_sample

    def delayed(self, names: Names, samples: int, is_steady: bool) -> Array:
        """Returns these channels as they were earlier. Before the start they were zero, or steady."""
        x = self.read(names)
        self.remember(samples)
        return np.pad(x, ((samples, 0), (0, 0)), "edge" if is_steady else "constant")[: len(x)]

    def align(self, names: Iterable[str]) -> None:
        """Delays those of the channels that have waited less than another, so that all show one instant."""
        lags_s = {name: self.lags_s[name] for name in names}
        if self.rate_hz is None:
            return
        longest = max(lags_s.values())
        by_wait: dict[int, Names] = {}
        for name, lag_s in lags_s.items():
            wait = round((longest - lag_s) * self.rate_hz)
            if wait:
                by_wait[wait] = (*by_wait.get(wait, ()), name)
        for wait, early in by_wait.items():
            x = self.read(early) if self.as_trained else self.delayed(early, wait, is_steady=True)
            self.write(early, x, self.lags(early) + wait / self.rate_hz)

    def run(self, steps: Iterable["SampleStep"]) -> None:
        with np.errstate(all="ignore"):
            for step in steps:
                step.run(self)

    def continued(self, channels: dict[str, Array], count: int, rate_hz: float | None) -> "Trial":
        """Returns a trial of `count` other samples, with what this one knows about its channels."""
        trial = Trial((), np.zeros((count, 0)), rate_hz, self.as_trained, self.marks_faults)
        trial.channels = channels
        trial.lags_s = copy(self.lags_s)
        return trial


class Step(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[[signal]]` table, as docs/signals.md describes it. A subclass's fields are its keys."""

    op: ClassVar[str]

    after_model: bool = False


class SampleStep(Step, frozen=True, kw_only=True):
    """A step that gives a sample for each sample, or drops some."""

    keeps_units: ClassVar[bool] = False  # it only filters or delays

    @property
    def may_fail(self) -> bool:
        """Whether it raises SATURATED for a result that is not finite."""
        return False

    def run(self, trial: Trial) -> None:
        """Reads its channels from the trial, and writes its results there."""
        raise NotImplementedError


class EachChannelStep(SampleStep, frozen=True, kw_only=True):
    """A step with one result for each channel, which replaces it unless `names` or `suffix` is given."""

    channels: Patterns = "*"
    names: Names = ()
    suffix: str = ""

    def run(self, trial: Trial) -> None:
        chosen = trial.find(self.channels)
        results = self.results(trial, chosen)
        trial.write(self.result_names(chosen), results, trial.lags(chosen))

    def results(self, trial: Trial, chosen: Names) -> Array:
        """Returns the result of each chosen channel, along the last axis."""
        raise NotImplementedError

    def result_names(self, chosen: Names) -> Names:
        return self.names or tuple(name + self.suffix for name in chosen)
