"""The faults of real sensors, put into some data. Each is seeded, so that a failure repeats."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array

from .dataset import Data

# These four are in standard deviations of a channel.
NOISE = 0.05
OFFSET = 0.1
RAIL = 10
LEAST_SPIKE = 3
SHARE_OF_SPIKES = 0.4  # of the rows that a fault touches
TURN_DEGREES = 5
CODE_RANGE = 32  # whole numbers that lie closer together are codes, such as a wearer's sex
ROWS_FOR_EACH_FAULTY_ROW = 20
_AXIS = re.compile(r"(?P<before>.*?)(?P<axis>[xyz])(?P<after>[\W_].*|\d*)", re.IGNORECASE)


class _Sensors:
    """One input as [sample, channel]. Each public method returns a copy of it with one fault."""

    def __init__(self, x: Array, names: list[str], interface: Interface, random: np.random.Generator) -> None:
        self._x = x
        self._names = names
        self._interface = interface
        self._hold_limit = interface.hold_limit
        self._random = random
        self._finite = np.where(np.isfinite(x), x, 0)
        ranges = np.ptp(self._finite, axis=0)
        is_code = (self._finite % 1 == 0).all(axis=0) & (ranges < CODE_RANGE)
        # Codes and constants have no analogue faults.
        self._deviation = np.where(~is_code & (ranges > 0), self._finite.std(axis=0), 0)
        self._is_analogue = self._deviation > 0

    def noise(self) -> Array:
        return self._x + NOISE * self._deviation * self._random.standard_normal(self._x.shape)

    def offset(self) -> Array:
        return self._x + OFFSET * self._deviation

    def turn(self) -> Array:
        """Each sensor with three axes sits at an angle. Its channels' names differ in x, y and z."""
        from scipy.spatial.transform import Rotation

        sensors = defaultdict[tuple[str, str], dict[str, int]](dict)
        for column, name in enumerate(self._names):
            if found := _AXIS.fullmatch(name):
                sensors[found["before"], found["after"]][found["axis"].lower()] = column
        rotation = Rotation.from_rotvec(np.full(3, TURN_DEGREES / 3**0.5), degrees=True).as_matrix()
        x = self._x.copy()
        for axes in sensors.values():
            if len(axes) == 3:
                columns = [axes[axis] for axis in "xyz"]
                x[:, columns] = x[:, columns] @ rotation.T
        return x

    def drop_outs(self) -> Array:
        """A connection repeats its last sample, and a sensor reads zero."""
        is_lost = self._bursts(length=10).any(axis=1)
        last_received = np.maximum.accumulate(np.where(is_lost, 0, np.arange(len(self._x))))
        return np.where(self._bursts(length=10) & self._is_analogue, 0, self._x[last_received])

    def saturation(self) -> Array:
        """A sensor's range is too small, and at times it spikes, or sticks at a rail or at the gate's end."""
        low, high = np.percentile(self._finite, [5, 95], axis=0)
        rails = self._finite.mean(axis=0) + RAIL * self._deviation * self._random.choice([-1, 1], len(low))
        saturated = np.where(self._bursts(length=5), rails, self._x.clip(low, high))
        sizes = self._random.uniform(LEAST_SPIKE, RAIL, self._x.shape) * self._random.choice(
            [-1, 1], self._x.shape
        )
        is_spike = self._bursts(length=1) & (self._random.random(self._x.shape) < SHARE_OF_SPIKES)
        saturated = np.where(is_spike, self._finite.mean(axis=0) + sizes * self._deviation, saturated)
        return self._at_ends_of_gate(np.where(self._is_analogue, saturated, self._x))

    def _at_ends_of_gate(self, x: Array) -> Array:
        """Holds the gate's input on each end within the rails, and just outside, for a result each."""
        gate = self._interface.gate
        if gate is None or gate.input not in self._names:
            return x
        column = self._names.index(gate.input)
        values = []
        for end, outwards in zip(np.array(gate.range, np.float32), (-1, 1), strict=True):
            if abs(end - self._finite[:, column].mean()) <= RAIL * self._deviation[column]:
                # The float beside zero is a denormal, which a step may take as zero.
                values += [end, end + outwards * max(abs(np.spacing(end)), 1e-30)]
        held = np.repeat(values, self._interface.period)[: len(x) // 4]
        x[len(x) // 2 :][: len(held), column] = held
        return x

    def nan(self) -> Array:
        """Single samples are NaN or infinite, sensors start late, and runs of NaN try the hold limit."""
        is_bad = self._bursts(length=1)
        bad_values = self._random.choice([np.nan, np.nan, np.inf, -np.inf], self._x.shape)
        x = np.where(is_bad, bad_values, self._x)
        start = 3 * len(x) // 4
        length = min(self._hold_limit + 5, len(x) // 8)
        x[start : start + length, 0] = np.nan

        rows, width = x.shape
        late_rows = np.minimum(1 + np.arange(width) % 3, rows // ROWS_FOR_EACH_FAULTY_ROW)
        x[np.arange(rows)[:, None] < late_rows] = np.nan
        is_lost = self._runs_at_hold_limit()
        if len(is_lost) <= rows // 3:
            part = slice(start - len(is_lost) - 1, start - 1)
            x[part] = self._x[part]
            x[part, -1][is_lost] = np.nan
            # Stale runs now end length + 5 and length + 4 rows apart, so no hop has a result at each end.
            x[start + length + 4 : start + 2 * length + 4, 0] = np.nan
        return x

    def _runs_at_hold_limit(self) -> Array:
        """Two runs that just do not go stale, one that just does, and a lone sample soon after it."""
        limit = min(self._hold_limit, len(self._x))
        good_and_lost = [1, limit, 1, limit, 1, limit + 1, 2, 1, 1]
        return np.repeat(np.arange(len(good_and_lost)) % 2 == 1, good_and_lost)

    def _bursts(self, length: int) -> Array:
        """A mask of short runs, each in one channel. Together they touch a twentieth of the rows."""
        rows, width = self._x.shape
        length = min(length, 1 + rows // ROWS_FOR_EACH_FAULTY_ROW)
        count = 1 + rows // (ROWS_FOR_EACH_FAULTY_ROW * length)
        columns = np.flatnonzero(self._is_analogue) if self._is_analogue.any() else np.arange(width)
        mask = np.zeros((rows, width), bool)
        for start in self._random.integers(min(1, rows - 1), rows, count):
            mask[start : start + length, self._random.choice(columns)] = True
        return mask


@dataclass(frozen=True)
class Fault:
    """One way in which real sensors go wrong."""

    title: str
    apply: Callable[[_Sensors], Array]
    needs: str = "an analogue input"  # without which it changes nothing


FAULTS = (
    Fault("noise", _Sensors.noise),
    Fault("offset", _Sensors.offset),
    Fault(f"a sensor turned by {TURN_DEGREES}°", _Sensors.turn, "three inputs that differ in x, y and z"),
    Fault("drop-outs", _Sensors.drop_outs),
    Fault("saturation", _Sensors.saturation),
    Fault("NaN", _Sensors.nan),
)


class Stressed(NamedTuple):
    """A fault, and the data with it. They are None where the inputs lack what the fault needs."""

    fault: Fault
    data: Data | None


def stressed(data: Data, interface: Interface) -> Iterator[Stressed]:
    """The data with each fault in turn."""
    for fault in FAULTS:
        inputs = _faulty_inputs(data, interface, fault)
        if all(np.array_equal(x, y, equal_nan=True) for x, y in zip(data.inputs, inputs, strict=True)):
            yield Stressed(fault, None)
        else:
            name = f"{data.name} with {fault.title}"
            yield Stressed(fault, replace(data, name=name, inputs=inputs, expected=None, kept=None, truth={}))


def _faulty_inputs(data: Data, interface: Interface, fault: Fault) -> list[Array]:
    random = np.random.default_rng(0)
    channels = iter(interface.input_channels)
    inputs = []
    for x in data.inputs:
        width = x.shape[-1]
        names = [next(channels).name for _ in range(width)]
        sensors = _Sensors(x.reshape(-1, width).astype(np.float64), names, interface, random)
        inputs.append(fault.apply(sensors).reshape(x.shape).astype(np.float32))
    return inputs
