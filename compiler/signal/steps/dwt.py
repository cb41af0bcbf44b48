"""The discrete wavelet transform. Its weights are PyWavelets' own response to impulses."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Window
from onbeat.compiler.signal.channels import Names
from onbeat.compiler.signal.resolved import ResolvedTransform

from .window import TransformStep


class DwtStep(TransformStep, frozen=True, kw_only=True):
    """Gives the discrete wavelet transform of a window, as `pywt.wavedec` does.

    Its arrays are joined along time. `wavelet`, `level` and `mode` are the arguments of those names in
    PyWavelets. Unless stated, `level` is the highest that the window allows.
    """

    op = "dwt"

    wavelet: str
    level: Annotated[int, Meta(gt=0, le=16)] | None = None
    mode: str = "symmetric"

    def resolve(self, label: str, length: int, rate_hz: float | None) -> "Dwt":
        import pywt

        _check_known("wavelet", self.wavelet, pywt.wavelist(kind="discrete"), example="db4")
        _check_known("mode", self.mode, pywt.Modes.modes, example="symmetric")
        most = pywt.dwt_max_level(length, self.wavelet)
        level = self.level or most
        if not 1 <= level <= most:
            raise InputError(
                f"a window of {length} samples allows {most} levels of {self.wavelet}.",
                "Give a lower `level`, a shorter wavelet or a longer window.",
            )
        return Dwt(label=label, wavelet=self.wavelet, level=level, mode=self.mode)


def _check_known(key: str, given: str, known: list[str], example: str) -> None:
    if given not in known:
        raise InputError(
            f"PyWavelets has no discrete {key} {given!r}{closest(given, known)}.",
            f"Give one such as {example}.",
        )


class Dwt(ResolvedTransform, tag="Dwt", frozen=True, kw_only=True):
    """Gives `pywt.wavedec`, with its arrays joined along time."""

    wavelet: str
    level: int
    mode: str

    def result_names(self, channels: Names) -> Names:
        return channels

    def apply(self, window: Node) -> Node:
        import pywt

        tap_count = pywt.Wavelet(self.wavelet).dec_len
        approximation = window
        details: list[Node] = []
        for _ in range(self.level):
            low_pass, high_pass = pywt.dwt(np.eye(approximation.shape[0]), self.wavelet, self.mode, axis=0)
            details.insert(0, _halved(approximation, high_pass, tap_count))
            approximation = _halved(approximation, low_pass, tap_count)
        return t.concat([approximation, *details], 0)


def _halved(x: Node, matrix: Array, tap_count: int) -> Node:
    """Returns `matrix @ x`. Its inner rows are one filter with a stride of 2; the mode decides the others."""
    first_inner = tap_count // 2
    end_of_inner = len(matrix) - tap_count // 2 - 1
    if end_of_inner <= first_inner:
        return _product(matrix, x)
    channels = x.shape[1]
    read = np.flatnonzero(matrix[first_inner])
    start, stop = read[0], read[-1] + 1
    weights = np.tile(matrix[first_inner, start:stop, None, None], channels)
    samples = t.take(x, 0, range(start, stop + 2 * (end_of_inner - first_inner - 1)))
    inner = layers.linear(samples, weights, windows=[Window(len(weights), stride=2)], groups=channels)
    return t.concat([_product(matrix[:first_inner], x), inner, _product(matrix[end_of_inner:], x)], 0)


def _product(matrix: Array, x: Node) -> Node:
    """Returns `matrix @ x`, without the columns of the matrix that are all zero."""
    read = np.flatnonzero(matrix.any(axis=0))
    return layers.matmul(matrix[:, read], t.take(x, 0, read))
