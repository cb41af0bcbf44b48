"""Dense layers, convolutions and pooling. Inputs are laid out [..., windowed axes, channel]."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from .base import Array, Op, Reach, Shape, ShapeError, Window, format_shape
from .elementwise import IDENTITY, Activation


@dataclass(frozen=True, eq=False)
class Sliding(Op):
    """An operator that slides one window along each of the axes just ahead of the channels."""

    windows: tuple[Window, ...]

    @property
    def padding_value(self) -> float:
        return 0.0

    @property
    def pads(self) -> bool:
        return any(window.pads for window in self.windows)

    def first_windowed_axis(self, shape: Shape) -> int:
        return len(shape) - 1 - len(self.windows)

    def result_shape(self, *shapes: Shape) -> Shape:
        (shape,) = shapes
        first = self.first_windowed_axis(shape)
        if first < 0:
            raise ShapeError(f"{format_shape(shape)} has too few axes")
        lengths = map(Window.result_length, self.windows, shape[first:-1])
        return (*shape[:first], *lengths, shape[-1])

    def reach(self, axis: int, *shapes: Shape) -> Reach | None:
        index = axis - self.first_windowed_axis(shapes[0])
        if index == len(self.windows):
            return None
        return Reach((axis,), self.windows[index] if index >= 0 else Window())

    def taps(self, value: Array) -> Iterator[tuple[Shape, Array]]:
        """Yields each position in the window, with what it reads for all results."""
        first = self.first_windowed_axis(value.shape)
        lengths = Sliding.result_shape(self, value.shape)[first:-1]
        if self.pads:
            widths = [(0, 0)] * first + [(window.before, window.after) for window in self.windows] + [(0, 0)]
            value = np.pad(value, widths, constant_values=self.padding_value)
        for tap in np.ndindex(*(window.size for window in self.windows)):
            read = [slice(None)] * first
            for position, window, length in zip(tap, self.windows, lengths, strict=True):
                start = position * window.dilation
                read.append(slice(start, start + (length - 1) * window.stride + 1, window.stride))
            yield tap, value[tuple(read)]

    def resized(self, axis: int, window: Window, result: Shape) -> Op:
        index = axis - self.first_windowed_axis(result)
        if index < 0:
            return self
        return replace(self, windows=(*self.windows[:index], window, *self.windows[index + 1 :]))

    def signature(self) -> str:
        return self.title() + self.describe_window_sizes()

    def describe_windows(self) -> str:
        """Returns what the operator's description says about its windows, with a comma ahead of each fact."""
        if self.windows and self.pads:
            return f"{self.describe_window_sizes()}, padded"
        return self.describe_window_sizes()

    def describe_window_sizes(self) -> str:
        if not self.windows:
            return ""
        strides = tuple(window.stride for window in self.windows)
        dilations = tuple(window.dilation for window in self.windows)
        text = f", size {format_shape(tuple(window.size for window in self.windows))}"
        if max(strides) > 1:
            text += f", stride {format_shape(strides)}"
        if max(dilations) > 1:
            text += f", dilation {format_shape(dilations)}"
        return text


@dataclass(frozen=True, eq=False)
class Linear(Sliding):
    """A convolution or, with no windows, a dense layer. Weights are [taps..., inputs of a group, outputs]."""

    weights: Array
    bias: Array
    groups: int = 1
    activation: Activation = IDENTITY

    @property
    def depth(self) -> int:
        """The number of input channels that each output reads."""
        return self.weights.shape[-2]

    @property
    def width(self) -> int:
        """The number of outputs."""
        return self.weights.shape[-1]

    @property
    def is_depthwise(self) -> bool:
        return self.depth == 1 and self.groups > 1

    def behind(self, scale: Array, offset: Array) -> "Linear":
        """Returns the layer that gives on x what this one gives on `x * scale + offset`, by input channel."""

        def by_weight(values: Array) -> Array:
            return np.repeat(values.reshape(self.groups, -1).T, self.width // self.groups, axis=1)

        bias = self.bias + (self.weights * by_weight(offset)).reshape(-1, self.width).sum(axis=0)
        return replace(self, weights=self.weights * by_weight(scale), bias=bias)

    def result_shape(self, *shapes: Shape) -> Shape:
        *positions, channels = super().result_shape(*shapes)
        if self.weights.ndim < 2 or self.weights.shape[:-2] != tuple(window.size for window in self.windows):
            raise ShapeError(f"weights of {format_shape(self.weights.shape)} do not fit the kernel size")
        if channels != self.depth * self.groups:
            raise ShapeError(f"its weights take {self.depth * self.groups} channels, but it gets {channels}")
        if self.bias.shape != (self.width,) or self.width % self.groups:
            raise ShapeError(f"the bias or the groups do not fit {self.width} outputs")
        return (*positions, self.width)

    def evaluate(self, *values: Array) -> Array:
        return self.activation(self.sums(values[0]))

    def sums(self, value: Array) -> Array:
        """Returns the results ahead of the activation."""
        total = self.bias
        for tap, read in self.taps(value):
            grouped = read.reshape(-1, self.groups, self.depth).swapaxes(0, 1)
            weights = self.weights[tap].reshape(self.depth, self.groups, -1).swapaxes(0, 1)
            total = total + (grouped @ weights).swapaxes(0, 1).reshape(*read.shape[:-1], self.width)
        return total

    @property
    def weight_count(self) -> int:
        return self.weights.size + self.bias.size

    def multiplies(self, result: Shape) -> int:
        return prod(result[:-1]) * self.weights.size

    def title(self) -> str:
        return f"{'conv' if self.windows else 'dense'} {self.depth * self.groups} -> {self.width}"

    def describe(self) -> str:
        groups = f", {self.groups} groups" if self.groups > 1 else ""
        return self.title() + self.describe_windows() + groups + self.activation.suffix


@dataclass(frozen=True, eq=False)
class Pool(Sliding):
    """The `maximum` or the sum (`add`) of each window. A mean is a sum times a constant."""

    function: str

    @property
    def padding_value(self) -> float:
        return -np.inf if self.function == "maximum" else 0.0

    def evaluate(self, *values: Array) -> Array:
        return getattr(np, self.function).reduce([read for _, read in self.taps(values[0])])

    def title(self) -> str:
        return f"pool ({self.function})"

    def describe(self) -> str:
        return self.title() + self.describe_windows()
