"""The part of some data that a bundle keeps, to be verified anywhere."""

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.validation.data.dataset import Data

from .schedule import Schedule, no_strides

MAX_GOLDEN_ROWS = 4000
MAX_GOLDEN_STEPS = 20_000  # where results are held between
MAX_GOLDEN_VALUES = 1_000_000
_FEWEST_RESULTS = 16
_FEWEST_TRIALS = 8
_MOST_TRANSFORMS = 200  # a transform's reference takes long


def golden_part(data: Data, interface: Interface) -> Data:
    """Keeps the start of evenly spaced trials, so that the bundle stays small."""
    if interface.chain and data.is_recording:
        return _first_results(data, interface)
    row_size = sum(x[0].size for x in data.inputs) + interface.output_size
    rows = _result_count(row_size)
    warm_up = interface.window - 1 if data.is_recording else 0
    trials = [trial for trial in data.trials if len(trial) > warm_up]
    usable_rows = sum(min(len(trial) - warm_up, rows) for trial in trials)
    spacing = max(1, min(usable_rows // rows, len(trials) // _FEWEST_TRIALS))
    chosen = trials[::spacing][:rows]
    return data.subset([trial[: warm_up + rows // len(chosen)] for trial in chosen])


def _result_count(values_of_each: int) -> int:
    return min(MAX_GOLDEN_ROWS, max(_FEWEST_RESULTS, MAX_GOLDEN_VALUES // values_of_each))


def _first_results(data: Data, interface: Interface) -> Data:
    """Keeps the start of the trials that have the most results."""
    chain = interface.chain
    assert chain
    fresh = Schedule.of(data, interface).fresh
    result_rows = {trial: np.flatnonzero(fresh[trial.start : trial.stop]) for trial in data.trials}
    trials = [trial for trial in data.trials if len(result_rows[trial])]
    if not trials:
        if chain.contacts and not data.synthetic:
            raise no_strides(data, interface)
        return data.subset([max(data.trials, key=len)[:MAX_GOLDEN_STEPS]])

    results_left = _result_count(sum(port.size for port in interface.windowed_ports))
    if chain.transform:
        results_left = min(results_left, _MOST_TRANSFORMS)
    steps_left = MAX_GOLDEN_STEPS
    parts = []
    for trial in sorted(trials, key=lambda trial: -len(result_rows[trial])):
        if results_left <= 0 or steps_left <= 0:
            break
        rows = result_rows[trial]
        rows = rows[rows <= rows[0] + steps_left][:results_left]
        part = trial[: rows[-1] + chain.period]
        parts.append(part)
        results_left -= len(rows)
        steps_left -= len(part)
    return data.subset(parts)
