"""Finds two input columns that are in each other's place, which parity alone cannot show."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Channel
from onbeat.compiler.ops import Array
from onbeat.targets.manifest import Manifest
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.device import Device
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.reference.schedule import Schedule

from .playback import play

MOST_CHANNELS = 64

# For the search by scale. The distances are those of `_distance`.
FAR = 3.0
NEAR = 1.5
FEWEST_SAMPLES = 50
ENOUGH_SAMPLES = 20_000

# For the search by result.
MOST_INPUT_VALUES = 100_000  # in a step
MOST_RESULTS = 500
EMULATED_INSTRUCTIONS = 3e8  # for all pairs together
NATIVE_INSTRUCTIONS = 2e11
CALL_INSTRUCTIONS = 2e4  # that Python adds to each step

# Gives the error of the outputs, as [row, time, channel], that a device gave on some data.
ErrorMeasure = Callable[[list[Array], Data], float]


def find_swap_by_scale(manifest: Manifest, data: Data) -> str | None:
    """A sentence on two columns that are each far from their scaler and near the other's, if any are."""
    channels = manifest.interface.input_channels
    scaled = [i for i, channel in enumerate(channels) if channel.mean != 0 and channel.std != 1]
    if data.synthetic or not 1 < len(scaled) <= MOST_CHANNELS:
        return None
    columns = _finite_columns(data)
    misfits = {i: _distance(columns[i], channels[i]) for i in scaled}
    for a, b in combinations([i for i in scaled if misfits[i] > NEAR], 2):
        crossed = max(_distance(columns[a], channels[b]), _distance(columns[b], channels[a]))
        if misfits[a] + misfits[b] > 2 * FAR and crossed < NEAR:
            return f"{_naming(manifest, a, b)}: each has the size that the recipe's scaler gives the other."
    return None


def find_swap_by_result(device: Device, data: Data, error: ErrorMeasure, gain: float) -> str | None:
    """A sentence on two columns whose exchange divides the error by more than `gain`, if any does."""
    interface = device.manifest.interface
    width = len(interface.input_channels)
    if not 1 < width <= MOST_CHANNELS or interface.input_size >= MOST_INPUT_VALUES or data.kept is not None:
        return None
    pairs = list(combinations(range(width), 2))
    part = _affordable_part(device, data, runs=len(pairs) + 1)
    if part is None:
        return None

    def error_on(inputs: list[Array] | None) -> float:
        if inputs is None:
            return np.inf
        try:
            outputs = play(device, replace(part, inputs=inputs)).by_time()
            return float(np.nan_to_num(error(outputs, part), nan=np.inf))
        except InputError:
            return np.inf

    least, a, b = min((error_on(_exchanged(part.inputs, a, b)), a, b) for a, b in pairs)
    usual = error_on(part.inputs)
    if not least * gain < usual < np.inf:
        return None
    naming = _naming(device.manifest, a, b)
    return f"{naming}: exchanging them takes the RMS error from {usual:.3g} to {least:.3g}."


def _finite_columns(data: Data) -> list[Array]:
    """The finite values of each input channel, thinned out where there are many."""
    columns = []
    for x in data.inputs:
        for column in x.reshape(-1, x.shape[-1]).T:
            finite = column[np.isfinite(column)]
            columns.append(finite[:: 1 + len(finite) // ENOUGH_SAMPLES])
    return columns


def _distance(column: Array, channel: Channel) -> float:
    """How far a column's deviation and mean are from those of a channel's scaler, on a logarithmic scale."""
    x = column.astype(np.float64)
    if len(x) < FEWEST_SAMPLES or not x.std():
        return np.nan
    return abs(np.log(x.std() / channel.std)) + np.log1p(abs(x.mean() - channel.mean) / channel.std)


def _affordable_part(device: Device, data: Data, runs: int) -> Data | None:
    """The start of the data, short enough to run that many times. None if it would have no result."""
    fresh = np.flatnonzero(Schedule.of(data, device.manifest.interface).fresh)
    if not len(fresh):
        return None
    instructions = EMULATED_INSTRUCTIONS if isinstance(device, Emulator) else NATIVE_INSTRUCTIONS
    rows = int(instructions / (rough_instructions(device.manifest) + CALL_INSTRUCTIONS) / runs)
    start = max(trial.start for trial in data.trials if trial.start <= fresh[0])
    end = min(int(fresh[:MOST_RESULTS][-1]) + 1, start + rows)
    if end <= fresh[0]:
        return None
    trials = [trial for trial in data.trials if start <= trial.start < end]
    return data.subset([range(trial.start, min(trial.stop, end)) for trial in trials])


def _exchanged(inputs: list[Array], a: int, b: int) -> list[Array] | None:
    """A copy with two channels exchanged, counted through all inputs. None if their windows differ."""
    copies = [x.copy() for x in inputs]
    columns = list[Array]()
    for x in copies:
        columns += [x[..., i] for i in range(x.shape[-1])]
    if columns[a].shape != columns[b].shape:
        return None
    columns[a][...], columns[b][...] = columns[b].copy(), columns[a].copy()
    return copies


def _naming(manifest: Manifest, a: int, b: int) -> str:
    channels = manifest.interface.input_channels
    return f"The columns {channels[a].name!r} and {channels[b].name!r} seem to be swapped"
