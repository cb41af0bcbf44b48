"""Operators on 16-bit and 8-bit whole numbers. Each `evaluate` gives the bits that every target gives.

The arrays are float64, which holds these numbers and their sums exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .attention import Attention, Product, Softmax
from .base import Array, NumberType, Reach, Shape
from .elementwise import BINARY, Binary, Elementwise
from .reduce import Reduce
from .sliding import Linear, Pool

LARGEST = 32767  # a value of this size has saturated, and raises the flag
SCORE_BITS = 10  # after the point, in a softmax's exponent of 2
LARGEST_SCORE = 2**28


def shifted(value: Array, bits: int | Array) -> Array:
    """Divided by 2^bits, with halves rounded up."""
    return np.floor(value * 0.5**bits + 0.5)


def _saturated(value: Array) -> Array:
    return np.clip(value, -LARGEST, LARGEST)


@dataclass(frozen=True)
class ByChannel(Elementwise):
    """Has one scale and centre for all values, or one for each along the last axis."""

    scale: tuple[float, ...]
    centre: tuple[float, ...]

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        return None if len(self.scale) > 1 and axis == len(shapes[0]) - 1 else Reach((axis,))


@dataclass(frozen=True)
class Quantize(ByChannel):
    """`(x - centre) * scale`, rounded. NaN saturates."""

    def result_type(self, *types: NumberType) -> NumberType:
        return "int16_t"

    def evaluate(self, *values: Array) -> Array:
        x, scale, centre = (np.asarray(v, np.float32) for v in (values[0], self.scale, self.centre))
        scaled = _saturated(np.nan_to_num((x - centre) * scale, nan=-LARGEST))
        return np.floor(scaled + np.float32(32768.5)).astype(np.float64).reshape(x.shape) - 32768


@dataclass(frozen=True)
class Dequantize(ByChannel):
    """`x * scale + centre`. Each scale is a power of 2, so that a fused multiply-add changes nothing."""

    def result_type(self, *types: NumberType) -> NumberType:
        return "float"

    def evaluate(self, *values: Array) -> Array:
        x, scale, centre = (np.asarray(v, np.float32) for v in (values[0], self.scale, self.centre))
        return (x * scale + centre).astype(np.float64).reshape(x.shape)


@dataclass(frozen=True)
class Rescale(Elementwise):
    """`x * multiplier / 2^shift + offset`, held between `low` and `high`."""

    multiplier: int = 1
    shift: int = 0
    low: int = -LARGEST
    high: int = LARGEST
    offset: int = 0
    number_type: NumberType = "int16_t"

    def result_type(self, *types: NumberType) -> NumberType:
        return self.number_type

    def evaluate(self, *values: Array) -> Array:
        return np.clip(shifted(values[0] * self.multiplier, self.shift) + self.offset, self.low, self.high)


@dataclass(frozen=True, eq=False)
class Table(Elementwise):
    """A function, by straight lines between values that lie 2^shift apart from `first` on."""

    name: str
    first: int
    shift: int
    values: tuple[int, ...]

    def evaluate(self, *values: Array) -> Array:
        return self._of_each_value[values[0].astype(np.intp) + LARGEST]

    @cached_property
    def _of_each_value(self) -> Array:
        table = np.array(self.values, np.float64)
        x = np.clip(np.arange(-LARGEST, LARGEST + 1) - self.first, 0, ((len(table) - 1) << self.shift) - 1)
        place = x >> self.shift
        return table[place] + shifted(np.diff(table)[place] * (x - (place << self.shift)), self.shift)

    def describe(self) -> str:
        return f"{self.name}, a table of {len(self.values)}"


@dataclass(frozen=True)
class Root(Elementwise):
    """The root of `x * 2^shift`, rounded down. That of a negative value saturates."""

    shift: int

    def evaluate(self, *values: Array) -> Array:
        return np.where(values[0] < 0, -LARGEST, np.floor(np.sqrt(np.abs(values[0]) * 2**self.shift)))


@dataclass(frozen=True)
class IntegerBinary(Elementwise):
    """A function of `BINARY` on `x * 2^left_shift` and `y * 2^right_shift`, over 2^shift.

    In `prelu`, the left shift goes to the side that the slope leaves alone.
    """

    function: str
    left_shift: int = 0
    right_shift: int = 0
    shift: int = 0
    low: int = -LARGEST

    def result_shape(self, *shapes: Shape) -> Shape:
        return Binary(self.function).result_shape(*shapes)

    def evaluate(self, *values: Array) -> Array:
        x, y = values[0] * 2**self.left_shift, values[1] * 2**self.right_shift
        if self.function == "divide":
            result = np.where(y == 0, 2.0**30, np.trunc(x / np.where(y == 0, 1, y)))
        elif self.function == "prelu":
            result = np.where(x < 0, values[0] * y, x)
        else:
            result = BINARY[self.function](x, y)
        result = np.clip(shifted(result, self.shift), self.low, LARGEST)
        return np.where(y == 0, LARGEST, result) if self.function == "divide" else result

    def describe(self) -> str:
        return self.function


@dataclass(frozen=True, eq=False)
class IntegerPool(Pool):
    shift: int = 0

    def evaluate(self, *values: Array) -> Array:
        return _saturated(shifted(super().evaluate(*values), self.shift))


@dataclass(frozen=True)
class IntegerReduce(Reduce):
    shift: int = 0

    def evaluate(self, *values: Array) -> Array:
        return _saturated(shifted(super().evaluate(*values), self.shift))


@dataclass(frozen=True, eq=False)
class Requantization:
    """From exact sums to values: `((sum >> shift) + offset) * multiplier / 2^14`, for each channel."""

    shift: Array
    offset: Array
    multiplier: Array  # under 2^12, so that the product fits 32 bits
    low: int = -LARGEST

    def __call__(self, sums: Array) -> Array:
        coarse = np.clip(np.floor(sums * 0.5**self.shift) + self.offset, -(2**19), 2**19 - 1)
        return np.clip(shifted(coarse * self.multiplier, 14), self.low, LARGEST)


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegerLinear(Linear):
    """The weights are whole numbers of `bits`. The bias and a ReLU are part of `requantization`."""

    bits: int
    requantization: Requantization

    def result_type(self, *types: NumberType) -> NumberType:
        return "int16_t"

    def evaluate(self, *values: Array) -> Array:
        return self.requantization(super().evaluate(*values))

    def describe(self) -> str:
        return f"{super().describe()}, int{self.bits}"


@dataclass(frozen=True)
class IntegerProduct(Product):
    shift: int = 0

    def evaluate(self, *values: Array) -> Array:
        return _saturated(shifted(values[0] @ values[1], self.shift))


def _scores(values: Array, multiplier: int, shift: int) -> Array:
    return np.clip(values.astype(np.int64) * multiplier >> shift, -LARGEST_SCORE, LARGEST_SCORE)


def _shares(scores: Array, bits: int) -> Array:
    """The softmax of exponents of 2, with `bits` after the point."""
    below = np.minimum(scores.max(-1, keepdims=True) - scores, (17 << SCORE_BITS) - 1)
    rest = below & (2**SCORE_BITS - 1)
    cubic = 2**15 - (
        rest * (22669 - (rest * (7582 - (rest * 1297 >> SCORE_BITS)) >> SCORE_BITS)) >> SCORE_BITS
    )
    powers = cubic >> (below >> SCORE_BITS)
    total = powers.sum(-1, keepdims=True)
    return (((powers << bits) + total // 2) // total).astype(np.float64)


@dataclass(frozen=True)
class IntegerSoftmax(Softmax):
    """Along the last axis. `x * multiplier >> shift` is a score, and the result counts in 2^-14."""

    multiplier: int = 1
    shift: int = 0

    def evaluate(self, *values: Array) -> Array:
        scores = _scores(np.moveaxis(values[0], self.axis + 1, -1), self.multiplier, self.shift)
        return np.moveaxis(_shares(scores, 14), -1, self.axis + 1)


@dataclass(frozen=True, eq=False)
class IntegerAttention(Attention):
    """`queries @ keys * scale >> shift`, plus `bias`, is a score. The result has the unit of the values."""

    shift: int = 0

    def evaluate(self, *values: Array) -> Array:
        scores = _scores(values[0] @ values[1], int(self.scale), self.shift)
        biased = np.where(np.isfinite(self.bias), scores + self.bias, -4 * LARGEST_SCORE).astype(np.int64)
        return _saturated(shifted(_shares(biased, 15) @ values[2], 15))
