"""Inputs for a bundle, with expected outputs where they are known."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from onbeat.compiler.interface import Interface, from_time
from onbeat.compiler.ops import Array

SELF_REFERENCE = "onbeat's own evaluation"


@dataclass(frozen=True)
class Data:
    """A recording, with one array of [row, channel] for each input; or cases, with [row, time, channel].

    Either way there is one result for each row. The state is reset at the start of each trial, and each
    case is a trial of its own.
    """

    name: str
    inputs: list[Array]
    trial_starts: tuple[int, ...] = (0,)
    synthetic: bool = False
    expected: list[Array] | None = None
    computed_by: str = ""
    made_for: str = ""  # the fingerprint of the model that `expected` is from
    lines: Array | None = None  # of the rows, in a text file
    times: Array | None = None
    kept: Array | None = None  # the rows that `expected` is for, if not all
    spans: list[Array] | None = None  # of each output in all the data, where these are a part of them
    layers: dict[str, str] = field(default_factory=dict)  # the digests of the model that `expected` is from
    truth: dict[str, Array] = field(default_factory=dict)  # measured, by the name of an output channel
    trial_labels: tuple[dict[str, str], ...] = ()  # such as the subject of each trial
    notes: tuple[str, ...] = ()  # on the file

    def __len__(self) -> int:
        return len(self.inputs[0])

    @property
    def is_recording(self) -> bool:
        return self.inputs[0].ndim == 2

    @property
    def trials(self) -> list[range]:
        starts = self.trial_starts if self.is_recording else range(len(self))
        return [range(start, stop) for start, stop in pairwise([*starts, len(self)])]

    @property
    def expected_rows(self) -> Array:
        return np.arange(len(self)) if self.kept is None else self.kept

    def place(self, row: int) -> str:
        if self.lines is not None:
            return f"line {self.lines[row]}"
        return f"{'row' if self.is_recording else 'case'} {row}"

    def other_period(self, rate_hz: float, tolerance: float) -> float | None:
        """The step of the time column, unless it fits this rate in any unit from s to ns."""
        if self.times is None or len(longest := max(self.trials, key=len)) < 2:
            return None
        steps = np.diff(self.times[longest.start : longest.stop].astype(np.float64))
        # Gaps in the recording move the mean, and rounded times move the median.
        periods = np.array([np.median(steps), np.mean(steps)])
        fits = np.abs(periods[:, None] * rate_hz / np.array([1, 1e3, 1e6, 1e9]) - 1) < tolerance
        return None if fits.any() or not periods.max() > 0 else float(periods[0] or periods[1])

    def subset(self, parts: list[range]) -> "Data":
        """These rows, each part as a trial."""
        rows = np.concatenate(parts)
        starts = np.cumsum([0, *map(len, parts[:-1])])
        kept = None if self.kept is None else np.flatnonzero(np.isin(rows, self.kept))
        places = rows if kept is None else np.searchsorted(self.expected_rows, rows[kept])
        return replace(
            self,
            inputs=[x[rows] for x in self.inputs],
            trial_starts=tuple(starts.tolist()),
            expected=self.expected and [y[places] for y in self.expected],
            kept=kept,
            truth={name: y[rows] for name, y in self.truth.items()},
            trial_labels=(),
            lines=None,
            times=None,
        )

    def windows(self, interface: Interface, rows: Array) -> list[Array]:
        """What the model reads for these rows, as [row, time, channel]."""
        if not self.is_recording:
            return [x[rows] for x in self.inputs]
        ports = zip(self.inputs, interface.inputs, strict=True)
        return [x[rows[:, None] + np.arange(1 - port.window, 1)] for x, port in ports]

    def step_inputs(self, interface: Interface, rows: Array) -> Array:
        """The flat input of each step that leads to these rows' results."""
        if interface.stream and self.is_recording:
            return np.concatenate([x[rows] for x in self.inputs], axis=1)
        windows = self.windows(interface, rows)
        if interface.stream:
            # An input with a shorter window repeats its first sample until its own part begins.
            padded = [
                np.pad(x, ((0, 0), (interface.window - x.shape[1], 0), (0, 0)), "edge") for x in windows
            ]
            return np.concatenate(padded, axis=2).reshape(-1, interface.input_size)
        laid_out = [
            from_time(x, p.shape, p.time_axis) for x, p in zip(windows, interface.inputs, strict=True)
        ]
        return np.concatenate([x.reshape(len(rows), -1) for x in laid_out], axis=1)

    def stepped_rows(self, interface: Interface, trial: range) -> range:
        """Without --stream, a recording's first rows fill no window, so there is no step to make."""
        return trial[interface.window - 1 :] if self.is_recording and not interface.stream else trial

    def channel_ranges(self) -> Array:
        """The lowest and highest finite value of each input channel."""
        columns = [x.reshape(-1, x.shape[-1]) for x in self.inputs]
        low = np.concatenate([x.min(axis=0, where=np.isfinite(x), initial=np.inf) for x in columns])
        high = np.concatenate([x.max(axis=0, where=np.isfinite(x), initial=-np.inf) for x in columns])
        return np.where((low <= high)[:, None], np.stack([low, high], axis=1), 0.0).astype(np.float64)


def in_chunks(rows: Array, interface: Interface) -> list[Array]:
    """Windows overlap, so all of a long recording's at once would not fit in memory."""
    sides = interface.inputs, interface.core.inputs, interface.outputs
    size = max(1, 2**21 // max(sum(port.size for port in ports) for ports in sides))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def evenly_spaced(rows: Array, most: int) -> Array:
    """Some of them from all over, at no even stride, which could keep step with the gait."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
