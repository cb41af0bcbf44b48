"""Products of two computed matrices, softmax, and the attention that they make together."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .base import Array, Op, Reach, Shape, ShapeError, format_shape
from .layout import AlongAxis


def _softmax(value: Array, axis: int) -> Array:
    powers = np.exp(value - value.max(axis, keepdims=True))
    return powers / powers.sum(axis, keepdims=True)


@dataclass(frozen=True)
class Softmax(AlongAxis):
    """The softmax along one axis."""

    def result_shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def evaluate(self, *values: Array) -> Array:
        return _softmax(values[0], self.axis + 1)


@dataclass(frozen=True)
class Product(Op):
    """[..., rows, depth] times [..., depth, columns]. The inputs have the same leading axes."""

    depth: int

    def result_shape(self, *shapes: Shape) -> Shape:
        left, right = shapes
        if left[:-2] != right[:-2] or not left[-1] == right[-2] == self.depth:
            raise ShapeError(f"cannot multiply {format_shape(left)} and {format_shape(right)}")
        return (*left[:-1], right[-1])

    def evaluate(self, *values: Array) -> Array:
        return values[0] @ values[1]

    def multiplies(self, result: Shape) -> int:
        return prod(result) * self.depth

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        rank = len(shapes[0])
        if axis == rank - 2:
            return Reach((axis, None))  # a row of the result reads one row on the left, and all on the right
        if axis == rank - 1:
            return Reach((None, axis))
        return Reach((axis, axis))


@dataclass(frozen=True, eq=False)
class Attention(Op):
    """`softmax(scale * queries @ keys + bias) @ values` for each head, with the keys as columns.

    `bias` is [head or 1, query, key]. Where it is minus infinity, the score need not be computed.
    """

    scale: float
    bias: Array
    depth: int

    def result_shape(self, *shapes: Shape) -> Shape:
        queries, _, values = shapes
        return (*queries[:2], values[2])

    def evaluate(self, *values: Array) -> Array:
        queries, keys, attended = values
        return _softmax(self.scale * queries @ keys + self.bias, -1) @ attended

    def multiplies(self, result: Shape) -> int:
        heads, _, width = result
        scores = heads * int(np.isfinite(self.bias).sum()) // len(self.bias)
        return scores * (self.depth + width)

    def title(self) -> str:
        return "attention"

    def describe(self) -> str:
        keys = self.bias.shape[-1]
        seen = np.isfinite(self.bias).sum(-1).max()
        if seen == keys:
            return f"attention, {keys} keys"
        return f"attention, a band of {seen} of {keys} keys"
