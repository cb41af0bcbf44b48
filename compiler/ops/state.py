"""What a graph keeps from one step to the next."""

from dataclasses import dataclass

import numpy as np

from .base import Array, NumberType, Op, Shape, ShapeError


@dataclass(frozen=True)
class History(Op):
    """`count` values of the input, oldest first and `spacing` ticks apart, the newest `delay` ticks old."""

    count: int
    spacing: int = 1
    delay: int = 0

    @property
    def slots(self) -> int:
        """The length of the ring buffer."""
        return (self.count - 1) * self.spacing + self.delay + 1

    def result_shape(self, *shapes: Shape) -> Shape:
        return (self.count, *shapes[0])

    def evaluate(self, *values: Array) -> Array:
        (value,) = values
        padded = np.concatenate([np.zeros((self.slots - 1, *value.shape[1:])), value])
        return padded[np.arange(len(value))[:, None] + np.arange(self.count) * self.spacing]

    def describe(self) -> str:
        return f"history, {self.count} of {self.slots} ticks"


@dataclass(frozen=True, eq=False)
class Stored(Op):
    """A value in the state. Either firmware sets it under the name `setting`, or a `Carry` renews it."""

    initial: Array
    setting: str = ""
    number_type: NumberType = "float"

    def result_type(self, *types: NumberType) -> NumberType:
        return self.number_type

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.initial.shape

    def evaluate(self, *values: Array) -> Array:
        return self.initial[None]


@dataclass(frozen=True)
class Carry(Op):
    """An output of the graph that is not returned: it is what `target` holds at the next step."""

    target: Stored

    def result_shape(self, *shapes: Shape) -> Shape:
        if shapes[0] != self.target.initial.shape:
            raise ShapeError("a state changes its shape from one step to the next")
        return shapes[0]

    def result_type(self, *types: NumberType) -> NumberType:
        return self.target.number_type

    def evaluate(self, *values: Array) -> Array:
        return values[0]

    def describe(self) -> str:
        return "state for the next step"
