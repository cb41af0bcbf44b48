"""A loop of fixed length around a graph. Each recurrent layer is one of these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .base import Array, NumberType, Op, Shape, ShapeError

if TYPE_CHECKING:
    from onbeat.compiler.graph import Graph


@dataclass(frozen=True, eq=False)
class Scan(Op):
    """Takes the first `carried` values, then `sequences` with one row for each step, then fixed values.

    The body takes the same with a row in place of each sequence, and returns the next carried values,
    then any values to stack. The result is flat: the last carried values, then each stack.
    """

    body: "Graph"
    length: int
    carried: int
    sequences: int
    reverse: bool = False
    label: str = "loop"

    @property
    def part_shapes(self) -> list[Shape]:
        """The shapes of the parts of the flat result."""
        shapes = [y.shape for y in self.body.outputs]
        stacks = [(self.length, *shape) for shape in shapes[self.carried :]]
        return shapes[: self.carried] + stacks

    def is_sequence(self, place: int) -> bool:
        """Whether the input at this place has one row for each step."""
        return 0 <= place - self.carried < self.sequences

    def result_shape(self, *shapes: Shape) -> Shape:
        wanted = [
            (self.length, *x.shape) if self.is_sequence(place) else x.shape
            for place, x in enumerate(self.body.inputs)
        ]
        if list(shapes) != wanted or self.part_shapes[: self.carried] != wanted[: self.carried]:
            raise ShapeError("a loop's values change their shape")
        return (sum(int(np.prod(shape)) for shape in self.part_shapes),)

    def result_type(self, *types: NumberType) -> NumberType:
        return self.body.inputs[0].number_type if self.body.inputs else "float"

    def evaluate(self, *values: Array) -> Array:
        return self.run(self.body.evaluate, *values)

    def run(self, body: Callable[[list[Array]], list[Array]], *values: Array) -> Array:
        """Evaluates the loop with this function as its body, so that a caller can watch each step."""
        cases = max(map(len, values))
        given = [np.broadcast_to(value, (cases, *value.shape[1:])) for value in values]
        stacks = [np.zeros((cases, *shape)) for shape in self.part_shapes[self.carried :]]
        steps = range(self.length)
        for step in reversed(steps) if self.reverse else steps:
            results = body([x[:, step] if self.is_sequence(i) else x for i, x in enumerate(given)])
            given[: self.carried] = results[: self.carried]
            for stack, result in zip(stacks, results[self.carried :], strict=True):
                stack[:, step] = result
        return np.concatenate([part.reshape(cases, -1) for part in (*given[: self.carried], *stacks)], axis=1)

    def multiplies(self, result: Shape) -> int:
        return self.length * self.body.multiplies

    @property
    def weight_count(self) -> int:
        return sum(node.op.weight_count for node in self.body.nodes)

    def title(self) -> str:
        return self.label

    def describe(self) -> str:
        text = f"{self.label}, {self.length} steps"
        return f"{text}, backwards" if self.reverse else text
