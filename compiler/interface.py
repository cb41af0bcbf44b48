"""What a step takes and returns, and how that maps to the source model. A bundle's manifest stores it."""

from collections.abc import Sequence
from math import prod

import numpy as np
from msgspec import Struct

from onbeat.compiler.signal.chain import Chain

from .ops import Array, Shape

DEFAULT_HOLD_LIMIT = 20
FLAGS = {"WARMING_UP": 1, "HELD": 2, "BAD_INPUT": 4, "STALE": 8, "SATURATED": 16}  # that a step returns
WARMING_UP, HELD, BAD_INPUT, STALE, SATURATED = FLAGS.values()


class Channel(Struct, frozen=True, omit_defaults=True):
    """The model sees `(input - mean) / std`; the user sees `output * std + mean`, within the limits."""

    name: str
    unit: str = ""
    mean: float = 0.0
    std: float = 1.0
    limits: tuple[float, float] | None = None
    column: str | None = None
    labels: dict[str, float] = {}


class Quantization(Struct, frozen=True):
    """The source rounds this port to steps. With a zero point, it takes or returns their integers."""

    step: float
    zero_point: int | None = None


class Fixed(Struct, frozen=True):
    """An input channel that is a constant, and its place among the model's."""

    place: int
    value: float
    channel: Channel


class Port(Struct, frozen=True, omit_defaults=True):
    """One input or output of a step. `channels` is empty where they have no names."""

    name: str
    shape: Shape
    time_axis: int | None
    source_shape: Shape
    source_time_axis: int | None
    channels: tuple[Channel, ...] = ()
    fixed: tuple[Fixed, ...] = ()
    quantization: Quantization | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def window(self) -> int:
        return 1 if self.time_axis is None else self.shape[self.time_axis]

    @property
    def width(self) -> int:
        """The number of channels."""
        return self.size // self.window

    @property
    def all_channels(self) -> tuple[Channel, ...]:
        names = [self.name] if self.width == 1 else [f"{self.name}[{i}]" for i in range(self.width)]
        return self.channels or tuple(map(Channel, names))

    @property
    def scaling(self) -> tuple[Array, Array]:
        channels = self.all_channels
        return np.array([c.mean for c in channels]), np.array([c.std for c in channels])

    @property
    def output_step(self) -> Array | None:
        """Of each channel in the user's units, where the source model quantises this output."""
        return self.quantization.step * np.abs(self.scaling[1]) if self.quantization else None

    @property
    def source_scaling(self) -> tuple[Array, Array]:
        """Of all the model's channels, the fixed ones too."""
        mean, std = self.scaling
        return self.with_fixed(mean, [f.channel.mean for f in self.fixed]), self.with_fixed(
            std, [f.channel.std for f in self.fixed]
        )

    def with_fixed(self, values: Array, constants: list[float] | None = None) -> Array:
        """Puts the fixed channels' values, or other constants, at their places along the last axis."""
        constants = [fixed.value for fixed in self.fixed] if constants is None else constants
        before = np.array([fixed.place - i for i, fixed in enumerate(self.fixed)], int)
        return np.insert(values, before, constants, axis=-1)

    def without_fixed(self, values: Array) -> Array:
        return np.delete(values, np.array([fixed.place for fixed in self.fixed], int), axis=-1)


def by_time(cases: Array, shape: Shape, time_axis: int | None) -> Array:
    """Cases of a shape, laid out as [case, time, channel]."""
    cases = cases.reshape(len(cases), *shape)
    cases = cases[:, None] if time_axis is None else np.moveaxis(cases, time_axis + 1, 1)
    return cases.reshape(*cases.shape[:2], prod(cases.shape[2:]))


def from_time(cases: Array, shape: Shape, time_axis: int | None) -> Array:
    """The inverse of `by_time`."""
    if time_axis is None:
        return cases.reshape(len(cases), *shape)
    others = shape[:time_axis] + shape[time_axis + 1 :]
    return np.moveaxis(cases.reshape(len(cases), shape[time_axis], *others), 1, time_axis + 1)


def by_port(values: Array, ports: Sequence[Port], axis: int = -1) -> list[Array]:
    """Splits an axis that holds the channels of one port after another."""
    return np.split(values, np.cumsum([port.width for port in ports])[:-1], axis)


def standardized(values: Array, mean: Array, std: Array, float32: bool) -> Array:
    """A recipe's input scaling in the arithmetic that training used, which decides a forest's splits."""
    kind = np.float32 if float32 else np.float64
    with np.errstate(over="ignore"):
        return ((values.astype(kind) - mean.astype(kind)) / std.astype(kind)).astype(np.float32)


class Gate(Struct, frozen=True, forbid_unknown_fields=True):
    """The output is zero unless the newest value of this input lies in the range, ends included."""

    input: str
    range: tuple[float, float]


class Interface(Struct, frozen=True):
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    stream: bool = False
    gate: Gate | None = None
    hold_limit: int = DEFAULT_HOLD_LIMIT
    nan_is_missing: bool = False
    scale_in_float32: bool = False
    stateful: bool = False  # the model carries values from each step to the next
    settable: tuple[str, ...] = ()  # "input" or "output": firmware can set that side's scaling
    chain: Chain | None = None
    model: "Interface | None" = None  # inside a chain, the model's own, with its scaling

    @property
    def core(self) -> "Interface":
        return self.model or self

    @property
    def period(self) -> int:
        """Steps from one result to the next, where that is fixed."""
        return self.chain.period if self.chain else 1

    @property
    def spread_over(self) -> int:
        """The steps that share the work for one result."""
        return self.period if self.chain and self.chain.spread else 1

    @property
    def windowed_ports(self) -> tuple[Port, ...]:
        """What a program's windowed graph takes."""
        if not (self.chain and self.chain.takes_window):
            return self.core.inputs
        shape = self.chain.window_rows, len(self.chain.windowed)
        return (Port("window", shape, 0, shape, 0, tuple(map(Channel, self.chain.windowed))),)

    @property
    def window(self) -> int:
        return max(port.window for port in self.inputs)

    @property
    def input_size(self) -> int:
        """Floats that one step takes."""
        return sum(port.width if self.stream else port.size for port in self.inputs)

    @property
    def output_size(self) -> int:
        return sum(port.size for port in self.outputs)

    @property
    def input_channels(self) -> list[Channel]:
        return [channel for port in self.inputs for channel in port.all_channels]

    @property
    def output_channels(self) -> list[Channel]:
        return [channel for port in self.outputs for channel in port.all_channels]

    def locate_input(self, name: str) -> tuple[int, int]:
        """The port of a named input channel, and its place there."""
        for index, port in enumerate(self.inputs):
            for place, channel in enumerate(port.channels):
                if channel.name == name:
                    return index, place
        raise KeyError(name)
