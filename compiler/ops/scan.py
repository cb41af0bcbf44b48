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
        return [(self.length,) * (i >= self.carried) + y.shape for i, y in enumerate(self.body.outputs)]

    def is_sequence(self, place: int) -> bool:
        return 0 <= place - self.carried < self.sequences

    def result_shape(self, *shapes: Shape) -> Shape:
        wanted = [(self.length,) * self.is_sequence(i) + x.shape for i, x in enumerate(self.body.inputs)]
        if list(shapes) != wanted or self.part_shapes[: self.carried] != wanted[: self.carried]:
            raise ShapeError("a loop's values change their shape")
        return (sum(int(np.prod(shape)) for shape in self.part_shapes),)

    def result_type(self, *types: NumberType) -> NumberType:
        return self.body.inputs[0].number_type if self.body.inputs else "float"

    def evaluate(self, *values: Array) -> Array:
        return self.run(self.body.evaluate, *values)

    def run(self, body: Callable[[list[Array]], list[Array]], *values: Array) -> Array:
        cases = max(map(len, values))
        given = [np.broadcast_to(value, (cases, *value.shape[1:])) for value in values]
        stacks = [np.zeros((cases, *shape)) for shape in self.part_shapes[self.carried :]]
        for step in range(self.length)[:: -1 if self.reverse else 1]:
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

    def describe(self) -> str:
        return f"{self.label}, {self.length} steps" + ", backwards" * self.reverse
