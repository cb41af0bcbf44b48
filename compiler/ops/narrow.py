"""Layers that take and give floats, but store their weights or leaves in fewer bits."""

from dataclasses import dataclass

import numpy as np

from .base import Array
from .forest import Forest
from .sliding import Linear


@dataclass(frozen=True)
class ByteRange:
    """The values `(n - zero) * step` for each n of 8 bits."""

    step: float
    zero: int = 0

    @classmethod
    def covering(cls, low: float, high: float, symmetric: bool = False) -> "ByteRange":
        """Returns a range that holds zero and both ends, with a step or two to spare on each side."""
        if symmetric:
            return cls(float(np.float32(max(-low, high) / 126 or 1)))
        low, high = min(low, 0), max(high, 0)
        step = float(np.float32((high - low) / 252 or 1))
        return cls(step, round(-low / step) - 126)

    def __call__(self, value: Array) -> Array:
        """Rounds to the nearest value of the range."""
        return (np.clip(np.rint(value / self.step) + self.zero, -128, 127) - self.zero) * self.step


@dataclass(frozen=True, eq=False, kw_only=True)
class NarrowLinear(Linear):
    """Each weight is a float16 or, with `steps`, a whole number of `bits` times its output's step.

    With `ranges`, a runtime rounds the input and the result to 8 bits.
    """

    bits: int = 16
    steps: Array | None = None
    ranges: tuple[ByteRange, ByteRange | None] | None = None

    @property
    def whole_weights(self) -> Array:
        """The weights as whole numbers of their output's step."""
        assert self.steps is not None
        return np.rint(self.weights / self.steps)

    @property
    def whole_bias(self) -> tuple[Array, Array]:
        """The bias as a whole number of the integer sums' steps, and those steps."""
        assert self.ranges and self.steps is not None
        steps = self.steps * self.ranges[0].step
        return np.clip(np.rint(self.bias / steps), -(2**30), 2**30), steps

    def evaluate(self, *values: Array) -> Array:
        if self.ranges is None:
            return super().evaluate(*values)
        input_range, result_range = self.ranges
        sums = self.sums(input_range(values[0]))
        return self.activation(result_range(sums) if result_range else sums)

    def describe(self) -> str:
        return f"{super().describe()}, {'f' if self.steps is None else 'int'}{self.bits}"


@dataclass(frozen=True, eq=False, kw_only=True)
class NarrowForest(Forest):
    """Each output is `step` times a whole number: its base, plus each tree's leaf times its multiplier.

    The leaves are unsigned numbers of `bits`.
    """

    bits: int
    multipliers: Array
    steps: Array

    def evaluate(self, *values: Array) -> Array:
        leaves = self.leaf_value[self.leaves(values[0])].astype(np.float64) * self.multipliers
        total = self.base + leaves @ self.adds_to
        return (total.astype(np.float32) * self.steps.astype(np.float32)).astype(np.float64)

    def describe(self) -> str:
        return f"{super().describe()}, int{self.bits} leaves"
