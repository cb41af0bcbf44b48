"""The largest error, time and size that a user accepts."""

import re
from math import ceil, isfinite

import numpy as np
from msgspec import Struct

from .errors import InputError
from .ops import Array

# A sum of a few hundred float32 terms differs by this much between two orders of adding.
ROUNDING_FLOOR = 16 * float(np.finfo(np.float32).eps)

# A quantised source rounds after each layer, and a value near a tie may fall the other way here.
QUANTIZED_PERCENT, QUANTIZED_STEPS = 1.0, 3

_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "µs": 1e3, "μs": 1e3, "ns": 1.0}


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


def parse_duration(text: str) -> float:
    """In nanoseconds."""
    found = re.fullmatch(rf"\s*(\d+\.?\d*|\.\d+)(e-?\d\d?)?\s*({'|'.join(_NANOSECONDS)})\s*", str(text))
    if not found or float(found[1]) == 0:
        raise InputError(f"{text!r} is not a budget.", "Give a time with its unit, such as 5ms or 250us.")
    return float(found[1] + (found[2] or "")) * _NANOSECONDS[found[3]]


def parse_bytes(given: int | str) -> int:
    found = re.fullmatch(r"\s*(\d{1,15}(?:\.\d*)?)\s*(?:([kKMG])(i?)B|B)?\s*", str(given))
    if not found or float(found[1]) == 0:
        raise InputError(f"{given!r} is not a size.", 'Give bytes, or a text such as "256 KiB" or "1.5 MB".')
    return ceil(float(found[1]) * (1024 if found[3] else 1000) ** " KMG".index((found[2] or " ").upper()))
