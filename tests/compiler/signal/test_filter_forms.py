"""Filters on signals with a large offset or a wild sample, against SciPy."""

import numpy as np
import pytest
from scipy import signal

from tests.support import noise, slow
from tests.support.random_recipes import Stage, butterworth, with_taps
from tests.support.signals import recipe, step, table, wandering


def side_by_side(build, tmp_path, stages, x, rate_hz, runtime="c"):
    """Runs each stage on its own copy of the one channel `x`. Returns the step's outputs, and SciPy's."""
    names = [f"y{place}" for place in range(len(stages))]
    tables = [
        stage.table | {"channels": "a", "names": [name]} for stage, name in zip(stages, names, strict=True)
    ]
    source = recipe(tmp_path, *tables, inputs=["a"], outputs=names, rate_hz=rate_hz)
    bundle = build(source, runtime=runtime, data=table(tmp_path, x[-50:], "a", rate_hz))
    y, flags = bundle.load().steps(x)
    assert not flags.any()
    return y, np.hstack([stage.run(x.astype(float)) for stage in stages])


def assert_within_default_bound(y, expected):
    rounding = 16 * np.finfo(np.float32).eps * np.abs(expected).max(axis=0)
    bounds = np.maximum(1e-4 * np.ptp(expected, axis=0), rounding)
    np.testing.assert_array_less(np.abs(y - expected).max(axis=0), bounds)


def notch(frequency_hz, quality, rate_hz):
    sos = signal.tf2sos(*signal.iirnotch(frequency_hz, quality, rate_hz))
    return Stage(step("sections", sos=sos), lambda x: signal.sosfilt(sos, x, axis=0))


@pytest.mark.parametrize("offset", [0, 1e5])
def test_slow_filters_keep_the_bound_on_any_offset_once_their_start_has_passed(build, tmp_path, offset):
    stages = [
        butterworth("lowpass", 4, 0.1, 1000),
        butterworth("lowpass", 2, 0.1, 1000, "steady"),
        butterworth("lowpass", 2, 2, 1000),
        butterworth("highpass", 4, 0.1, 1000),
        butterworth("highpass", 2, 5, 1000),
        butterworth("bandpass", 2, [0.1, 30], 1000),
        butterworth("bandstop", 4, [0.2, 200], 1000),
        notch(1, 2, 1000),
        notch(200, 100, 1000),
        with_taps(step("moving_mean", window=2000, start="zero"), np.full(2000, 1 / 2000)),
        with_taps(step("derivative", start="zero"), [1000, -1000]),
    ]
    times = np.arange(200_000)[:, None]
    x = (
        offset + np.sin(times / 3000) + np.sin(times / 150) + 0.1 * noise(len(times), 1).astype(float)
    ).astype(np.float32)
    y, expected = side_by_side(build, tmp_path, stages, x, 1000)
    assert_within_default_bound(y[100_000:], expected[100_000:])


@pytest.mark.parametrize(
    ("wild", "runtime"), [(2.0**31, "c"), slow(-1e30, "c"), slow(2.0**31, "onnx"), slow(2.0**31, "tflite")]
)
def test_a_wild_first_sample_is_forgotten_as_scipy_forgets_it(build, tmp_path, wild, runtime):
    stages = [
        butterworth("lowpass", 2, 10, 100, "steady"),
        butterworth("highpass", 3, 4, 100, "steady"),
        with_taps(step("derivative", start="steady"), [100, -100]),
        with_taps(step("moving_mean", window=7, start="steady"), np.full(7, 1 / 7)),
        with_taps(step("fir", taps=[2, 0, -2], start="steady"), [2, 0, -2]),
        with_taps(step("fir", taps=[1, -3, 0.5], start="steady"), [1, -3, 0.5]),
        with_taps(step("delay", samples=2, start="steady"), [0, 0, 1]),
    ]
    x = wandering(1200, 1) + 1000
    x[0] = wild
    y, expected = side_by_side(build, tmp_path, stages, x, 100, runtime)
    assert_within_default_bound(y, expected)
    assert_within_default_bound(y[800:], expected[800:])
    assert_within_default_bound(y[7:, 2:], expected[7:, 2:])


@pytest.mark.parametrize("offset", [0, slow(1e4)])
def test_a_long_steady_mean_keeps_the_bound_on_noise_and_forgets_its_first_sample(build, tmp_path, offset):
    stage = with_taps(step("moving_mean", window=4000, start="steady"), np.full(4000, 1 / 4000))
    x = noise(12000, 1) + np.float32(offset)
    x[0] = 2.0**31
    y, expected = side_by_side(build, tmp_path, [stage], x, 100)
    assert_within_default_bound(y, expected)
    assert_within_default_bound(y[4000:], expected[4000:])
