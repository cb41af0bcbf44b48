"""The continuous wavelet transform. Its taps are PyWavelets' own response to an impulse."""

import warnings
from math import pi, sqrt
from typing import Annotated

import numpy as np
from msgspec import Meta

from onbeat.compiler.errors import InputError, closest, first_line
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.signal import Taps, WaveletBank
from onbeat.compiler.signal.channels import Names
from onbeat.compiler.signal.filter_design import check_below_nyquist
from onbeat.compiler.signal.resolved import ResolvedTransform
from onbeat.compiler.signal.step import Above0

from .window import Output, TransformStep, spectrum_names

_NEGLIGIBLE = 2.0**-32  # of a scale's largest tap
_LARGEST_SCALE = 1e5
# The wavelets whose names must carry parameters, each with an example.
_WITH_PARAMETERS = {"cmor": "cmor1.5-1.0", "shan": "shan1.5-1.0", "fbsp": "fbsp2-1.5-1.0"}
_Scales = Annotated[tuple[Above0, ...], Meta(min_length=1, max_length=1024)]


class CwtStep(TransformStep, frozen=True, kw_only=True):
    """Gives the [continuous wavelet transform](cwt.md) of a window, as `pywt.cwt` does.

    `wavelet` names a continuous wavelet of PyWavelets with its parameters, such as `cmor2.0-1.114`. It may
    also be `morlet` together with `omega0`, which is π^(-1/4) e^(-t²/2) e^(iω₀t).

    Give either `scales` or `frequencies_hz`. Frequencies become scales by `pywt.frequency2scale`.

    `output` is `real`, `magnitude`, `power`, or `complex` for pairs of a real and an imaginary part. A
    complex wavelet needs it stated, and for a real wavelet it is `real` unless stated.

    `precision` is the argument of that name in PyWavelets. Set `float32` if training gave PyWavelets float32
    data, for which it takes slightly other taps. `tolerance` is the relative RMS error that each scale and
    each channel may have, and 0 asks for the exact transform.
    """

    op = "cwt"

    wavelet: str
    omega0: Above0 | None = None
    scales: _Scales | None = None
    frequencies_hz: _Scales | None = None
    output: Output | None = None
    precision: Annotated[int, Meta(ge=4, le=20)] = 12
    float32: bool = False
    tolerance: Annotated[float, Meta(ge=0, lt=1)] = 0.0

    def resolve(self, label: str, length: int, rate_hz: float | None) -> "Cwt":
        if (self.wavelet == "morlet") != (self.omega0 is not None):
            raise InputError(
                '`omega0` and wavelet = "morlet" go together.', "Give both, or a PyWavelets name."
            )
        wavelet = self.wavelet
        gain = 1.0
        if self.omega0:
            # PyWavelets has the same wavelet under another name, but for a constant factor.
            wavelet = f"cmor2.0-{self.omega0 / (2 * pi):.9f}"
            gain = pi**-0.25 * sqrt(2 * pi)
        if _is_complex(wavelet) and self.output is None:
            raise InputError(f"{wavelet} is complex.", "Set `output` to real, complex, magnitude or power.")
        scales = self._scales(wavelet, rate_hz)
        if not max(scales) <= _LARGEST_SCALE:
            raise InputError(
                f"a scale of {max(scales):.3g} is too large.", "Decimate first, or leave it out."
            )
        return Cwt(
            label=label,
            wavelet=wavelet,
            gain=gain,
            scales=scales,
            precision=self.precision,
            float32=self.float32,
            output=self.output or "real",
            tolerance=self.tolerance,
        )

    def _scales(self, wavelet: str, rate_hz: float | None) -> tuple[float, ...]:
        import pywt

        if self.scales and not self.frequencies_hz:
            return self.scales
        if self.scales or not self.frequencies_hz:
            raise InputError("it needs either `scales` or `frequencies_hz`.", "Give one of the two.")
        if rate_hz is None:
            raise InputError("frequencies need a fixed rate.", "Set `rate_hz`, or give `scales`.")
        check_below_nyquist("the frequency", max(self.frequencies_hz), rate_hz)
        with np.errstate(all="ignore"):
            return tuple(pywt.frequency2scale(wavelet, np.array(self.frequencies_hz) / rate_hz).tolist())


def _is_complex(wavelet: str) -> bool:
    """Also refuses a name that does not fully describe a wavelet of PyWavelets."""
    import pywt

    if wavelet in _WITH_PARAMETERS:
        raise InputError(
            f"a bare {wavelet!r} picks hidden parameters.", f"State them, as in {_WITH_PARAMETERS[wavelet]}."
        )
    try:
        return pywt.ContinuousWavelet(wavelet).complex_cwt
    except (ValueError, TypeError):
        known = [_WITH_PARAMETERS.get(name, name) for name in pywt.wavelist(kind="continuous")]
        raise InputError(
            f"PyWavelets has no continuous wavelet {wavelet!r}{closest(wavelet, known)}.",
            'Give one of pywt.wavelist(kind="continuous") with its parameters, or "morlet" with `omega0`.',
        ) from None


class Cwt(ResolvedTransform, tag="Cwt", frozen=True, kw_only=True):
    """Gives `pywt.cwt` times `gain`, as [time, channel × scale]."""

    wavelet: str
    gain: float
    scales: tuple[float, ...]
    precision: int
    float32: bool
    output: Output
    tolerance: float

    def result_names(self, channels: Names) -> Names:
        return spectrum_names(channels, len(self.scales), self.output)

    def apply(self, window: Node) -> Node:
        length = window.shape[0]
        responses = self._impulse_responses(length)
        needs_imaginary = self.output == "complex" or (np.iscomplexobj(responses) and self.output != "real")
        scales = []
        for response in responses.astype(complex) * self.gain:
            parts = [response.real, response.imag] if needs_imaginary else [response.real]
            lags = np.flatnonzero(np.abs(response) > _NEGLIGIBLE * np.abs(response).max()) - (length - 1)
            reach = int(np.abs(lags).max(initial=0))
            scales.append(Taps(Taps(np.stack(parts)).within(reach)))
        return Node(WaveletBank(tuple(scales), length, self.output), window)

    def _impulse_responses(self, length: int) -> Array:
        """Returns [scale, lag], for each lag that fits into a window of this length."""
        import pywt
        from scipy import signal

        # PyWavelets steps through its table in the data's type, so float32 data meet other taps.
        impulse = signal.unit_impulse(2 * length - 1, "mid", np.float32 if self.float32 else np.float64)
        try:
            with warnings.catch_warnings(action="ignore"):
                responses, _ = pywt.cwt(impulse, self.scales, self.wavelet, precision=self.precision)
            if not np.isfinite(responses).all():
                raise ValueError("its coefficients are not finite")
        except ValueError as error:
            raise InputError(
                f"PyWavelets cannot compute it: {first_line(error).rstrip('.')}.",
                "Correct the wavelet or the scales.",
            ) from None
        return responses
