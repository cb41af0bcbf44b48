"""The largest error that a user accepts."""

from math import isfinite

import numpy as np
from msgspec import Struct

from .errors import InputError
from .ops import Array

# A sum of a few hundred float32 terms differs by this much between two orders of adding.
ROUNDING_FLOOR = 16 * float(np.finfo(np.float32).eps)

# A quantised source rounds after each layer, and a value near a tie may fall the other way here.
QUANTIZED_PERCENT, QUANTIZED_STEPS = 1.0, 3


class ErrorBound(Struct, frozen=True):
    """A percentage of each output's range on the data, or a value in the output's units.

    `steps` takes its place for an output that the source model quantises. With `rms`, the percentage is of a
    scalogram's RMS, and bounds the RMS error of each scale and each channel.
    """

    value: float = 0.01
    percent: bool = True
    floor_at_rounding: bool = True
    steps: int = 0
    rms: bool = False

    @classmethod
    def parse(cls, given: str | float | None) -> "ErrorBound":
        if given is None:
            return cls()
        text = str(given).strip()
        try:
            value = float(text.removesuffix("%"))
        except ValueError:
            value = -1
        if not isfinite(value) or value < 0:
            raise InputError(
                f"{text!r} is not an error bound.",
                "Give a share of the output's range, such as 0.01%, or a number in its units, such as 0.02.",
            )
        return cls(value, text.endswith("%"), floor_at_rounding=False)

    def in_units(self, low: Array, high: Array, step: Array | None = None) -> Array:
        """The bound for each channel of one output, from the extremes of the reference."""
        if self.steps and step is not None:
            return step * (self.steps + 0.01)
        if not self.percent:
            return np.full(len(low), self.value)
        bound = (high - low) * self.value / 100
        if not self.floor_at_rounding:
            return bound
        magnitude = np.maximum(np.abs(low), np.abs(high))
        return np.maximum(bound, ROUNDING_FLOOR * np.where(magnitude > 0, magnitude, magnitude.max()))

    def __str__(self) -> str:
        if self.rms:
            return f"{self.value:g} % of the RMS of each scale and each channel"
        if self.steps:
            return f"{self.steps} steps of each quantised output"
        return (
            f"{self.value:g} % of each output's range" if self.percent else f"{self.value:g} in output units"
        )
