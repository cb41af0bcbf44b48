"""Recursive filters and wavelet banks. A window is laid out [time, channel]."""

from dataclasses import dataclass

import numpy as np

from .base import Array, Op, Shape, ShapeError, format_shape
from .sliding import Linear
from .state import Clocked

FFT_COST = 20  # for each point and part: the multiply-adds that take as long
MOST_FFT_OUTPUTS = 6  # as in wavelets_fft.h


@dataclass(frozen=True, eq=False)
class Sections(Op):
    """One step of second-order sections. Takes a sample and the state; gives the result, then the next state.

    Each row of `numbers` is a section in powers of z - sign, with the sign of the side that its poles lie on.
    In powers of z, float32 would lose most digits of a low cut-off.
    """

    numbers: Array  # b0, b1, b2, a1, a2, sign

    @classmethod
    def of(cls, sos: Array) -> "Sections":
        """Converts SciPy's sections, whose a0 must be 1."""
        b0, b1, b2, _, a1, a2 = sos.T
        sign = np.where(a1 > 0, -1.0, 1.0)
        numerators = np.stack([b0, 2 * sign * b0 + b1, b0 + sign * b1 + b2], axis=1)
        # SciPy puts all gain into the first section, where it can underflow.
        z = np.exp(1j * np.concatenate([[0], np.geomspace(1e-6, np.pi, 500)]))[:, None]
        gains = np.abs(np.cumprod((b0 * z * z + b1 * z + b2) / (z * z + a1 * z + a2), axis=1)).max(axis=0)
        exponents = np.frexp(gains[:-1])[1]
        numerators = np.ldexp(numerators, -np.diff(exponents, prepend=0, append=0)[:, None])
        return cls(np.column_stack([numerators, 2 * sign + a1, 1 + sign * a1 + a2, sign]))

    @property
    def rounded_denominators(self) -> tuple[Array, Array]:
        """The a1 and a2 that float32 leaves, in powers of z."""
        first, second, sign = self.numbers[:, 3:].astype(np.float32).astype(np.float64).T
        return first - 2 * sign, second + 1 - sign * first

    @property
    def steady_state(self) -> Array:
        """The state in which a constant input of 1 leaves the sections."""
        x = 1.0
        state = []
        for b0, b1, b2, a1, a2, sign in self.numbers:
            shifted = 1 - sign  # z - sign at 0 Hz
            y = x * ((b0 * shifted + b1) * shifted + b2) / ((shifted + a1) * shifted + a2)
            first = y - b0 * x
            state += [first, shifted * first - b1 * x + a1 * y]
            x = y
        return np.array(state)

    def result_shape(self, *shapes: Shape) -> Shape:
        sample, state = shapes
        if state != (2 * len(self.numbers), *sample):
            raise ShapeError(f"a state of {format_shape(state)} does not fit the filter")
        return (1 + state[0], *sample)

    def evaluate(self, *values: Array) -> Array:
        x, state = values
        next_state = []
        for i, (b0, b1, b2, a1, a2, sign) in enumerate(self.numbers):
            first, second = state[:, 2 * i], state[:, 2 * i + 1]
            y = b0 * x + first
            next_state += [sign * first + b1 * x - a1 * y + second, sign * second + b2 * x - a2 * y]
            x = y
        return np.stack([x, *next_state], axis=1)

    def multiplies(self, result: Shape) -> int:
        return 5 * len(self.numbers) * result[-1]

    @property
    def weight_count(self) -> int:
        return self.numbers.size

    def title(self) -> str:
        return "filter"

    def describe(self) -> str:
        return f"filter, {len(self.numbers)} sections"


@dataclass(frozen=True, eq=False)
class LevelledSections(Op):
    """Sections that take only the signal's distance from a level, while the level goes around them.

    The level follows the signal. Each of its moves is taken out of the sections' state, so the result is the
    same wherever the level lies, but for rounding. It takes a sample, the state with the level as its last
    row, and whether that level holds yet; if not, it is the sample. It gives the result, then the next state.
    """

    sections: Sections
    pace: float  # the share of the distance by which the level moves in a step
    steady_gain: float

    def result_shape(self, *shapes: Shape) -> Shape:
        sample, (rows, *channels), _ = shapes
        result_rows, *_ = self.sections.result_shape(sample, (rows - 1, *channels))
        return (result_rows + 1, *sample)

    def evaluate(self, *values: Array) -> Array:
        x, state, has_level = values
        level = np.where(has_level, state[:, -1], x)
        rows = self.sections.evaluate(x - level, state[:, :-1])
        move = self.pace * (x - level)
        rows[:, 0] += self.steady_gain * level
        rows[:, 1:] -= self.sections.steady_state[:, None] * move[:, None]
        return np.concatenate([rows, (level + move)[:, None]], axis=1)

    def multiplies(self, result: Shape) -> int:
        return self.sections.multiplies(result) + result[0] * result[-1]

    @property
    def weight_count(self) -> int:
        return self.sections.weight_count

    def describe(self) -> str:
        return f"{self.sections.describe()}, around a level"


@dataclass(frozen=True, eq=False)
class Taps:
    """One scale as an FIR filter: for the real and any imaginary part, the lags from -reach to reach."""

    values: Array

    @property
    def reach(self) -> int:
        return self.values.shape[1] // 2

    def within(self, reach: int) -> Array:
        """Returns the values for the lags up to another reach, cut or padded with zeros."""
        padded = np.pad(self.values, ((0, 0), (reach, reach)))
        return padded[:, self.reach : self.reach + 2 * reach + 1]

    def matrix(self, length: int) -> Array:
        """Returns the filter on a window as a matrix for each part: [part, time, sample]."""
        times = np.arange(length)
        return self.within(length - 1)[:, length - 1 + times[:, None] - times]

    def direct_multiplies(self, length: int) -> int:
        """Counts the products for one channel of a window, without an FFT."""
        return len(self.values) * (length * (2 * self.reach + 1) - self.reach * (self.reach + 1))


@dataclass(frozen=True, eq=False)
class Table:
    """One scale as [part, time, rank], to rebuild it from as many projections of the window."""

    values: Array

    @property
    def rank(self) -> int:
        return self.values.shape[2]

    def direct_multiplies(self, length: int) -> int:
        return self.values.size


@dataclass(frozen=True)
class Fft:
    """The size of an FFT: `blocks` blocks of 4^digits points, of which `outputs` blocks hold the window."""

    digits: int
    blocks: int
    outputs: int

    @classmethod
    def of(cls, length: int, reach: int) -> "Fft":
        """Returns a size in which taps of this reach do not wrap around into a window of this length."""
        digits = next(n for n in range(1, 16) if length <= MOST_FFT_OUTPUTS * 4**n)
        return cls(digits, -(-(length + reach) // 4**digits), -(-length // 4**digits))

    @property
    def size(self) -> int:
        return self.blocks * 4**self.digits


@dataclass(frozen=True, eq=False)
class WaveletBank(Op):
    """Takes a window, with the projections for each `Table` in further rows. Gives [time, channel × scale].

    `output` is real, magnitude, power, or complex, which has both parts of each scale side by side.
    """

    scales: tuple[Taps | Table, ...]
    length: int
    output: str

    @property
    def parts(self) -> int:
        """1 for real taps, and 2 for complex ones."""
        return len(self.scales[0].values)

    @property
    def columns(self) -> int:
        """The number of result columns for each channel."""
        return len(self.scales) * (2 if self.output == "complex" else 1)

    @property
    def fft(self) -> Fft:
        """The one size that all scales which go by FFT share."""
        return Fft.of(self.length, max((x.reach for x in self.scales if isinstance(x, Taps)), default=0))

    @property
    def fft_multiplies(self) -> int:
        """What the FFT costs for one scale of one channel."""
        return FFT_COST * self.parts * self.fft.size

    def takes_fft(self, scale: Taps | Table) -> bool:
        return isinstance(scale, Taps) and scale.direct_multiplies(self.length) > self.fft_multiplies

    @property
    def taps(self) -> Array:
        """The taps of a bank without tables, as [lag, part, scale] from the lag 1 - length on."""
        each = [scale.within(self.length - 1) for scale in self.scales if isinstance(scale, Taps)]
        return np.transpose(each, (2, 1, 0))

    def result_shape(self, *shapes: Shape) -> Shape:
        rows, channels = shapes[0]
        if rows != self.length + sum(scale.rank for scale in self.scales if isinstance(scale, Table)):
            raise ShapeError(f"{rows} rows do not fit the wavelet bank")
        return self.length, channels * self.columns

    def evaluate(self, *values: Array) -> Array:
        cases, rows, channels = values[0].shape
        x = values[0].swapaxes(0, 1).reshape(rows, -1)
        next_projection = self.length
        results = []
        for scale in self.scales:
            if isinstance(scale, Taps):
                results.append(scale.matrix(self.length) @ x[: self.length])
            else:
                results.append(scale.values @ x[next_projection : next_projection + scale.rank])
                next_projection += scale.rank
        y = np.reshape(results, (len(results), self.parts, self.length, cases, channels))
        if self.output in ("magnitude", "power"):
            y = np.sum(y * y, axis=1, keepdims=True)
        if self.output == "magnitude":
            y = y**0.5
        return y.transpose(3, 2, 4, 0, 1).reshape(cases, self.length, -1)

    def multiplies(self, result: Shape) -> int:
        channels = result[1] // self.columns
        by_scale = [
            self.fft_multiplies if self.takes_fft(scale) else scale.direct_multiplies(self.length)
            for scale in self.scales
        ]
        return channels * sum(by_scale)

    @property
    def weight_count(self) -> int:
        return sum(scale.values.size for scale in self.scales)

    def title(self) -> str:
        return "wavelet bank"

    def describe(self) -> str:
        tables = sum(isinstance(scale, Table) for scale in self.scales)
        rebuilt = f", {tables} from tables" if tables else ""
        return f"wavelet bank, {len(self.scales)} scales{rebuilt}, {self.output}"


@dataclass(frozen=True, eq=False)
class SlidingBank(Clocked):
    """A bank without tables that keeps its coefficients, and updates them as the window slides.

    In a step it takes the window with the sample that has just left it in front.
    """

    bank: WaveletBank
    clock: int = 0

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.bank.result_shape((self.bank.length, shapes[0][1]))

    def evaluate(self, *values: Array) -> Array:
        return self.bank.evaluate(values[0][:, -self.bank.length :])

    def multiplies(self, result: Shape) -> int:
        channels = result[1] // self.bank.columns
        return 3 * self.bank.length * channels * len(self.bank.scales) * self.bank.parts

    @property
    def weight_count(self) -> int:
        return self.bank.weight_count

    def title(self) -> str:
        return f"sliding {self.bank.title()}"

    def describe(self) -> str:
        return f"sliding {self.bank.describe()}"


@dataclass(frozen=True, eq=False)
class SlidingLayer(Op):
    """A bank of signed coefficients and the layer that reads them.

    A step updates the layer's sums instead.
    """

    bank: WaveletBank
    layer: Linear

    def result_shape(self, *shapes: Shape) -> Shape:
        return self.layer.result_shape(self.bank.result_shape(*shapes))

    def evaluate(self, *values: Array) -> Array:
        return self.layer.evaluate(self.bank.evaluate(*values))

    def multiplies(self, result: Shape) -> int:
        return self.layer.multiplies(result) + self.bank.multiplies((self.bank.length, self.layer.depth))

    def title(self) -> str:
        return self.bank.title()

    def signature(self) -> str:
        return self.title() + self.layer.describe_window_sizes()

    def describe(self) -> str:
        return f"{self.bank.describe()}, into {self.layer.describe()}"
