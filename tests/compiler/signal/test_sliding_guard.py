"""The sliding CWT behind a decimation, and its guard against spikes, against PyWavelets."""

import numpy as np
import pytest

import onbeat
from onbeat import HELD, SATURATED
from tests.support import assert_close, slow, windows
from tests.support.signals import recipe, step, table, wandering
from tests.support.wavelets import cwt, scalograms


@pytest.mark.parametrize("runtime", ["c", slow("onnx")])
def test_a_cwt_slides_behind_a_decimation(build, tmp_path, runtime):
    x = wandering(120, 1)
    steps = step("decimate", factor=2), step("cwt", wavelet="mexh", scales=[2], window=16)
    source = recipe(tmp_path, *steps, inputs=["a"], stream=True)
    bundle = build(source, runtime=runtime, data=table(tmp_path, x, "a"))
    y, flags = bundle.load().steps(x)
    assert flags[30:].tolist() == [0, HELD] * 45
    assert_close(y[30::2], scalograms(windows(x[::2], 16), [2], "mexh").reshape(45, -1))
    assert onbeat.verify(bundle).passed


def test_the_guard_against_spikes_depends_on_no_channels_unit(build, tmp_path):
    x = wandering(200, 2)
    runner = build(
        recipe(tmp_path, cwt(), inputs=["a", "b"], stream=True), data=table(tmp_path, x, "ab")
    ).load()
    for spike in (1e2, 1e3, 1e6):
        x[60, 0] = spike
        flags_by_unit = []
        for units in ([1, 1], [1e-9, 1e-9], [1e-6, 1e6], [1e6, 1]):
            given = (x * units).astype(np.float32)
            runner.reset()
            y, flags = runner.steps(given)
            flags_by_unit.append(flags.tolist())
            # From row 101 on, the spike has left the window.
            expected = scalograms(windows(given, 41))[61:, :, :5]
            errors = np.abs(y[101:].reshape(-1, 41, 10)[..., :5] - expected).max(axis=1)
            assert (errors < 1e-4 * np.ptp(expected, axis=(0, 1)))[flags[101:] == 0].all()
        assert all(flags == flags_by_unit[0] for flags in flags_by_unit)
        assert (SATURATED in flags_by_unit[0]) == (spike > 1e2)
