"""Designs filters with SciPy, and causal ones that stand in for zero-phase ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, signal

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.signal import Sections

from . import steps

NO_SECTIONS, ONE_TAP = np.zeros((0, 6)), np.ones(1)
LONGEST_RESPONSE, LONGEST_WAIT = 2**20, 8192


@dataclass(frozen=True)
class Design:
    """Sections, then taps. `lag` is how many samples it waits in order to look ahead."""

    sos: Array
    taps: Array
    lag: int = 0

    @property
    def impulse_response(self) -> Array:
        if not len(self.sos):
            return self.taps
        slowest = max(np.abs(np.roots(section[3:])).max(initial=0) for section in self.sos)
        length = int(min(LONGEST_RESPONSE, 64 + len(self.taps) + 30 / (1 - slowest)))
        return signal.sosfilt(self.sos, np.pad(self.taps, (0, length - len(self.taps))))

    @property
    def steady_gain(self) -> float:
        return float(np.prod(self.sos[:, :3].sum(axis=1) / self.sos[:, 3:].sum(axis=1)) * self.taps.sum())

    @property
    def passes_steady_signals(self) -> bool:
        return abs(self.steady_gain) > 0.1 * np.abs(self.impulse_response).sum()

    @property
    def delay(self) -> float:
        """In samples: the group delay at 0 Hz if that passes, else its mean over the pass band."""
        response = self.impulse_response
        weights = response if self.passes_steady_signals else response**2
        return self.lag or max(0.0, float(np.arange(len(weights)) @ weights / (weights.sum() or 1)))


def design(step: steps.Filter | steps.Decimate, rate_hz: float) -> Design:
    """The filter that the step names, run forwards once."""
    match step:
        case steps.Butterworth():
            return _stable(_butterworth(step, rate_hz))
        case steps.Sections():
            if not (sos := np.array(step.sos))[:, 3].all():
                raise InputError("a section's a0 is zero.", "Write each as [b0, b1, b2, a0, a1, a2].")
            return _stable(sos / sos[:, 3:4])
        case steps.Decimate():
            return _stable(signal.cheby1(8, 0.05, 0.8 / step.factor, output="sos"))  # as SciPy's decimate
        case steps.Fir():
            return Design(NO_SECTIONS, np.array(step.taps))
        case steps.MovingMean():
            return Design(NO_SECTIONS, np.full(step.window, 1 / step.window))
    return Design(NO_SECTIONS, np.array([rate_hz, -rate_hz]))


def centred_form(step: steps.Filter | steps.Decimate, causal: Design) -> Design | None:
    """A mean or a derivative is made zero-phase by centring it, and not by running it twice."""
    if isinstance(step, steps.Derivative):
        return Design(NO_SECTIONS, np.insert(causal.taps / 2, 1, 0), 1)
    return replace(causal, lag=(step.window - 1) // 2) if isinstance(step, steps.MovingMean) else None


def near_zero_phase(forwards: Design, allowed: int) -> Design:
    """The forward pass as it is, then the taps nearest to the backward pass that wait no longer than this."""
    response = forwards.impulse_response
    to_come = np.cumsum(np.abs(response[::-1]))[::-1]
    lag = min(allowed, max(0, int(np.count_nonzero(to_come > 1e-7 * to_come[0])) - 1))
    if lag > LONGEST_WAIT:
        raise InputError(
            f"looking {lag:,} samples ahead is too much.", "Decimate first, or allow less delay."
        )
    backwards = response[lag::-1].copy()
    if lag < len(response) - 1:
        backwards += _correction(forwards, backwards)
    return Design(forwards.sos, np.convolve(forwards.taps, backwards), lag)


def _correction(forwards: Design, cut: Array) -> Array:
    """What makes up best for the part that was cut, by least squares over frequency.

    Ahead of a low-pass filter the signal is taken to drift, as a random walk does. Else it is taken as white.
    """
    response, lag, gain = forwards.impulse_response, len(cut) - 1, forwards.steady_gain
    size = 4 << len(response).bit_length()
    once, turn = np.fft.rfft(response, size), 2 * np.pi * np.fft.rfftfreq(size)
    weight = np.abs(once) ** 2
    if forwards.passes_steady_signals:
        weight = weight / (turn**2 + (0.1 / (1 + forwards.delay)) ** 2)
    missing = np.conj(once) * np.exp(-1j * turn * lag) - np.fft.rfft(cut, size)
    column, wanted = (np.fft.irfft(x)[: lag + 1] for x in (weight, weight * missing))
    column[0] *= 1.0001  # else the taps would grow large to reach into the stop band
    correction = linalg.solve_toeplitz(column, wanted)
    if forwards.passes_steady_signals:  # a level must come out as it does in training
        spread = linalg.solve_toeplitz(column, np.ones(lag + 1))
        correction += spread * (gain - cut.sum() - correction.sum()) / spread.sum()
    return correction


def _butterworth(step: steps.Butterworth, rate_hz: float) -> Array:
    cutoffs, is_band = np.atleast_1d(step.cutoff_hz), step.kind.startswith("band")
    if len(cutoffs) != 1 + is_band or (np.diff(cutoffs, prepend=0) <= 0).any():
        wanted = "[low, high]" if is_band else "one number"
        raise InputError(f"`cutoff_hz` does not fit a {step.kind} filter.", f"Give {wanted}, above zero.")
    check_below_nyquist("the cut-off", cutoffs.max(), rate_hz)
    if cutoffs.min() < 1e-9 * rate_hz:
        raise _unstable_once_rounded()
    return signal.butter(step.order, step.cutoff_hz, step.kind, fs=rate_hz, output="sos")


def check_below_nyquist(what: str, frequency: float, rate_hz: float) -> None:
    if frequency >= rate_hz / 2:
        raise InputError(
            f"{what} of {frequency:g} Hz is not below the Nyquist frequency, "
            f"{rate_hz / 2:g} Hz at this step's rate of {rate_hz:g} Hz.",
            "Lower it, correct `rate_hz`, or move the step ahead of any decimation.",
        )


def _stable(sos: Array) -> Design:
    def holds(a1: Array, a2: Array) -> bool:
        return bool(((np.abs(a2) < 1) & (np.abs(a1) < 1 + a2)).all())

    if not holds(*sos[:, 4:].T):
        raise InputError(
            "the filter is unstable: a pole lies on or outside the unit circle.",
            "Check its numbers, and that each section is [b0, b1, b2, a0, a1, a2].",
        )
    rounded = sos[:, 4:].astype(np.float32).astype(np.float64)
    if not holds(*rounded.T) or not holds(*Sections.of(sos).rounded_denominators):
        raise _unstable_once_rounded()
    return Design(sos, ONE_TAP)


def _unstable_once_rounded() -> InputError:
    return InputError(
        "the filter is unstable once rounded to float32: a pole reaches the unit circle.",
        "Decimate ahead of it, or move its cut-off further from 0 and from the Nyquist frequency.",
    )
