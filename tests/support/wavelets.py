"""A CWT step, what PyWavelets computes for it, and a model that takes its result."""

import numpy as np
import pywt

from tests.support import (
    OnnxGraph,
    noise,
)
from tests.support.signals import step

MORLET = "cmor2.0-1.114"
SCALES = [1.5, 3, 7.3, 20, 41]
OUTPUTS = {
    "real": np.real,
    "magnitude": np.abs,
    "power": lambda y: np.abs(y) ** 2,
    "complex": lambda y: np.stack([y.real, y.imag], axis=-1),
}


def scalograms(cases, scales=SCALES, wavelet=MORLET, output="real", dtype=float, **options):
    y = pywt.cwt(cases.astype(dtype), scales, wavelet, axis=1, method="fft", **options)[0]
    return OUTPUTS[output](np.moveaxis(y, 0, -1)).reshape(*cases.shape[:2], -1)


def cwt(**keys):
    return step("cwt", **{"wavelet": MORLET, "scales": SCALES, "window": 41, "output": "real"} | keys)


def convolution(channels, length=41, size=3, **options):
    graph = OnnxGraph(x=(1, length, channels))
    x = graph.Div(graph.Sub("x", noise(channels, seed=1)), 2 + noise(channels, seed=2) ** 2)
    x = graph.Conv(graph.Transpose(x, perm=[0, 2, 1]), noise(8, channels, size) / 3, noise(8), **options)
    return graph.model(graph.Tanh(x))
