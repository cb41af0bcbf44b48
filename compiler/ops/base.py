"""What every operator tells about itself."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
NumberType = Literal["float", "int16_t", "int8_t"]


class ShapeError(ValueError):
    """An operator's inputs do not fit it."""


def format_shape(shape: tuple[int | None, ...]) -> str:
    return "×".join("?" if size is None else str(size) for size in shape) or "1"


def nearest_float16(values: Array) -> Array:
    largest = float(np.finfo(np.float16).max)
    return np.clip(values, -largest, largest).astype(np.float16).astype(np.float64)


def with_axis(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


@dataclass(frozen=True)
class Window:
    """Result `i` reads the positions `i * stride - before + tap * dilation`. Negative padding crops."""

    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0

    @property
    def span(self) -> int:
        return (self.size - 1) * self.dilation + 1

    @property
    def pads(self) -> bool:
        return self.before > 0 or self.after > 0

    def result_length(self, length: int) -> int:
        if min(self.size, self.stride, self.dilation) < 1:
            raise ShapeError("a window's size, stride and dilation must be positive")
        padded = length + self.before + self.after
        if padded < self.span:
            raise ShapeError(f"a window of {self.span} steps does not fit into {padded}")
        return (padded - self.span) // self.stride + 1


@dataclass(frozen=True)
class Reach:
    """How one axis of a result reads the inputs: which axis of each (None if broadcast), and how far."""

    axes: tuple[int | None, ...]
    window: Window = Window()


class Op:
    def result_shape(self, *shapes: Shape) -> Shape:
        raise NotImplementedError

    def result_type(self, *types: NumberType) -> NumberType:
        """From the types of the inputs. Constants are left out, as they take the type of their reader."""
        return types[0] if types else "float"

    def evaluate(self, *values: Array) -> Array:
        """The meaning in NumPy. Each value has one more axis in front, over consecutive steps."""
        raise NotImplementedError

    def multiplies(self, result: Shape) -> int:
        """Multiply-accumulates, or their like, in one step."""
        return 0

    @property
    def weight_count(self) -> int:
        return 0

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        """None unless the operator does the same at each position along this axis of its result."""
        return None

    def resized(self, axis: int, window: Window, result: Shape) -> "Op":
        """This operator with another reach along an axis of its result, which then has that shape."""
        return self

    def view_offset(self, *shapes: Shape) -> int | None:
        """Where the result starts in the input, if it is an unbroken part of it and so needs no copy."""
        return None

    def describe(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True, eq=False)
class Input(Op):
    shape: Shape
    number_type: NumberType = "float"

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.shape

    def result_type(self, *types: NumberType) -> NumberType:
        return self.number_type


@dataclass(frozen=True, eq=False)
class Constant(Op):
    value: Array

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.value.shape

    def evaluate(self, *values: Array) -> Array:
        return self.value[None]
