"""Linear filters in SciPy, and the causal ones that stand in for zero-phase filters."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import ceil, log
from typing import Literal

import numpy as np

from onbeat.compiler.ops import Array

from .trial import EachChannelStep, Names, Trial

Start = Literal["zero", "steady"]

_LONGEST_RESPONSE = 2**20
_FORGOTTEN = 1e-6  # the share of a response that may be left once a filter has run out


@dataclass(frozen=True)
class Filter:
    """Second-order sections, and then taps. It waits `lag` samples in order to look ahead."""

    sos: Array = field(default_factory=lambda: np.zeros((0, 6)))
    taps: Array = field(default_factory=lambda: np.ones(1))
    lag: int = 0

    def forwards(self, x: Array, start: Start) -> Array:
        """Filters [time, channel] as the device does."""
        from scipy import signal

        before_start = x[0] if start == "steady" else np.zeros_like(x[0])
        if len(self.sos):
            x, _ = signal.sosfilt(
                self.sos, x, axis=0, zi=signal.sosfilt_zi(self.sos)[..., None] * before_start
            )
            before_start = before_start * self._gain_of_sections
        earlier = np.tile(before_start, (len(self.taps), 1))
        return signal.lfilter(self.taps, 1, np.concatenate([earlier, x]), axis=0)[len(earlier) :]

    def forwards_and_backwards(self, x: Array) -> Array:
        from scipy import signal

        is_short = len(x) <= 3 * (len(self.taps) + 2 * len(self.sos) + 1)  # for SciPy's own padding
        if len(self.sos):
            return signal.sosfiltfilt(self.sos, x, axis=0, padlen=len(x) - 1 if is_short else None)
        padding = len(x) - 1 if is_short else 3 * len(self.taps)
        return signal.filtfilt(self.taps, [1, 0], x, axis=0, padlen=padding)

    @property
    def steady_gain(self) -> float:
        return self._gain_of_sections * float(self.taps.sum())

    @cached_property
    def response(self) -> Array:
        """The response to an impulse, over 30 time constants of the slowest pole."""
        from scipy import signal

        if not len(self.sos):
            return self.taps
        length = int(min(_LONGEST_RESPONSE, 64 + len(self.taps) + 30 / (1 - self._slowest_pole)))
        return np.convolve(signal.sosfilt(self.sos, signal.unit_impulse(length)), self.taps)[:length]

    @cached_property
    def run_out(self) -> int:
        """The samples after which nothing is left of an input in the taps, and little in the sections."""
        return len(self.taps) - 1 + _length_above(Filter(self.sos).response, _FORGOTTEN)

    @cached_property
    def reach(self) -> int:
        """The most samples for which the device may keep a flag on account of this filter."""
        decay = ceil(log(_FORGOTTEN) / log(self._slowest_pole)) if self._slowest_pole else 0
        return 2 * max(self.run_out, decay) + len(self.taps)

    @property
    def _gain_of_sections(self) -> float:
        return float(np.prod([section[:3].sum() / section[3:].sum() for section in self.sos]))

    @cached_property
    def _slowest_pole(self) -> float:
        return max((np.abs(np.roots(section[3:])).max(initial=0) for section in self.sos), default=0.0)


class FilterStep(EachChannelStep, frozen=True, kw_only=True):
    """What all filters share. A subclass adds its keys and its `design`."""

    keeps_units = True

    zero_phase: bool = False
    delay_s: float = 0.0
    start: Start = "zero"

    def design(self, rate_hz: float) -> Filter:
        """Returns the filter that the keys describe, to be run forwards once."""
        raise NotImplementedError

    def centred(self, rate_hz: float) -> Filter | None:
        """Returns the zero-phase form, unless that is the filter run forwards and backwards."""
        return None

    def run(self, trial: Trial) -> None:
        chosen = trial.find(self.channels)
        self.run_on(trial, chosen, self.result_names(chosen))

    def run_on(self, trial: Trial, chosen: Names, names: Names) -> None:
        x = trial.read(chosen)
        on_device = _on_device(self, trial.rate)
        if self.zero_phase and trial.as_trained:
            y = self._as_in_training(x, trial.rate)
        else:
            y = on_device.forwards(x, self.start)
        trial.write(names, y, trial.lags(chosen) + on_device.lag / trial.rate)
        trial.remember(on_device.run_out, at_most=on_device.reach)

    def _as_in_training(self, x: Array, rate_hz: float) -> Array:
        from scipy import ndimage

        centred = self.centred(rate_hz)
        if centred is None:
            return self.design(rate_hz).forwards_and_backwards(x)
        return ndimage.correlate1d(x, centred.taps[::-1], axis=0, mode="nearest")


@lru_cache(maxsize=64)
def _on_device(step: FilterStep, rate_hz: float) -> Filter:
    """The filter that the device is meant to run. Each trial asks again, and a design can take long."""
    causal = step.design(rate_hz)
    allowed_lag = int(step.delay_s * rate_hz + 1e-6)
    if not step.zero_phase or not allowed_lag:
        return causal
    centred = step.centred(rate_hz)
    if centred is None:
        return _with_backward_pass(causal, allowed_lag)
    return centred if centred.lag <= allowed_lag else causal


def _length_above(response: Array, share: float) -> int:
    """The first sample after which no more than this share of the response is left."""
    sizes = np.abs(response)
    left_from = np.cumsum(sizes[::-1])[::-1]
    return int(np.count_nonzero(left_from[1:] > share * left_from[0]))


def _with_backward_pass(causal: Filter, allowed_lag: int) -> Filter:
    """Adds the taps that come nearest to the backward pass within this lag, as docs/reference.md defines."""
    lag = min(allowed_lag, _length_above(causal.response, 1e-7))
    backwards = causal.response[: lag + 1][::-1]
    if lag + 1 < len(causal.response):
        backwards = _least_squares_taps(causal, backwards)
    return Filter(causal.sos, np.convolve(causal.taps, backwards), lag)


def _least_squares_taps(causal: Filter, cut: Array) -> Array:
    """Corrects the backward pass for being cut short, by weighted least squares over frequency."""
    from scipy import linalg

    response, count = causal.response, len(cut)
    points = 2 ** (len(response).bit_length() + 2)
    radians = np.linspace(0, np.pi, points // 2 + 1)
    forwards = np.fft.rfft(response, points)
    weights = np.abs(forwards) ** 2
    is_low_pass = abs(causal.steady_gain) > np.abs(response).sum() / 10
    if is_low_pass:
        group_delay = max(0, np.average(np.arange(len(response)), weights=response))
        weights /= radians**2 + (0.1 / (1 + group_delay)) ** 2

    ideal = forwards.conj() * np.exp(-1j * radians * (count - 1))
    shortfall = np.fft.irfft(weights * (ideal - np.fft.rfft(cut, points)))[:count]
    covariances = np.fft.irfft(weights)[:count]
    covariances[0] += covariances[0] / 10_000
    taps = cut + linalg.solve_toeplitz(covariances, shortfall)
    if is_low_pass:
        cheapest_change = linalg.solve_toeplitz(covariances, np.ones(count))
        taps += (causal.steady_gain - taps.sum()) * cheapest_change / cheapest_change.sum()
    return taps
