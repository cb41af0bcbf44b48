"""A filter's coefficients: their checks, their delay, and causal ones that stand in for zero-phase ones."""

from dataclasses import dataclass

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.signal import Sections

_LONGEST_RESPONSE = 2**20
_LONGEST_LAG = 8192
_TIME_CONSTANTS = 30  # of the slowest pole, after which nothing is left of a response
_NEGLIGIBLE_TAIL = 1e-7  # as a share of the whole response
FADED_TAIL = 1e-6  # likewise; see `Memory`


@dataclass(frozen=True)
class Design:
    """Second-order sections, then taps. `lag` is how many samples it waits in order to look ahead."""

    sos: Array
    taps: Array
    lag: int = 0

    @classmethod
    def of_taps(cls, taps: Array, lag: int = 0) -> "Design":
        return cls(np.zeros((0, 6)), taps, lag)

    @classmethod
    def of_sections(cls, sos: Array) -> "Design":
        """Refuses sections that are unstable, or would be in float32."""
        denominators = sos[:, 4:]
        if not _is_stable(*denominators.T):
            raise InputError(
                "the filter is unstable: a pole lies on or outside the unit circle.",
                "Check its numbers, and that each section is [b0, b1, b2, a0, a1, a2].",
            )
        rounded = denominators.astype(np.float32).astype(np.float64)
        if not _is_stable(*rounded.T) or not _is_stable(*Sections.of(sos).rounded_denominators):
            raise unstable_once_rounded()
        return cls(sos, np.ones(1))

    @property
    def poles(self) -> Array:
        return np.concatenate([np.roots(section[3:]) for section in self.sos])

    @property
    def impulse_response(self) -> Array:
        if not len(self.sos):
            return self.taps
        from scipy import signal

        slowest_pole = np.abs(self.poles).max()
        length = int(min(_LONGEST_RESPONSE, 64 + len(self.taps) + _TIME_CONSTANTS / (1 - slowest_pole)))
        return signal.sosfilt(self.sos, np.pad(self.taps, (0, length - len(self.taps))))

    @property
    def run_out(self) -> int:
        """The samples after which an impulse has left the taps, and has faded in the sections."""
        response = Design(self.sos, np.ones(1)).impulse_response
        tails = np.cumsum(np.abs(response[::-1]))[::-1]
        return int(np.count_nonzero(tails[1:] > FADED_TAIL * tails[0])) + len(self.taps) - 1

    @property
    def steady_gain(self) -> float:
        """The gain at 0 Hz."""
        return float(np.prod(self.sos[:, :3].sum(axis=1) / self.sos[:, 3:].sum(axis=1)) * self.taps.sum())

    @property
    def passes_steady_signals(self) -> bool:
        return abs(self.steady_gain) > 0.1 * np.abs(self.impulse_response).sum()

    @property
    def delay(self) -> float:
        """In samples: the group delay at 0 Hz if that passes, and else its mean over the pass band."""
        if self.lag:
            return self.lag
        response = self.impulse_response
        weights = response if self.passes_steady_signals else response**2
        return max(0.0, float(np.arange(len(weights)) @ weights / (weights.sum() or 1)))


def near_zero_phase(forwards: Design, allowed_lag: int) -> Design:
    """Keeps the forward pass, and adds the taps nearest to the backward pass that wait at most so long."""
    response = forwards.impulse_response
    tails = np.cumsum(np.abs(response[::-1]))[::-1]
    useful_lag = max(0, int(np.count_nonzero(tails > _NEGLIGIBLE_TAIL * tails[0])) - 1)
    lag = min(allowed_lag, useful_lag)
    if lag > _LONGEST_LAG:
        raise InputError(
            f"looking {lag:,} samples ahead is too much.", "Decimate first, or allow less delay."
        )
    backwards = response[lag::-1].copy()
    if lag < len(response) - 1:
        backwards += _correction(forwards, backwards)
    return Design(forwards.sos, np.convolve(forwards.taps, backwards), lag)


def _correction(forwards: Design, cut: Array) -> Array:
    """Returns what makes up best for cutting the backward pass short, by least squares over frequency.

    Ahead of a low-pass filter the signal is taken to drift, as a random walk does. Else it is taken as white.
    """
    from scipy import linalg

    response = forwards.impulse_response
    lag = len(cut) - 1
    size = 4 << len(response).bit_length()
    spectrum = np.fft.rfft(response, size)
    radians = 2 * np.pi * np.fft.rfftfreq(size)
    weight = np.abs(spectrum) ** 2
    if forwards.passes_steady_signals:
        weight = weight / (radians**2 + (0.1 / (1 + forwards.delay)) ** 2)
    missing = np.conj(spectrum) * np.exp(-1j * radians * lag) - np.fft.rfft(cut, size)
    autocorrelation = np.fft.irfft(weight)[: lag + 1]
    wanted = np.fft.irfft(weight * missing)[: lag + 1]
    autocorrelation[0] *= 1.0001  # else the taps would grow large to reach into the stop band
    correction = linalg.solve_toeplitz(autocorrelation, wanted)
    if forwards.passes_steady_signals:
        # A constant signal must come out as it does in training.
        shares = linalg.solve_toeplitz(autocorrelation, np.ones(lag + 1))
        correction += shares * (forwards.steady_gain - cut.sum() - correction.sum()) / shares.sum()
    return correction


def check_below_nyquist(what: str, frequency: float, rate_hz: float) -> None:
    if frequency >= rate_hz / 2:
        raise InputError(
            f"{what} of {frequency:g} Hz is not below the Nyquist frequency, "
            f"{rate_hz / 2:g} Hz at this step's rate of {rate_hz:g} Hz.",
            "Lower it, correct `rate_hz`, or move the step ahead of any decimation.",
        )


def unstable_once_rounded() -> InputError:
    return InputError(
        "the filter is unstable once rounded to float32: a pole reaches the unit circle.",
        "Decimate ahead of it, or move its cut-off further from 0 and from the Nyquist frequency.",
    )


def _is_stable(a1: Array, a2: Array) -> bool:
    """Whether both poles of each section lie inside the unit circle."""
    return bool(((np.abs(a2) < 1) & (np.abs(a1) < 1 + a2)).all())
