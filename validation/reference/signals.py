"""What each resolved signal step means, in NumPy, SciPy and PyWavelets.

This reads only the steps' fields and never calls their methods, so it shares no arithmetic with the graph.
A step that has no case here fails mypy at an `assert_never`.
"""

import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import NamedTuple, assert_never

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.compiler.signal import expression, steps
from onbeat.compiler.signal.chain import Chain
from onbeat.compiler.signal.channels import Names


def _in_float32(compare: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """A sensor's 0.1 is a float32, and should equal the 0.1 in a formula."""

    def comparison(a: Array, b: Array) -> Array:
        return compare(np.asarray(a, np.float32), np.asarray(b, np.float32)).astype(np.float64)

    return comparison


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "number": np.array,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": _in_float32(np.less),
    "<=": _in_float32(np.less_equal),
    ">": _in_float32(np.greater),
    ">=": _in_float32(np.greater_equal),
    "min": np.minimum,
    "max": np.maximum,
    "atan": np.arctan,
    "atan2": np.arctan2,
    **{name: getattr(np, name) for name in "abs sqrt exp log sin cos tan tanh floor".split()},
}


def library_names(chain: Chain) -> list[str]:
    """Names the libraries that compute this chain's reference, with their versions."""
    names = ["SciPy"]
    if isinstance(chain.transform, steps.Cwt | steps.Dwt):
        names.append("PyWavelets")
    return [f"{name} {version(name)}" for name in names]


class _Edges(NamedTuple):
    """The samples at which the heel strikes, and those at which the foot lifts."""

    strikes: Array
    lifts: Array


class Trial:
    """The channels of one trial by name, in float64 and with time first, as the steps change them.

    With `as_trained`, zero-phase filters run as they did in training, and not as they do on the device.
    """

    def __init__(self, names: Names, values: Array, as_trained: bool = False) -> None:
        self.channels: dict[str, Array] = {}
        self.write(names, values)
        self.rows = np.arange(len(values))  # at which each present sample came in
        self.is_valid = np.ones(len(values), bool)  # false while no gait phase is known
        self.stopped_rows = np.zeros(0, int)  # at which the wearer has stopped walking
        self._as_trained = as_trained

    def read(self, names: Sequence[str]) -> Array:
        return np.stack([self.channels[name] for name in names], axis=-1)

    def write(self, names: Names, values: Array) -> None:
        columns = np.moveaxis(np.asarray(values, np.float64), -1, 0)
        self.channels |= dict(zip(names, columns, strict=True))

    def keep(self, samples: Array | slice) -> None:
        """Drops all other samples of each channel."""
        self.channels = {name: values[samples] for name, values in self.channels.items()}
        self.rows = self.rows[samples]
        self.is_valid = self.is_valid[samples]

    def run(self, resolved: Sequence[steps.OnSamples]) -> None:
        with np.errstate(all="ignore"):
            for step in resolved:
                self._run(step)

    def _run(self, step: steps.OnSamples) -> None:
        match step:
            case steps.Filter():
                self._filter(step)
            case steps.Delay():
                self._delay(step)
            case steps.Formula():
                self._formula(step)
            case steps.Decimate():
                self.keep(slice(None, None, step.factor))
            case steps.Phase():
                self._phase(step)
            case _:
                assert_never(step)

    def _filter(self, step: steps.Filter) -> None:
        x = self.read(step.channels)
        self.write(step.names, _as_in_training(step, x) if self._as_trained else _causal(step, x))

    def _delay(self, step: steps.Delay) -> None:
        if step.aligns and self._as_trained:
            return
        x = self.read(step.channels)
        padded = np.pad(x, ((step.samples, 0), (0, 0)), "edge" if step.steady else "constant")
        self.write(step.names, padded[: len(x)])

    def _formula(self, step: steps.Formula) -> None:
        values = {variable: self.read(names) for variable, names in step.channels.items()}
        values |= {variable: np.array(numbers) for variable, numbers in step.numbers.items()}
        y = expression.interpret(expression.parse(step.expression), values, _FUNCTIONS)
        if step.may_fail:
            y = np.where(np.isfinite(np.float32(y)), y, 0)
        self.write(step.names, y)

    def cycles(self, step: steps.Cycles, names: Names) -> Array:
        """Keeps only the heel strikes. Returns the cycle that ends at each, as [strike, point, channel]."""
        x = self.read(names)
        strikes = self._edges(step.contact).strikes
        lengths = _strides(strikes, step.contact)
        result = np.zeros((len(strikes), step.points, len(names)))
        for cycle, end, length in zip(result, strikes, lengths, strict=True):
            times = np.linspace(0, length, step.points)
            for channel, samples in enumerate(x[end - length : end + 1].T):
                cycle[:, channel] = np.interp(times, np.arange(length + 1), samples)
        self.keep(strikes)
        self.is_valid = lengths > 0
        return result

    def _phase(self, step: steps.Phase) -> None:
        strikes, lifts = self._edges(step.contact)
        phase = np.zeros(len(self.rows))
        is_known = np.zeros(len(self.rows), bool)
        ends = np.append(strikes[1:], len(phase))
        for start, end, last_stride in zip(strikes, ends, _strides(strikes, step.contact), strict=False):
            if not last_stride:
                continue
            times = np.arange(start, min(end, start + step.contact.timeout + 1))
            next_lift = np.searchsorted(lifts, start)
            last_stance = lifts[next_lift - 1] - (start - last_stride)
            length = last_stance if step.of_stance else last_stride
            phase[times] = np.minimum((times - start) * step.end / length, step.end)
            is_known[times] = True
            if step.of_stance and next_lift < len(lifts):
                phase[times[times >= lifts[next_lift]]] = -1
        self.channels[step.name] = phase
        self.is_valid &= is_known

    def _edges(self, contact: steps.Contact) -> _Edges:
        """Also notes where the wearer has stopped. A trial starts with the foot down."""
        edges: list[int] = []
        is_down = True
        threshold, release = np.array([contact.threshold, contact.release], np.float32).tolist()
        for i, force in enumerate(self.channels[contact.channel].astype(np.float32).tolist()):
            is_loaded = force > (release if is_down else threshold)
            if is_loaded != is_down and (not edges or i - edges[-1] >= contact.debounce):
                edges.append(i)
                is_down = is_loaded
        strikes = np.array(edges[1::2], int)
        samples = np.arange(len(self.rows))
        last_strikes = np.append(0, strikes)[np.searchsorted(strikes, samples, "right")]
        self.stopped_rows = np.append(self.stopped_rows, self.rows[samples - last_strikes > contact.timeout])
        return _Edges(strikes, lifts=np.array(edges[::2], int))


def _strides(strikes: Array, contact: steps.Contact) -> Array:
    """Returns the length of the stride that ends at each strike, or zero if there is none."""
    lengths = np.diff(strikes, prepend=strikes[:1])
    return np.where(lengths <= contact.timeout, lengths, 0)


def _causal(step: steps.Filter, x: Array) -> Array:
    """Runs the filter as the device does."""
    from scipy import signal

    # Not np.zeros: a first sample that is not finite spoils the start either way.
    before_start = x[0] if step.steady else x[0] * 0
    if step.sos:
        sos = np.array(step.sos)
        x, _ = signal.sosfilt(sos, x, axis=0, zi=signal.sosfilt_zi(sos)[:, :, None] * before_start)
        before_start = before_start * np.prod(sos[:, :3].sum(axis=1) / sos[:, 3:].sum(axis=1))
    earlier = np.tile(before_start, (len(step.taps), 1))
    return signal.lfilter(step.taps, 1, np.concatenate([earlier, x]), axis=0)[len(earlier) :]


def _as_in_training(step: steps.Filter, x: Array) -> Array:
    from scipy import ndimage, signal

    taps = np.array(step.trained_taps)
    match step.training:
        case "":
            return _causal(step, x)
        case "centred":
            return ndimage.correlate1d(x, taps[::-1], axis=0, mode="nearest")
        case "twice":
            is_short = len(x) <= 3 * (len(taps) + 2 * len(step.sos) + 1)  # for SciPy's own padding
            if step.sos:
                padding = len(x) - 1 if is_short else None
                return signal.sosfiltfilt(np.array(step.sos), x, axis=0, padlen=padding)
            return signal.filtfilt(taps, [1, 0], x, axis=0, padlen=len(x) - 1 if is_short else 3 * len(taps))
        case _:
            assert_never(step.training)


def transformed(step: steps.Transform, windows: Array) -> Array:
    """Transforms each of [window, time, channel] on its own, edges included."""
    match step:
        case steps.Cwt():
            return _as_output(step, _cwt(step, windows))
        case steps.Stft():
            return _as_output(step, _stft(step, windows))
        case steps.Dwt():
            return _dwt(step, windows)
        case _:
            assert_never(step)


def _cwt(step: steps.Cwt, windows: Array) -> Array:
    import pywt

    results = []
    with warnings.catch_warnings(action="ignore"):
        # Its FFTs are far longer than a window, so all windows at once would fill memory.
        for x in windows.swapaxes(1, 2).astype(np.float32 if step.float32 else np.float64):
            coefficients, _ = pywt.cwt(x, step.scales, step.wavelet, method="fft", precision=step.precision)
            results.append(coefficients)
    return np.transpose(results, (0, 3, 2, 1)) * step.gain


def _stft(step: steps.Stft, windows: Array) -> Array:
    from scipy import signal

    _, _, spectra = signal.stft(
        windows.swapaxes(1, 2),
        window=step.taper,
        nperseg=step.segment,
        noverlap=step.overlap,
        boundary="zeros" if step.padded else None,
        padded=step.padded,
    )
    return spectra.transpose(0, 3, 1, 2)


def _dwt(step: steps.Dwt, windows: Array) -> Array:
    import pywt

    return np.concatenate(pywt.wavedec(windows, step.wavelet, step.mode, step.level, axis=1), axis=1)


def _as_output(step: steps.Cwt | steps.Stft, coefficients: Array) -> Array:
    """Turns [window, time, channel, scale or bin] into the real columns that `output` asks for."""
    match step.output:
        case "real":
            y = coefficients.real
        case "complex":
            y = np.stack([coefficients.real, coefficients.imag], axis=-1)
        case "magnitude":
            y = np.abs(coefficients)
        case "power":
            y = np.abs(coefficients) ** 2
        case _:
            assert_never(step.output)
    return y.reshape(*y.shape[:2], -1)
