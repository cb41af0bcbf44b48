"""Operators that treat each element alone. Truth values are 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import numpy as np

from .base import Array, Op, Reach, Shape, ShapeError, format_shape


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return erf(x)


# Each takes the value and the two parameters of an `Activation`.
UNARY: dict[str, Callable[[Array, float, float], Array]] = {
    "identity": lambda x, a, b: x,
    "relu": lambda x, a, b: np.maximum(x, 0),
    "leaky_relu": lambda x, a, b: np.where(x < 0, a * x, x),
    "clip": lambda x, a, b: np.minimum(np.maximum(x, a), b),
    "elu": lambda x, a, b: np.where(x < 0, a * np.expm1(x), x),
    "sigmoid": lambda x, a, b: 1 / (1 + np.exp(-x)),
    "silu": lambda x, a, b: x / (1 + np.exp(-x)),
    "gelu": lambda x, a, b: x * (1 + _erf(x / sqrt(2))) / 2,
    "softplus": lambda x, a, b: np.logaddexp(x, 0),
    "tanh": lambda x, a, b: np.tanh(x),
    "exp": lambda x, a, b: np.exp(x),
    "log": lambda x, a, b: np.log(x),
    "erf": lambda x, a, b: _erf(x),
    "sqrt": lambda x, a, b: np.sqrt(x),
    "abs": lambda x, a, b: np.abs(x),
    "floor": lambda x, a, b: np.floor(x),
    "truncate": lambda x, a, b: np.trunc(x),
    "round": lambda x, a, b: np.rint(x),
    "sin": lambda x, a, b: np.sin(x),
    "cos": lambda x, a, b: np.cos(x),
    "atan": lambda x, a, b: np.arctan(x),
}

BINARY: dict[str, Callable[[Array, Array], Array]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "less": lambda a, b: np.where(a < b, 1.0, 0.0),
    "less_equal": lambda a, b: np.where(a <= b, 1.0, 0.0),
    "equal": lambda a, b: np.where(a == b, 1.0, 0.0),
    # Unlike a product with the condition, this also removes a NaN.
    "keep_if": lambda a, b: np.where(b != 0, a, 0.0),
    "prelu": lambda a, b: np.where(a < 0, a * b, a),
}


@dataclass(frozen=True)
class Activation:
    """A function of `UNARY` with its parameters."""

    name: str = "identity"
    a: float = 0.0
    b: float = 0.0

    def __call__(self, value: Array) -> Array:
        return UNARY[self.name](value, self.a, self.b)

    @property
    def is_identity(self) -> bool:
        return self.name == "identity"

    @property
    def suffix(self) -> str:
        """What the description of a layer with this activation ends in."""
        return "" if self.is_identity else f", {self.name}"


IDENTITY = Activation()


class Elementwise(Op):
    """An operator whose result at each position depends only on its inputs at that position."""

    def result_shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        length = max(shape[axis] for shape in shapes)
        return Reach(tuple(axis if shape[axis] == length else None for shape in shapes))


@dataclass(frozen=True)
class Unary(Elementwise):
    """An activation on its own."""

    activation: Activation

    def evaluate(self, *values: Array) -> Array:
        return self.activation(values[0])

    def title(self) -> str:
        return self.activation.name


@dataclass(frozen=True)
class Binary(Elementwise):
    """A function of `BINARY`, then an activation. The inputs have one rank; axes of size 1 broadcast."""

    function: str
    activation: Activation = IDENTITY

    def result_shape(self, *shapes: Shape) -> Shape:
        left, right = shapes
        sizes_fit = all(a == b or 1 in (a, b) for a, b in zip(left, right, strict=False))
        if len(left) != len(right) or not sizes_fit:
            raise ShapeError(f"cannot {self.function} {format_shape(left)} and {format_shape(right)}")
        return tuple(map(max, left, right))

    def evaluate(self, *values: Array) -> Array:
        return self.activation(BINARY[self.function](*values))

    def title(self) -> str:
        return self.function

    def describe(self) -> str:
        return self.function + self.activation.suffix


@dataclass(frozen=True)
class Limit(Op):
    """Clamps the second axis to its limits and raises SATURATED. NaN counts as zero."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    on_arrival: bool = False  # in a stream, flag a row once and not for as long as the window holds it

    def result_shape(self, *shapes: Shape) -> Shape:
        if shapes[0][1:] != (len(self.low),):
            raise ShapeError(f"{len(self.low)} limits do not fit {format_shape(shapes[0])}")
        return shapes[0]

    def evaluate(self, *values: Array) -> Array:
        return np.clip(np.nan_to_num(values[0]), self.low, self.high)

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        return Reach((0,)) if self.on_arrival and axis == 0 else None
