"""The CWT, STFT and DWT of a window as nodes. Their taps are the libraries' own responses to an impulse."""

import warnings
from math import pi, sqrt

import numpy as np
import pywt
from scipy import signal

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, closest, first_line
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Window
from onbeat.compiler.ops.signal import Taps, WaveletBank

from . import chain, steps
from .filters import check_below_nyquist

NEGLIGIBLE = 2.0**-32  # of a scale's largest tap
LARGEST_SCALE = 1e5
_PARAMETERS = {"cmor": "cmor1.5-1.0", "shan": "shan1.5-1.0", "fbsp": "fbsp2-1.5-1.0"}


def resolve(step: steps.Transform, label: str, length: int, rate_hz: float | None) -> chain.Transform:
    if isinstance(step, steps.Cwt):
        return _resolve_cwt(step, label, rate_hz)
    if isinstance(step, steps.Stft):
        overlap = step.segment // 2 if step.overlap is None else step.overlap
        if not overlap < step.segment <= length:
            raise InputError(
                f"segments of {step.segment} that overlap by {overlap} do not fit a window of {length}.",
                "Keep `overlap` under `segment`, and that within the window.",
            )
        try:
            signal.get_window(step.taper, step.segment)
        except ValueError:
            raise InputError(f"SciPy has no plain window {step.taper!r}.", "Give one such as hann.") from None
        keys = {key: getattr(step, key) for key in ("segment", "taper", "padded", "output")}
        return chain.Stft(label=label, overlap=overlap, **keys)
    assert isinstance(step, steps.Dwt)
    for key, known in (("wavelet", pywt.wavelist(kind="discrete")), ("mode", pywt.Modes.modes)):
        if (given := getattr(step, key)) not in known:
            raise InputError(
                f"PyWavelets has no discrete {key} {given!r}{closest(given, known)}.",
                f"Give one such as {'db4' if key == 'wavelet' else 'symmetric'}.",
            )
    most = pywt.dwt_max_level(length, step.wavelet)
    if not 1 <= (level := step.level or most) <= most:
        raise InputError(
            f"a window of {length} samples allows {most} levels of {step.wavelet}.",
            "Give a lower `level`, a shorter wavelet or a longer window.",
        )
    return chain.Dwt(label=label, wavelet=step.wavelet, level=level, mode=step.mode)


def _resolve_cwt(step: steps.Cwt, label: str, rate_hz: float | None) -> chain.Cwt:
    name, gain = step.wavelet, 1.0
    if (name == "morlet") != (step.omega0 is not None):
        raise InputError('`omega0` and wavelet = "morlet" go together.', "Give both, or a PyWavelets name.")
    if step.omega0:
        name, gain = f"cmor2.0-{step.omega0 / (2 * pi):.9f}", pi**-0.25 * sqrt(2 * pi)
    if name in _PARAMETERS:
        raise InputError(
            f"a bare {name!r} picks hidden parameters.", f"State them, as in {_PARAMETERS[name]}."
        )
    try:
        is_complex = pywt.ContinuousWavelet(name).complex_cwt
    except (ValueError, TypeError):
        known = [_PARAMETERS.get(other, other) for other in pywt.wavelist(kind="continuous")]
        raise InputError(
            f"PyWavelets has no continuous wavelet {name!r}{closest(name, known)}.",
            'Give one of pywt.wavelist(kind="continuous") with its parameters, or "morlet" with `omega0`.',
        ) from None
    if is_complex and step.output is None:
        raise InputError(f"{name} is complex.", "Set `output` to real, complex, magnitude or power.")
    if (step.scales is None) == (step.frequencies_hz is None):
        raise InputError("it needs either `scales` or `frequencies_hz`.", "Give one of the two.")
    scales = step.scales or ()
    if step.frequencies_hz:
        if rate_hz is None:
            raise InputError("frequencies need a fixed rate.", "Set `rate_hz`, or give `scales`.")
        check_below_nyquist("the frequency", max(step.frequencies_hz), rate_hz)
        with np.errstate(all="ignore"):
            scales = tuple(pywt.frequency2scale(name, np.array(step.frequencies_hz) / rate_hz).tolist())
    if not max(scales) <= LARGEST_SCALE:
        raise InputError(f"a scale of {max(scales):.3g} is too large.", "Decimate first, or leave it out.")
    keys = {key: getattr(step, key) for key in ("precision", "float32", "tolerance")}
    return chain.Cwt(
        label=label, wavelet=name, gain=gain, scales=scales, output=step.output or "real", **keys
    )


def transform(link: chain.Transform, window: Node) -> Node:
    if isinstance(link, chain.Cwt):
        return Node(_bank(link, window.shape[0]), window)
    return _stft(link, window) if isinstance(link, chain.Stft) else _dwt(link, window)


def column_names(link: chain.Transform, channels: chain.Names) -> chain.Names:
    if isinstance(link, chain.Dwt):
        return channels
    count = len(link.scales) if isinstance(link, chain.Cwt) else link.segment // 2 + 1
    parts = ("_re", "_im") if link.output == "complex" else ("",)
    return tuple(f"{name}_{i}{part}" for name in channels for i in range(count) for part in parts)


def _bank(link: chain.Cwt, length: int) -> WaveletBank:
    # PyWavelets steps through its table in the data's type, so float32 data meet other taps.
    impulse = signal.unit_impulse(2 * length - 1, "mid", np.float32 if link.float32 else np.float64)
    try:
        with warnings.catch_warnings(action="ignore"):
            responses = pywt.cwt(impulse, link.scales, link.wavelet, precision=link.precision)[0]
        if not np.isfinite(responses).all():
            raise ValueError("its coefficients are not finite")
    except ValueError as error:
        raise InputError(
            f"PyWavelets cannot compute it: {first_line(error).rstrip('.')}.",
            "Correct the wavelet or the scales.",
        ) from None
    count = 2 if link.output == "complex" or (np.iscomplexobj(responses) and link.output != "real") else 1
    scales = []
    for response in responses.astype(complex) * link.gain:
        lags = np.flatnonzero(np.abs(response) > NEGLIGIBLE * np.abs(response).max()) - (length - 1)
        whole = Taps(np.stack([response.real, response.imag])[:count])
        scales.append(Taps(whole.within(int(np.abs(lags).max(initial=0)))))
    return WaveletBank(tuple(scales), length, link.output)


def _stft(link: chain.Stft, window: Node) -> Node:
    (length, _), size, stride = window.shape, link.segment, link.segment - link.overlap
    spectra = signal.stft(np.eye(size), 1, link.taper, size, 0, boundary=None, padded=False)[2][..., 0]
    edge = size // 2 * link.padded
    frames = Window(size, stride, 1, edge, edge + -(length + 2 * edge - size) % stride * link.padded)
    signals = t.expand_dims(t.move_axis(window, 1, 0), [2])

    def part(values: Array) -> Node:
        return layers.linear(signals, values.reshape(size, 1, -1), None, [frames])

    if link.output in ("real", "complex"):
        y = part(spectra.real if link.output == "real" else np.stack([spectra.real, spectra.imag], axis=2))
    else:
        y = t.add(*(t.multiply(x, x) for x in map(part, (spectra.real, spectra.imag))))
        y = t.unary("sqrt", y) if link.output == "magnitude" else y
    return t.reshape(t.move_axis(y, 0, 1), (y.shape[1], -1))


def _dwt(link: chain.Dwt, window: Node) -> Node:
    """As `pywt.wavedec`, with its arrays joined along time."""
    details: list[Node] = []
    for _ in range(link.level):
        halves = pywt.dwt(np.eye(window.shape[0]), link.wavelet, link.mode, axis=0)
        window, detail = (_halved(window, matrix, pywt.Wavelet(link.wavelet).dec_len) for matrix in halves)
        details.insert(0, detail)
    return t.concat([window, *details], 0)


def _halved(x: Node, matrix: Array, size: int) -> Node:
    """`matrix @ x`. Away from the ends it is a filter with a stride of 2; at them, the mode decides."""

    def rows(part: Array) -> Node:
        read = np.flatnonzero(part.any(axis=0))
        return layers.matmul(part[:, read], t.take(x, 0, read))

    first, last = size // 2, len(matrix) - size // 2 - 1
    if last <= first:
        return rows(matrix)
    start, stop = np.flatnonzero(matrix[first])[[0, -1]] + (0, 1)
    taps = np.tile(matrix[first, start:stop, None, None], x.shape[1])
    inner = t.take(x, 0, range(start, stop + 2 * (last - first - 1)))
    middle = layers.linear(inner, taps, None, [Window(len(taps), 2)], x.shape[1])
    return t.concat([rows(matrix[:first]), middle, rows(matrix[last:])], 0)
