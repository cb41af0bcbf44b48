"""The short-time Fourier transform, as a convolution whose weights are SciPy's response to impulses."""

from typing import Annotated, assert_never

import numpy as np
from msgspec import Meta

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Window
from onbeat.compiler.signal.channels import Names
from onbeat.compiler.signal.resolved import ResolvedTransform

from .window import Output, TransformStep, spectrum_names


class StftStep(TransformStep, frozen=True, kw_only=True):
    """Gives the short-time Fourier transform of a window, as `scipy.signal.stft` does.

    The result is [frame, channel × bin]. A frame is `segment` samples long, and shares `overlap` samples with
    the next, or half of them unless stated. `taper` names SciPy's window function. `padded` adds zeros at
    both ends, as SciPy does by default. `output` has the same choices as in `cwt`.
    """

    op = "stft"

    segment: Annotated[int, Meta(gt=1, le=4096)]
    overlap: Annotated[int, Meta(ge=0)] | None = None
    taper: str = "hann"
    padded: bool = True
    output: Output = "magnitude"

    def resolve(self, label: str, length: int, rate_hz: float | None) -> "Stft":
        from scipy import signal

        overlap = self.segment // 2 if self.overlap is None else self.overlap
        if not overlap < self.segment <= length:
            raise InputError(
                f"segments of {self.segment} that overlap by {overlap} do not fit a window of {length}.",
                "Keep `overlap` under `segment`, and that within the window.",
            )
        try:
            signal.get_window(self.taper, self.segment)
        except ValueError:
            raise InputError(f"SciPy has no plain window {self.taper!r}.", "Give one such as hann.") from None
        return Stft(
            label=label,
            segment=self.segment,
            overlap=overlap,
            taper=self.taper,
            padded=self.padded,
            output=self.output,
        )


class Stft(ResolvedTransform, tag="Stft", frozen=True, kw_only=True):
    """Gives `scipy.signal.stft`, as [frame, channel × bin]."""

    segment: int
    overlap: int
    taper: str
    padded: bool
    output: Output

    def result_names(self, channels: Names) -> Names:
        return spectrum_names(channels, self.segment // 2 + 1, self.output)

    def apply(self, window: Node) -> Node:
        spectra = self._spectra_of_impulses()
        frames = self._frames(window.shape[0])
        by_channel = t.expand_dims(t.move_axis(window, 1, 0), [2])

        def convolved(weights: Array) -> Node:
            return layers.linear(by_channel, weights.reshape(self.segment, 1, -1), windows=[frames])

        match self.output:
            case "real":
                y = convolved(spectra.real)
            case "complex":
                y = convolved(np.stack([spectra.real, spectra.imag], axis=2))
            case "power" | "magnitude":
                real, imaginary = convolved(spectra.real), convolved(spectra.imag)
                y = t.add(t.multiply(real, real), t.multiply(imaginary, imaginary))
                if self.output == "magnitude":
                    y = t.unary("sqrt", y)
            case _:
                assert_never(self.output)
        return t.reshape(t.move_axis(y, 0, 1), (y.shape[1], -1))

    def _spectra_of_impulses(self) -> Array:
        """Returns [sample, bin]: what each sample of a frame adds to each bin."""
        from scipy import signal

        impulses = np.eye(self.segment)
        _, _, spectra = signal.stft(
            impulses, window=self.taper, nperseg=self.segment, noverlap=0, boundary=None, padded=False
        )
        return spectra[..., 0]

    def _frames(self, length: int) -> Window:
        stride = self.segment - self.overlap
        if not self.padded:
            return Window(self.segment, stride)
        edge = self.segment // 2
        to_fill_last_frame = -(length + 2 * edge - self.segment) % stride
        return Window(self.segment, stride, before=edge, after=edge + to_fill_last_frame)
