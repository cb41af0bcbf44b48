"""Cuts data by time into a part to choose formats on, and a part to prove the bound on."""

from dataclasses import dataclass, replace

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, from_time
from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program, Ranges
from onbeat.compiler.quantize.cases import Cases
from onbeat.validation.data.dataset import Data, evenly_spaced
from onbeat.validation.reference.schedule import Schedule

CHOOSING_SHARE, FEWEST_ROWS = 0.7, 10
INPUT_VALUES, STEPS_IN_TURN = 2**24, 12_000
WATCH_MARGIN = 0.5  # of a channel's span, on either side


@dataclass(frozen=True)
class Split:
    choosing: Data
    proving: Data

    @classmethod
    def of(cls, data: Data, interface: Interface) -> "Split":
        live = np.flatnonzero(Schedule.of(data, interface).fresh)
        if len(live) < FEWEST_ROWS:
            raise InputError(
                f"{data.name} gives {len(live)} results, which is too few to calibrate on and prove a bound.",
                f"Give at least {FEWEST_ROWS}; better, a recording of many strides.",
            )
        cut = int(live[int(len(live) * CHOOSING_SHARE)])
        warm_up = (interface.window - 1) * data.is_recording
        before = [range(trial.start, min(trial.stop, cut)) for trial in data.trials if trial.start < cut]
        after = [
            range(max(trial.start, cut - warm_up), trial.stop) for trial in data.trials if trial.stop > cut
        ]
        if interface.stateful or interface.chain:  # a state that starts at the cut gives other outputs
            data = replace(data, expected=None, kept=None)
        return cls(data.subset(before), data.subset(after))

    @property
    def watched_ranges(self) -> Ranges:
        low, high = self.choosing.channel_ranges().T
        margin = WATCH_MARGIN * (high - low)
        return tuple(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))


def as_sequences(data: Data, interface: Interface) -> tuple[Data, list[str]]:
    """A state that starts anew in each row would never show how far it goes. Returns notes too."""
    if not interface.stateful or interface.chain or len(data.trials) < len(data):
        return data, []
    if not data.is_recording:
        raise InputError(
            f"{data.name} holds separate windows, but this model's state must be calibrated over time.",
            "Give a recording: a table, or an array of [row, channel].",
        )
    note = f"The rows of {data.name} are taken as one sequence for the state. An array `trial` splits it."
    return replace(data, trial_starts=(0,), expected=None), [note]


def cases_of(data: Data, program: Program, most_rows: int, most_work: float) -> Cases:
    """Rows from all over the data or, for a model with state, whole runs. Work counts multiplications."""
    schedule = Schedule.of_each_window(data, program.interface)
    if not len(schedule.ends):
        raise InputError(
            f"a part of {data.name} gives no result to calibrate on.", "Give a longer recording."
        )
    interface = schedule.takes
    size = sum(port.size for port in interface.inputs)
    most = min(
        most_rows, max(32, int(min(most_work / (program.windowed.multiplies + 1), INPUT_VALUES / size)))
    )
    rows, runs = np.arange(len(schedule.ends)), list[range]()
    if interface.stateful:
        parts = _some_runs([part[: min(most, STEPS_IN_TURN)] for part in schedule.trials], most)
        ends = np.cumsum(list(map(len, parts)))
        rows, runs = (
            np.concatenate(parts),
            [range(end - len(p), end) for end, p in zip(ends, parts, strict=True)],
        )
    else:
        rows = evenly_spaced(rows, most)
    windows = zip(schedule.windows(rows), interface.inputs, strict=True)
    return Cases([from_time(x, port.shape, port.time_axis) for x, port in windows], tuple(runs))


def _some_runs(parts: list[Array], most: int) -> list[Array]:
    return parts[:: -(-sum(map(len, parts)) // most)]
