"""Operators that move values and compute nothing."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .base import Array, Op, Reach, Shape, ShapeError, Window, format_shape, with_axis


@dataclass(frozen=True)
class Permute(Op):
    """Transposes, squeezes and expands at once: `axes` names the source of each axis, None a new one."""

    axes: tuple[int | None, ...]

    def result_shape(self, *shapes: Shape) -> Shape:
        (shape,) = shapes
        kept = [axis for axis in self.axes if axis is not None]
        result = tuple(1 if axis is None else shape[axis] for axis in self.axes)
        if len(set(kept)) != len(kept) or prod(result) != prod(shape):
            raise ShapeError(f"the axes {kept} do not fit {format_shape(shape)}")
        return result

    def evaluate(self, *values: Array) -> Array:
        (value,) = values
        kept = [axis + 1 for axis in self.axes if axis is not None]
        moved = np.moveaxis(value, kept, range(1, len(kept) + 1))
        return moved.reshape(len(value), *self.result_shape(value.shape[1:]))

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        return None if self.axes[axis] is None else Reach((self.axes[axis],))

    def view_offset(self, *shapes: Shape) -> int | None:
        order = [axis for axis in self.axes if axis is not None and shapes[0][axis] > 1]
        return 0 if order == sorted(order) else None

    def title(self) -> str:
        return "transpose"


@dataclass(frozen=True)
class Reshape(Op):
    """The same values in the same order, with another shape."""

    shape: Shape

    def result_shape(self, *shapes: Shape) -> Shape:
        if prod(self.shape) != prod(shapes[0]):
            raise ShapeError(f"cannot reshape {format_shape(shapes[0])} to {format_shape(self.shape)}")
        return self.shape

    def evaluate(self, *values: Array) -> Array:
        return values[0].reshape(len(values[0]), *self.shape)

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        for source, size in enumerate(shapes[0]):
            if size == self.shape[axis] and prod(shapes[0][:source]) == prod(self.shape[:axis]):
                return Reach((source,))
        return None

    def resized(self, axis: int, window: Window, result: Shape) -> Op:
        return Reshape(result)

    def view_offset(self, *shapes: Shape) -> int | None:
        return 0


@dataclass(frozen=True)
class AlongAxis(Op):
    """Works along one axis, and does the same at each position of the others."""

    axis: int

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        return None if axis == self.axis else Reach((axis,) * len(shapes))


@dataclass(frozen=True)
class Slice(AlongAxis):
    """A rising, evenly spaced choice of positions."""

    positions: range

    def result_shape(self, *shapes: Shape) -> Shape:
        (shape,) = shapes
        if not self.positions or not 0 <= self.positions[0] <= self.positions[-1] < shape[self.axis]:
            raise ShapeError(f"a slice of {format_shape(shape)} is empty or out of range")
        return with_axis(shape, self.axis, len(self.positions))

    def evaluate(self, *values: Array) -> Array:
        chosen = slice(self.positions.start, self.positions.stop, self.positions.step)
        return values[0][(slice(None),) * (self.axis + 1) + (chosen,)]

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        if axis != self.axis:
            return super().reach(axis, *shapes)
        unread = shapes[0][axis] - 1 - self.positions[-1]
        return Reach((axis,), Window(stride=self.positions.step, before=-self.positions[0], after=-unread))

    def resized(self, axis: int, window: Window, result: Shape) -> Op:
        if axis != self.axis:
            return self
        first = -window.before
        return Slice(axis, range(first, first + result[axis] * window.stride, window.stride))

    def view_offset(self, *shapes: Shape) -> int | None:
        (shape,) = shapes
        if prod(shape[: self.axis]) > 1 or (self.positions.step > 1 and len(self.positions) > 1):
            return None
        return self.positions[0] * prod(shape[self.axis + 1 :])


@dataclass(frozen=True)
class Gather(AlongAxis):
    """Any fixed choice of positions, repeats included."""

    positions: tuple[int, ...]

    def result_shape(self, *shapes: Shape) -> Shape:
        (shape,) = shapes
        if not self.positions or min(self.positions) < 0 or max(self.positions) >= shape[self.axis]:
            raise ShapeError(f"a choice from {format_shape(shape)} is empty or out of range")
        return with_axis(shape, self.axis, len(self.positions))

    def evaluate(self, *values: Array) -> Array:
        return np.take(values[0], self.positions, self.axis + 1)


@dataclass(frozen=True)
class Pad(AlongAxis):
    """Adds `value` at both ends of an axis."""

    before: int
    after: int
    value: float = 0.0

    def result_shape(self, *shapes: Shape) -> Shape:
        return with_axis(shapes[0], self.axis, self.before + shapes[0][self.axis] + self.after)

    def evaluate(self, *values: Array) -> Array:
        widths = [(0, 0)] * values[0].ndim
        widths[self.axis + 1] = (self.before, self.after)
        return np.pad(values[0], widths, constant_values=self.value)

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        window = Window(before=self.before, after=self.after) if axis == self.axis else Window()
        return Reach((axis,), window)

    def resized(self, axis: int, window: Window, result: Shape) -> Op:
        return Pad(axis, window.before, window.after, self.value) if axis == self.axis else self


@dataclass(frozen=True)
class Concat(AlongAxis):
    """Joins its inputs along an axis."""

    def result_shape(self, *shapes: Shape) -> Shape:
        if len({with_axis(shape, self.axis, 1) for shape in shapes}) != 1:
            raise ShapeError(f"cannot join {' and '.join(map(format_shape, shapes))}")
        return with_axis(shapes[0], self.axis, sum(shape[self.axis] for shape in shapes))

    def evaluate(self, *values: Array) -> Array:
        steps = max(map(len, values))
        return np.concatenate([np.broadcast_to(v, (steps, *v.shape[1:])) for v in values], self.axis + 1)


@dataclass(frozen=True)
class Insert(AlongAxis):
    """Puts constants at these places of the result. It stands for inputs that a user has fixed."""

    places: tuple[int, ...]
    values: tuple[float, ...]

    def result_shape(self, *shapes: Shape) -> Shape:
        return with_axis(shapes[0], self.axis, shapes[0][self.axis] + len(self.places))

    def evaluate(self, *values: Array) -> Array:
        before = np.array(self.places) - np.arange(len(self.places))
        axis_last = values[0].swapaxes(self.axis + 1, -1)
        return np.insert(axis_last, before, self.values, -1).swapaxes(self.axis + 1, -1)


@dataclass(frozen=True)
class Lookup(Op):
    """Rows of a table at computed indices. A negative one counts from the end; one out of range gives NaN."""

    def result_shape(self, *shapes: Shape) -> Shape:
        table, indices = shapes
        return indices + table[1:]

    def evaluate(self, *values: Array) -> Array:
        table, indices = values
        valid = (-table.shape[1] <= indices) & (indices < table.shape[1])
        cases = np.arange(len(table)).reshape(-1, *[1] * (indices.ndim - 1))
        rows = table[cases, np.where(valid, indices, 0).astype(int)]
        return np.where(valid.reshape(valid.shape + (1,) * (table.ndim - 2)), rows, np.nan)

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        return Reach((None, axis)) if axis < len(shapes[1]) else None
