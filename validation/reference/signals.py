"""What each link of a chain means, in SciPy and PyWavelets. Nothing here goes through the graph."""

import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.compiler.signal import chain, formula
from onbeat.compiler.signal.chain import Chain, Names


def _in_float32(compare: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """A sensor's 0.1 is a float32, and should equal the 0.1 in a formula."""
    return lambda a, b: compare(np.asarray(a, np.float32), np.asarray(b, np.float32)) * 1.0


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


def library_names(links: Chain) -> list[str]:
    uses_wavelets = isinstance(links.transform, chain.Cwt | chain.Dwt)
    return [f"{name} {version(name)}" for name in ("SciPy", *["PyWavelets"] * uses_wavelets)]


class Trial:
    """Channels by name, in float64, with time first. `as_trained` runs zero-phase filters as training did."""

    def __init__(self, names: Names, values: Array, as_trained: bool = False) -> None:
        self.channels: dict[str, Array] = {}
        self.write(names, values)
        self.rows = np.arange(len(values))  # at which each present sample came in
        self.is_valid = np.ones(len(values), bool)  # false while no gait phase is known
        self.stopped_rows = np.zeros(0, int)
        self._as_trained = as_trained

    def read(self, names: Sequence[str]) -> Array:
        return np.stack([self.channels[name] for name in names], axis=-1)

    def write(self, names: Names, values: Array) -> None:
        self.channels |= dict(zip(names, np.moveaxis(np.asarray(values, np.float64), -1, 0), strict=True))

    def keep(self, samples: Array | slice) -> None:
        self.channels = {name: values[samples] for name, values in self.channels.items()}
        self.rows, self.is_valid = self.rows[samples], self.is_valid[samples]

    def run(self, links: Sequence[chain.OnSamples]) -> None:
        for link in links:
            with np.errstate(all="ignore"):
                self._run(link)

    def _run(self, link: chain.OnSamples) -> None:
        match link:
            case chain.Filter():
                run = _zero_phase if self._as_trained and link.training else _causal
                self.write(link.names, run(link, self.read(link.channels)))
            case chain.Delay() if not (link.aligns and self._as_trained):
                x = self.read(link.channels)
                padded = np.pad(x, ((link.samples, 0), (0, 0)), "edge" if link.steady else "constant")
                self.write(link.names, padded[: len(x)])
            case chain.Formula():
                values = {variable: self.read(names) for variable, names in link.channels.items()}
                values |= {variable: np.array(numbers) for variable, numbers in link.numbers.items()}
                y = formula.interpret(formula.parse(link.expression), values, _FUNCTIONS)
                self.write(link.names, np.where(np.isfinite(np.float32(y)), y, 0) if link.may_fail else y)
            case chain.Decimate():
                self.keep(slice(None, None, link.factor))
            case chain.Phase():
                self._phase(link)

    def cycles(self, link: chain.Cycles, names: Names) -> Array:
        """Keeps the heel strikes. Returns the cycle that ends at each, as [strike, point, channel]."""
        x, (strikes, _) = self.read(names), self._edges(link.contact)
        result, lengths = np.zeros((len(strikes), link.points, len(names))), _strides(strikes, link.contact)
        for cycle, end, length in zip(result, strikes, lengths, strict=True):
            for column, samples in zip(cycle.T, x[end - length : end + 1].T, strict=True):
                column[:] = np.interp(np.linspace(0, length, link.points), np.arange(length + 1), samples)
        self.keep(strikes)
        self.is_valid = lengths > 0
        return result

    def _phase(self, link: chain.Phase) -> None:
        (strikes, lifts), phase = self._edges(link.contact), np.zeros(len(self.rows))
        is_known, ends = np.zeros(len(phase), bool), np.append(strikes[1:], len(phase))
        for start, end, stride in zip(strikes, ends, _strides(strikes, link.contact), strict=False):
            if not stride:
                continue
            times = np.arange(start, min(end, start + link.contact.timeout + 1))
            following = np.searchsorted(lifts, start)
            length = lifts[following - 1] - (start - stride) if link.of_stance else stride
            phase[times], is_known[times] = np.minimum((times - start) * link.end / length, link.end), True
            if link.of_stance and following < len(lifts):
                phase[times[times >= lifts[following]]] = -1
        self.channels[link.name] = phase
        self.is_valid &= is_known

    def _edges(self, contact: chain.Contact) -> tuple[Array, Array]:
        """The samples of the heel strikes and of the lifts. Notes where the wearer has stopped."""
        edges, is_down = list[int](), True
        threshold, release = np.array([contact.threshold, contact.release], np.float32).tolist()
        for i, force in enumerate(self.channels[contact.channel].astype(np.float32).tolist()):
            changes = not force > release if is_down else force > threshold
            if changes and (not edges or i - edges[-1] >= contact.debounce):
                edges.append(i)
                is_down = not is_down
        strikes, samples = np.array(edges[1::2], int), np.arange(len(self.rows))
        last = np.append(0, strikes)[np.searchsorted(strikes, samples, "right")]
        self.stopped_rows = np.append(self.stopped_rows, self.rows[samples - last > contact.timeout])
        return strikes, np.array(edges[::2], int)


def _strides(strikes: Array, contact: chain.Contact) -> Array:
    """The length of the stride that ends at each strike, or zero if there is none."""
    lengths = np.diff(strikes, prepend=strikes[:1])
    return np.where(lengths <= contact.timeout, lengths, 0)


def _causal(link: chain.Filter, x: Array) -> Array:
    from scipy import signal

    level = x[0] * link.steady
    if link.sos:
        sos = np.array(link.sos)
        x = signal.sosfilt(sos, x, axis=0, zi=signal.sosfilt_zi(sos)[:, :, None] * level)[0]
        level = level * np.prod(sos[:, :3].sum(axis=1) / sos[:, 3:].sum(axis=1))
    earlier = np.tile(level, (len(link.taps), 1))
    return signal.lfilter(link.taps, 1, np.concatenate([earlier, x]), axis=0)[len(earlier) :]


def _zero_phase(link: chain.Filter, x: Array) -> Array:
    from scipy import ndimage, signal

    taps = np.array(link.trained_taps)
    if link.training == "centred":
        return ndimage.correlate1d(x, taps[::-1], axis=0, mode="nearest")
    is_short = len(x) <= 3 * (len(taps) + 2 * len(link.sos) + 1)  # for SciPy's own padding
    if link.sos:
        return signal.sosfiltfilt(np.array(link.sos), x, axis=0, padlen=len(x) - 1 if is_short else None)
    return signal.filtfilt(taps, [1, 0], x, axis=0, padlen=len(x) - 1 if is_short else 3 * len(taps))


def transformed(link: chain.Transform, windows: Array) -> Array:
    """Each of [window, time, channel] on its own, edges included."""
    import pywt
    from scipy import signal

    if isinstance(link, chain.Dwt):
        return np.concatenate(pywt.wavedec(windows, link.wavelet, link.mode, link.level, axis=1), axis=1)
    if isinstance(link, chain.Stft):
        edges = {"boundary": "zeros" if link.padded else None, "padded": link.padded}
        spectra = signal.stft(windows.swapaxes(1, 2), 1, link.taper, link.segment, link.overlap, **edges)[2]
        y = spectra.transpose(0, 3, 1, 2)
    else:
        x = windows.swapaxes(1, 2).astype(np.float32 if link.float32 else np.float64)
        with warnings.catch_warnings(action="ignore"):  # its FFTs are far longer than a window: one at a time
            each = [
                pywt.cwt(one, link.scales, link.wavelet, method="fft", precision=link.precision) for one in x
            ]
        y = np.transpose([coefficients for coefficients, _ in each], (0, 3, 2, 1)) * link.gain
    if link.output == "complex":
        y = np.stack([y.real, y.imag], axis=-1)
    elif link.output != "real":
        y = np.abs(y) ** (2 if link.output == "power" else 1)
    return y.real.reshape(*y.shape[:2], -1)
