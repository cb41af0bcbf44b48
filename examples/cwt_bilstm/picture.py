"""Draws one channel's scalogram from PyWavelets, the fast one from a bundle, and their difference."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pywt

import onbeat
from onbeat.compiler.signal.steps import Cwt
from onbeat.examples.training import Array


def draw(window: Array, bundle: onbeat.Bundle, channel: int, frequencies: list[float], path: Path) -> None:
    chain = bundle.manifest.interface.chain
    assert chain
    assert chain.rate_hz
    assert isinstance(chain.transform, Cwt)
    cwt = chain.transform
    exact = cwt.gain * pywt.cwt(window[:, channel].astype(float), cwt.scales, cwt.wavelet)[0].real
    fast = bundle.load().step(window).reshape(*window.shape, -1)[:, channel].T
    error = 100 * np.linalg.norm(fast - exact) / np.linalg.norm(exact)
    shown = {
        f"PyWavelets, {chain.windowed[channel]}": exact,
        f"onbeat, tolerance {100 * cwt.tolerance:g} %": fast,
        f"difference, {error:.2f} % RMS": fast - exact,
    }
    figure, panels = plt.subplots(1, 3, sharey=True, figsize=(11, 2.9), layout="constrained")
    for panel, (title, values) in zip(panels, shown.items(), strict=True):
        times = np.arange(len(window)) / chain.rate_hz
        most = np.abs(values).max()
        figure.colorbar(panel.pcolormesh(times, frequencies, values, cmap="RdBu_r", vmin=-most, vmax=most))
        panel.set(title=title, xlabel="time, s", yscale="log")
        panel.set_yticks([0.5, 1, 2, 5], ["0.5", "1", "2", "5"])
        panel.minorticks_off()
    panels[0].set_ylabel("frequency, Hz")
    figure.savefig(path, dpi=90)
