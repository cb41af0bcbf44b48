"""The part of some data that a bundle keeps, to be verified anywhere."""

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.compiler.signal.chain import Chain
from onbeat.validation.data.dataset import Data

from .schedule import Schedule, no_strides

MAX_GOLDEN_ROWS = 4000
MAX_GOLDEN_STEPS = 20_000  # where results are held between
MAX_GOLDEN_VALUES = 1_000_000


def golden_part(data: Data, interface: Interface) -> Data:
    """The start of evenly spread trials, to keep the bundle small."""
    if interface.chain and data.is_recording:
        return _first_results(data, interface, interface.chain)
    row_size = sum(x[0].size for x in data.inputs) + interface.output_size
    rows = min(MAX_GOLDEN_ROWS, max(16, MAX_GOLDEN_VALUES // row_size))
    warm_up = interface.window - 1 if data.is_recording else 0
    trials = [trial for trial in data.trials if len(trial) > warm_up]
    every = sum(min(len(trial) - warm_up, rows) for trial in trials) // rows
    chosen = trials[:: max(1, min(every, len(trials) // 8))][:rows]
    return data.subset([trial[: warm_up + rows // len(chosen)] for trial in chosen])


def _first_results(data: Data, interface: Interface, chain: Chain) -> Data:
    """The start of the longest trials. A transform's reference takes long, so it gets fewer windows."""
    fresh = Schedule.of(data, interface).fresh
    trials = [(trial, np.flatnonzero(fresh[trial.start : trial.stop])) for trial in data.trials]
    if not (trials := sorted((x for x in trials if len(x[1])), key=lambda x: -len(x[1]))):
        if chain.contacts and not data.synthetic:
            raise no_strides(data, chain)
        return data.subset([max(data.trials, key=len)[:MAX_GOLDEN_STEPS]])
    size = sum(port.size for port in interface.windowed_ports)
    results = min(
        MAX_GOLDEN_ROWS, max(16, MAX_GOLDEN_VALUES // size), 200 if chain.transform else MAX_GOLDEN_ROWS
    )
    parts, steps = [], MAX_GOLDEN_STEPS
    for trial, rows in trials:
        if results > 0 and steps > 0:
            rows = rows[rows <= rows[0] + steps][:results]
            parts.append(trial[: rows[-1] + chain.period])
            results, steps = results - len(rows), steps - len(parts[-1])
    return data.subset(parts)
