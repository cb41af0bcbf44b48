"""Reductions along one axis, which stays with size 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .base import Array, Shape, with_axis
from .layout import AlongAxis

REDUCTIONS: dict[str, Callable[..., Array]] = {
    "add": np.sum,
    "multiply": np.prod,
    "minimum": np.min,
    "maximum": np.max,
    "argmax": np.argmax,
}


@dataclass(frozen=True)
class Reduce(AlongAxis):
    """A function of `REDUCTIONS` along one axis."""

    function: str

    def result_shape(self, *shapes: Shape) -> Shape:
        return with_axis(shapes[0], self.axis, 1)

    def evaluate(self, *values: Array) -> Array:
        return (
            REDUCTIONS[self.function](values[0], axis=self.axis + 1, keepdims=True) * 1.0
        )  # argmax gives integers

    def title(self) -> str:
        return f"reduce ({self.function})"
