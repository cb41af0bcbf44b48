"""Finds two input columns that are in each other's place, which parity alone cannot show."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array
from onbeat.targets.manifest import Manifest
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.devices.host import Device
from onbeat.validation.reference.schedule import Schedule

from .playback import play

MOST_CHANNELS = 64
FAR, NEAR = 3.0, 1.5  # in the logarithm of a ratio of spreads, plus the distance of the means


def swapped_by_scale(manifest: Manifest, data: Data) -> str:
    """Two channels that are far from their own scaler, and near each other's."""
    channels = manifest.interface.input_channels
    scaled = [i for i, c in enumerate(channels) if c.mean != 0 and c.std != 1]
    if data.synthetic or not 1 < len(scaled) <= MOST_CHANNELS:
        return ""
    columns = [x[np.isfinite(x)] for y in data.inputs for x in y.reshape(-1, y.shape[-1]).T]

    def distance(column: int, channel: int) -> float:
        x, own = columns[column].astype(np.float64), channels[channel]
        if len(x) < 50 or not x.std():
            return np.nan
        return abs(np.log(x.std() / own.std)) + np.log1p(abs(x.mean() - own.mean) / own.std)

    columns = [x[:: 1 + len(x) // 20_000] for x in columns]
    far = [i for i in scaled if distance(i, i) > NEAR]
    for a, b in combinations(far, 2):
        if distance(a, a) + distance(b, b) > 2 * FAR and max(distance(a, b), distance(b, a)) < NEAR:
            return f"{_pair(manifest, a, b)}: each has the size that the recipe's scaler gives the other."
    return ""


def swapped_by_result(
    device: Device, data: Data, error: Callable[[list[Array], Data], float], gain: float
) -> str:
    """Tries each pair on the start of the data. `error` takes the outputs, and must fall by `gain`."""
    manifest, interface = device.manifest, device.manifest.interface
    pairs = (
        list(combinations(range(width := len(interface.input_channels)), 2))
        if interface.input_size < 1e5
        else []
    )
    work = (
        (3e8 if isinstance(device, Emulator) else 2e11)
        / (rough_instructions(manifest) + 2e4)
        / (len(pairs) + 1)
    )
    fresh = np.flatnonzero(Schedule.of(data, interface).fresh)
    if not pairs or width > MOST_CHANNELS or not len(fresh) or data.kept is not None:
        return ""
    start = max(trial.start for trial in data.trials if trial.start <= fresh[0])
    end = min(int(fresh[:500][-1]) + 1, start + int(work))
    if end <= fresh[0]:
        return ""
    part = data.subset(
        [range(max(t.start, start), min(t.stop, end)) for t in data.trials if start <= t.start < end]
    )
    places = [(port, i) for port, x in enumerate(part.inputs) for i in range(x.shape[-1])]

    def error_with(*pair: int) -> float:
        inputs = [x.copy() for x in part.inputs]
        for (port, i), (other, j) in zip(
            (places[n] for n in pair), (places[n] for n in pair[::-1]), strict=True
        ):
            if inputs[port].shape[:-1] != inputs[other].shape[:-1]:
                return np.inf
            inputs[port][..., i] = part.inputs[other][..., j]
        try:
            return float(
                np.nan_to_num(error(play(device, replace(part, inputs=inputs)).by_time(), part), nan=np.inf)
            )
        except InputError:
            return np.inf

    least, (a, b) = min((error_with(*pair), pair) for pair in pairs)
    if not least * gain < (usual := error_with()) < np.inf:
        return ""
    return f"{_pair(manifest, a, b)}: exchanging them takes the RMS error from {usual:.3g} to {least:.3g}."


def _pair(manifest: Manifest, a: int, b: int) -> str:
    channels = manifest.interface.input_channels
    return f"The columns {channels[a].name!r} and {channels[b].name!r} seem to be swapped"
