"""A signal chain with its channels resolved and its filters designed. A bundle's manifest stores it."""

from math import inf, prod
from typing import Literal

from msgspec import Struct

from .steps import Output

Names = tuple[str, ...]


class Link(Struct, frozen=True, kw_only=True, tag=True, omit_defaults=True):
    label: str  # the recipe's step that it comes from


class Filter(Link, frozen=True, kw_only=True):
    """Second-order sections, then taps. `training` says how a zero-phase original ran, on `trained_taps`."""

    channels: Names
    names: Names
    sos: tuple[tuple[float, ...], ...] = ()
    taps: tuple[float, ...] = ()
    steady: bool = False  # starts as if its first sample had always been there
    training: Literal["", "twice", "centred"] = ""
    trained_taps: tuple[float, ...] = ()


class Delay(Link, frozen=True, kw_only=True):
    channels: Names
    names: Names
    samples: int
    steady: bool = False
    aligns: bool = False  # keeps a channel level with others that wait for a filter; training had none


class Formula(Link, frozen=True, kw_only=True):
    """Each variable stands for one channel or number, or for one for each name."""

    expression: str
    names: Names
    channels: dict[str, Names]
    numbers: dict[str, tuple[float, ...]] = {}
    may_fail: bool = False  # then a result that is not finite becomes zero, and raises SATURATED


class Decimate(Link, frozen=True, kw_only=True):
    factor: int


class Contact(Struct, frozen=True):
    """Times are in samples."""

    channel: str
    threshold: float
    release: float
    debounce: int
    timeout: int


class Phase(Link, frozen=True, kw_only=True):
    contact: Contact
    name: str
    of_stance: bool
    end: float


class Cycles(Link, frozen=True, kw_only=True):
    contact: Contact
    count: int
    points: int


class Cwt(Link, frozen=True, kw_only=True):
    wavelet: str
    gain: float
    scales: tuple[float, ...]
    precision: int
    float32: bool
    output: Output
    tolerance: float


class Stft(Link, frozen=True, kw_only=True):
    segment: int
    overlap: int
    taper: str
    padded: bool
    output: Output


class Dwt(Link, frozen=True, kw_only=True):
    wavelet: str
    level: int
    mode: str


OnSamples = Filter | Delay | Formula | Decimate | Phase
Transform = Cwt | Stft | Dwt


class Chain(Struct, frozen=True, kw_only=True):
    """In the order of its fields. The model runs on each `hop`th window of `window` samples, or cycles."""

    rate_hz: float | None
    constants: dict[str, float]  # the fixed inputs
    before: tuple[OnSamples, ...]
    windowed: Names  # the channels in the window
    cycles: Cycles | None
    window: int
    hop: int
    transform: Transform | None
    transformed: Names
    on_window: tuple[Formula, ...]
    fed: Names  # the channels that the model takes
    predicted: Names
    changes_results: bool
    after: tuple[OnSamples, ...]
    returned: Names
    near_jumps: Names  # computed channels whose rounding can flip a split, a table's row or the gate
    filter_delay_s: float  # of the slowest channel
    added_delay_s: float  # the part of that which training did not have
    stride_delay_s: float  # the longest that a cycle's result is held
    spread: bool = False  # the model's work takes a period, so each result comes when the next is due

    @property
    def decimation(self) -> int:
        return prod(link.factor for link in self.before if isinstance(link, Decimate))

    @property
    def period(self) -> int:
        """Steps from one result to the next, unless strides set the pace."""
        return self.decimation * self.hop

    @property
    def holds(self) -> bool:
        return self.period > 1 or self.cycles is not None

    @property
    def takes_window(self) -> bool:
        return bool(self.cycles or self.transform)

    @property
    def window_rows(self) -> int:
        return self.window * (self.cycles.points if self.cycles else 1)

    @property
    def contacts(self) -> list[Contact]:
        return [link.contact for link in (*self.before, self.cycles) if isinstance(link, Phase | Cycles)]

    @property
    def stand_ins(self) -> list[Filter]:
        """The filters that take the place of zero-phase ones."""
        return [link for link in (*self.before, *self.after) if isinstance(link, Filter) and link.training]

    @property
    def tolerance(self) -> float:
        return self.transform.tolerance if isinstance(self.transform, Cwt) else 0.0

    @property
    def delays_s(self) -> dict[str, float]:
        """By their cause. A held result counts with the age that it reaches."""
        held = self.hop * self.stride_delay_s or ((self.period - 1) / self.rate_hz if self.rate_hz else 0)
        causes = {"filters": self.filter_delay_s, "holding a result": held}
        causes["spreading the work over the hop"] = self.spread * self.period / (self.rate_hz or inf)
        return {cause: seconds for cause, seconds in causes.items() if seconds}
