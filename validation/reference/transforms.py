"""The transforms of a whole window, in PyWavelets and SciPy."""

import warnings
from typing import ClassVar, Literal, assert_never

import numpy as np

from onbeat.compiler.ops import Array

from .trial import Names, Patterns, Step

Output = Literal["real", "complex", "magnitude", "power"]


class Transform(Step, frozen=True, kw_only=True):
    """A transform of the last `window` samples, or of the cycles."""

    library: ClassVar[str]

    channels: Patterns = "*"
    window: int | None = None

    def apply(self, windows: Array, names: Names, rate_hz: float | None) -> tuple[Names, Array]:
        """Transforms each of [window, time, channel] on its own, and names the columns of the result."""
        raise NotImplementedError


class Cwt(Transform, frozen=True, kw_only=True):
    op = "cwt"
    library = "PyWavelets"

    wavelet: str
    omega0: float | None = None
    scales: tuple[float, ...] | None = None
    frequencies_hz: tuple[float, ...] | None = None
    output: Output = "real"
    precision: int = 12
    float32: bool = False
    tolerance: float = 0.0

    def apply(self, windows: Array, names: Names, rate_hz: float | None) -> tuple[Names, Array]:
        import pywt

        wavelet, gain = self.wavelet, 1.0
        if self.omega0:
            # cmorB-C is (πB)^(-1/2) e^(-t²/B) e^(2πiCt), and the recipe's morlet π^(-1/4) e^(-t²/2) e^(iω₀t).
            wavelet = f"cmor2.0-{self.omega0 / 2 / np.pi:.9f}"
            gain = np.sqrt(2 * np.pi) / np.pi**0.25
        scales = self.scales or pywt.frequency2scale(wavelet, np.array(self.frequencies_hz) / rate_hz)
        results = []
        with warnings.catch_warnings(action="ignore"):
            # Its FFTs are far longer than a window, so all windows at once would fill memory.
            for x in windows.swapaxes(1, 2).astype(np.float32 if self.float32 else np.float64):
                coefficients, _ = pywt.cwt(x, scales, wavelet, method="fft", precision=self.precision)
                results.append(coefficients)
        return _as_columns(np.transpose(results, (0, 3, 2, 1)) * gain, names, self.output)


class Stft(Transform, frozen=True, kw_only=True):
    op = "stft"
    library = "SciPy"

    segment: int
    overlap: int | None = None
    taper: str = "hann"
    padded: bool = True
    output: Output = "magnitude"

    def apply(self, windows: Array, names: Names, rate_hz: float | None) -> tuple[Names, Array]:
        from scipy import signal

        _, _, spectra = signal.stft(
            windows.swapaxes(1, 2),
            window=self.taper,
            nperseg=self.segment,
            noverlap=self.overlap,
            boundary="zeros" if self.padded else None,
            padded=self.padded,
        )
        return _as_columns(spectra.transpose(0, 3, 1, 2), names, self.output)


class Dwt(Transform, frozen=True, kw_only=True):
    op = "dwt"
    library = "PyWavelets"

    wavelet: str
    level: int | None = None
    mode: str = "symmetric"

    def apply(self, windows: Array, names: Names, rate_hz: float | None) -> tuple[Names, Array]:
        import pywt

        levels = pywt.wavedec(windows, self.wavelet, self.mode, self.level, axis=1)
        return names, np.concatenate(levels, axis=1)


def _as_columns(coefficients: Array, names: Names, output: Output) -> tuple[Names, Array]:
    """Turns [window, time, channel, scale or bin] into the named real columns that `output` asks for."""
    endings = [""]
    match output:
        case "real":
            y = coefficients.real
        case "complex":
            y = np.stack([coefficients.real, coefficients.imag], axis=-1)
            endings = ["_re", "_im"]
        case "magnitude":
            y = np.abs(coefficients)
        case "power":
            y = np.abs(coefficients) ** 2
        case _:
            assert_never(output)
    columns: list[str] = []
    for name in names:
        for index in range(coefficients.shape[-1]):
            columns += [f"{name}_{index}{ending}" for ending in endings]
    return tuple(columns), y.reshape(*y.shape[:2], -1)
