"""Cuts data by time into a part to choose formats on, and a later part to check the bound on."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, from_time
from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program, Ranges
from onbeat.compiler.quantize.cases import Cases
from onbeat.validation.data.dataset import Data, evenly_spaced
from onbeat.validation.reference.schedule import Schedule

CHOOSING_SHARE = 0.7
FEWEST_ROWS = 10
FEWEST_CASES = 32  # however heavy the model is
MOST_INPUT_VALUES = 2**24
LONGEST_RUN = 12_000  # steps of a model with state, which cannot be computed side by side
WATCH_MARGIN = 0.5  # of a channel's span, on either side


@dataclass(frozen=True)
class Split:
    """The earlier part of the data, which the search sees, and the later part, which it does not."""

    choosing: Data
    proving: Data

    @classmethod
    def of(cls, data: Data, interface: Interface) -> Self:
        rows_with_results = np.flatnonzero(Schedule.of(data, interface).fresh)
        count = len(rows_with_results)
        if count < FEWEST_ROWS:
            raise InputError(
                f"{data.name} gives {count} results, which is too few to calibrate on and prove a bound.",
                f"Give at least {FEWEST_ROWS}; better, a recording of many strides.",
            )
        cut = int(rows_with_results[int(count * CHOOSING_SHARE)])
        warm_up = interface.window - 1 if data.is_recording else 0
        before = [range(trial.start, min(trial.stop, cut)) for trial in data.trials if trial.start < cut]
        after = [
            range(max(trial.start, cut - warm_up), trial.stop) for trial in data.trials if trial.stop > cut
        ]
        if interface.stateful or interface.chain:  # a state that starts at the cut gives other outputs
            data = replace(data, expected=None, kept=None)
        return cls(data.subset(before), data.subset(after))

    @property
    def watched_ranges(self) -> Ranges:
        """For each input channel, the range outside which a step raises SATURATED."""
        low, high = self.choosing.channel_ranges().T
        margin = WATCH_MARGIN * (high - low)
        return tuple(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))


def as_sequences(data: Data, interface: Interface) -> Data:
    """Join separate rows into one run, as a state that starts anew in each would never show its range."""
    rows_are_separate = len(data.trials) >= len(data)
    if not interface.stateful or interface.chain or not rows_are_separate:
        return data
    if not data.is_recording:
        raise InputError(
            f"{data.name} holds separate windows, but this model's state must be calibrated over time.",
            "Give a recording: a table, or an array of [row, channel].",
        )
    note = f"The rows of {data.name} are taken as one sequence for the state. An array `trial` splits it."
    return replace(data, trial_starts=(0,), expected=None, notes=(*data.notes, note))


def cases_of(data: Data, program: Program, most_rows: int, most_multiplies: float) -> Cases:
    """Inputs of the windowed graph: rows from all over the data or, for a model with state, whole runs."""
    schedule = Schedule.of_each_window(data, program.interface)
    if not len(schedule.ends):
        raise InputError(
            f"a part of {data.name} gives no result to calibrate on.", "Give a longer recording."
        )
    interface = schedule.takes
    rows_in_time = most_multiplies / (program.windowed.multiplies + 1)
    rows_in_memory = MOST_INPUT_VALUES / sum(port.size for port in interface.inputs)
    most_rows = min(most_rows, max(FEWEST_CASES, int(min(rows_in_time, rows_in_memory))))

    if interface.stateful:
        rows, runs = _whole_runs(schedule, most_rows)
    else:
        rows, runs = evenly_spaced(np.arange(len(schedule.ends)), most_rows), ()
    windows = zip(schedule.windows(rows), interface.inputs, strict=True)
    return Cases([from_time(window, port.shape, port.time_axis) for window, port in windows], runs)


def _whole_runs(schedule: Schedule, most_rows: int) -> tuple[Array, tuple[range, ...]]:
    """The rows of the first steps of evenly spaced trials, and where each trial lies among those rows."""
    trials = [trial[: min(most_rows, LONGEST_RUN)] for trial in schedule.trials]
    spacing = ceil(sum(len(trial) for trial in trials) / most_rows)
    trials = trials[::spacing]
    runs = []
    start = 0
    for trial in trials:
        runs.append(range(start, start + len(trial)))
        start += len(trial)
    return np.concatenate(trials), tuple(runs)
