"""The faults of real sensors, put into some data. Each is seeded, so that a failure repeats."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array

from .dataset import Data

NOISE, OFFSET, TURN_DEGREES = 0.05, 0.1, 5
_AXIS = re.compile(r"(.*?)([xyz])([\W_].*|\d*)", re.IGNORECASE)


def stressed(data: Data, interface: Interface) -> Iterator[tuple[str, Data | None]]:
    """Each fault by its name, or None where the inputs do not allow it."""
    widths = [x.shape[-1] for x in data.inputs]
    samples = [x.reshape(-1, x.shape[-1]).astype(np.float64) for x in data.inputs]
    channels = iter(interface.input_channels)
    names = [[next(channels).name for _ in range(width)] for width in widths]
    for title, fault in _FAULTS.items():
        random = np.random.default_rng(0)
        changed = [
            fault(_Sensors(x, own, interface.hold_limit, random))
            for x, own in zip(samples, names, strict=True)
        ]
        inputs = [y.reshape(x.shape).astype(np.float32) for x, y in zip(data.inputs, changed, strict=True)]
        is_same = all(np.array_equal(x, y, equal_nan=True) for x, y in zip(data.inputs, inputs, strict=True))
        own = replace(
            data, name=f"{data.name} with {title}", inputs=inputs, expected=None, kept=None, truth={}
        )
        yield title, None if is_same else own


class _Sensors:
    """One input as [sample, channel].

    Codes such as a wearer's sex, and constants, have no analogue faults.
    """

    def __init__(self, x: Array, names: list[str], hold_limit: int, random: np.random.Generator) -> None:
        self._x, self._names, self._hold_limit, self._random = x, names, hold_limit, random
        self._finite = finite = np.where(np.isfinite(x), x, 0)
        is_code = (finite % 1 == 0).all(axis=0) & (np.ptp(finite, axis=0) < 32)
        self._spread = finite.std(axis=0) * ~is_code * (np.ptp(finite, axis=0) > 0)

    def noise(self) -> Array:
        return self._x + NOISE * self._spread * self._random.standard_normal(self._x.shape)

    def offset(self) -> Array:
        return self._x + OFFSET * self._spread

    def turn(self) -> Array:
        from scipy.spatial.transform import Rotation

        sensors, x = defaultdict[tuple[str, str], dict[str, int]](dict), self._x.copy()
        for place, name in enumerate(self._names):
            if found := _AXIS.fullmatch(name):
                sensors[found[1], found[3]][found[2].lower()] = place
        turn = Rotation.from_rotvec(np.full(3, TURN_DEGREES / 3**0.5), degrees=True).as_matrix()
        for places in ([axes[axis] for axis in "xyz"] for axes in sensors.values() if len(axes) == 3):
            x[:, places] = x[:, places] @ turn.T
        return x

    def drop_outs(self) -> Array:
        """A link that repeats its last sample, and a sensor that reads zero."""
        rows = np.arange(len(self._x))
        frozen = self._x[np.maximum.accumulate(np.where(self._bursts(10).any(axis=1), 0, rows))]
        return np.where(self._bursts(10) & (self._spread > 0), 0, frozen)

    def saturation(self) -> Array:
        """A range that is too small, and then a sensor stuck at a rail far outside the data."""
        low, high = np.percentile(self._finite, [5, 95], axis=0)
        rails = self._finite.mean(axis=0) + 10 * self._spread * self._random.choice([-1, 1], len(low))
        return np.where(self._spread > 0, np.where(self._bursts(5), rails, self._x.clip(low, high)), self._x)

    def nan(self) -> Array:
        """Single bad samples, and a run that outlasts the hold limit."""
        x = np.where(
            self._bursts(1), self._random.choice([np.nan, np.nan, np.inf, -np.inf], self._x.shape), self._x
        )
        x[3 * len(x) // 4 :][: min(self._hold_limit + 5, len(x) // 8), 0] = np.nan
        return x

    def _bursts(self, length: int) -> Array:
        """Each is in one channel. Together they touch a twentieth of the rows."""
        hit, length = np.zeros(self._x.shape, bool), min(length, 1 + len(self._x) // 20)
        places = np.flatnonzero(self._spread) if self._spread.any() else np.arange(len(self._spread))
        for start in self._random.integers(min(1, len(hit) - 1), len(hit), 1 + len(hit) // (20 * length)):
            hit[start : start + length, self._random.choice(places)] = True
        return hit


_FAULTS = {
    "noise": _Sensors.noise,
    "offset": _Sensors.offset,
    f"a sensor turned by {TURN_DEGREES}°": _Sensors.turn,
    "drop-outs": _Sensors.drop_outs,
    "saturation": _Sensors.saturation,
    "NaN": _Sensors.nan,
}
