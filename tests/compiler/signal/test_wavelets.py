"""The CWT, STFT and DWT, against PyWavelets and SciPy called here."""

import numpy as np
import pytest
import pywt
from scipy import signal

import onbeat
from onbeat.examples.training import read_table
from onbeat.validation.devices.stopwatch import Stopwatch
from tests.support import (
    TARGETS,
    assert_close,
    command,
    onnx_runtime,
    outputs_of,
    slow,
    windows,
)
from tests.support.signals import recipe, step, table, wandering
from tests.support.wavelets import MORLET, OUTPUTS, convolution, cwt, scalograms

IMU = "foot_acc_x foot_acc_y foot_acc_z foot_gyro_x foot_gyro_y foot_gyro_z".split()


def relative(actual, expected, axis=None):
    return np.sqrt(np.sum((actual - expected) ** 2, axis) / np.sum(expected**2, axis))


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("target", [*TARGETS, "stm32h743", "jetson-orin-nano"])
def test_whole_and_sliding_banks_equal_pywavelets_edges_included(build, tmp_path, target, output):
    sizes = {"real": (19, 6, 100), "magnitude": (3, 17, 303), "power": (1, 1, 41), "complex": (8, 16, 70)}
    channels, count, length = sizes[output]  # the longer scales go by FFT
    x = wandering(length + 21, channels)
    scales = np.geomspace(1.5, 40, count)
    cases = windows(x, length)[::20]
    expected = scalograms(cases, scales, output=output)
    steps = cwt(scales=scales, output=output, window=length)
    source = recipe(tmp_path, steps, inputs=[f"c{i}" for i in range(channels)])
    data = tmp_path / "cases.npz"
    np.savez(data, input_0=cases[:1])
    whole, sliding = (build(source, target, stream=stream, data=data) for stream in (False, True))
    assert_close(outputs_of(whole, cases), expected, 1e-5)
    assert_close(outputs_of(sliding, x)[length - 1 :: 20], expected, 1e-5)
    assert onbeat.verify(sliding).passed
    assert "PyWavelets" in onbeat.verify(whole).reference


@pytest.mark.parametrize(
    ("wavelet", "options"),
    [
        ("mexh", {"output": "magnitude"}),
        ("morl", {"output": "complex", "precision": 8}),
        ("cgau3", {"output": "power"}),
        ("fbsp2-1.0-0.5", {"output": "magnitude"}),
        ("gaus2", {"dtype": np.float32}),
        ("shan1.5-1.0", {"dtype": np.float32, "precision": 10}),
    ],
)
def test_each_family_of_wavelets_has_the_taps_that_training_met(build, tmp_path, wavelet, options):
    keys = {key: value for key, value in options.items() if key != "dtype"} | {"float32": "dtype" in options}
    bundle = build(recipe(tmp_path, cwt(wavelet=wavelet, **keys)), data=table(tmp_path, wandering(45)))
    x = wandering(50)
    assert_close(bundle.load().run(x).outputs, scalograms(windows(x, 41), wavelet=wavelet, **options), 1e-5)
    assert onbeat.verify(bundle).passed


def test_the_morlet_by_its_frequency_is_the_papers_formula(build, tmp_path):
    morlet = cwt(wavelet="morlet", omega0=7, scales=None, frequencies_hz=[5], window=201, output="magnitude")
    y = build(recipe(tmp_path, morlet, inputs=["a"])).load().step(signal.unit_impulse(201, "mid"))
    scale = pywt.frequency2scale(MORLET, 0.05)
    times = (np.arange(201) - 100.5) / scale
    assert relative(y, np.pi**-0.25 * np.exp(-(times**2) / 2) / np.sqrt(scale)) < 0.05


def test_a_sliding_bank_does_not_drift_over_ten_million_steps(build, tmp_path):
    source = recipe(tmp_path, cwt(window=24, scales=[3, 9]), inputs=["a"], stream=True)
    runner = build(source).load()
    x = wandering(100_000, 1) + 100
    stopwatch = Stopwatch(runner.step_function, runner.state_pointer, x, 48)
    for _ in range(100):
        stopwatch.mean()
    assert_close(runner.step(x[0]), scalograms(np.append(x[-23:], x[:1], 0)[None], [3, 9]), 2e-6)


@pytest.mark.parametrize(
    ("output", "options", "runtime"),
    [
        ("real", {"pads": [1, 1]}, "c"),
        ("real", {"pads": [1, 1]}, "onnx"),
        ("complex", {"pads": [4, 0], "dilations": [2]}, "c"),
        ("real", {"strides": [2]}, "c"),
        ("real", {"size": 1}, "c"),
    ],
)
def test_signed_coefficients_are_fused_into_the_first_convolution(build, tmp_path, output, options, runtime):
    x = wandering(200, 8)
    model = convolution(80 if output == "complex" else 40, **options)
    source = recipe(tmp_path, cwt(output=output), inputs=list("abcdefgh"), stream=True, onnx=model)
    expected = onnx_runtime(model, scalograms(windows(x, 41), output=output).astype(np.float32)[:, None])
    bundle = build(source, runtime=runtime)
    assert_close(bundle.load().run(x).outputs, expected, 2e-5)
    assert onbeat.verify(bundle).passed
    assert not any("wavelet bank" in layer.operation for layer in onbeat.inspect(source).layers)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("spike", [1e12, 3e38])
def test_a_spike_is_flagged_for_as_long_as_it_leaves_a_trace(build, tmp_path, fused, spike):
    x = wandering(200, 8)
    model = convolution(40, pads=[1, 1]) if fused else None
    runner = build(recipe(tmp_path, cwt(), inputs=list("abcdefgh"), stream=True, onnx=model)).load()
    clean = runner.steps(x)[0]
    x[60:63] = spike
    runner.reset()
    y, flags = runner.steps(x)
    assert np.isfinite(y).all()
    assert (flags[103:143] == onbeat.SATURATED).all()
    assert not flags[144:].any()
    assert_close(y[144:], clean[144:], 1e-6)


@pytest.mark.parametrize(("output", "target"), [("magnitude", "host"), slow("real", "jetson-orin-nano")])
def test_the_fast_cwt_keeps_its_tolerance_on_a_later_recording(build, tmp_path, shared, output, target):
    scales = [2, 8, 22, 60, 150]
    name = "insole_imu_moments_walk.csv"
    source = recipe(tmp_path, cwt(window=200, scales=scales, output=output, tolerance=0.01), inputs=IMU)
    bundle = build(source, target, data=shared / "data" / name)
    later = read_table(shared / "data/test" / name)
    cases = windows(np.column_stack([later[column] for column in IMU]).astype(np.float32), 200)[::90]
    y = outputs_of(bundle, cases).reshape(-1, len(IMU), len(scales))
    expected = scalograms(cases, scales, output=output).reshape(y.shape)
    assert 1e-4 < relative(y, expected, (0, 1)).max() < 0.01
    assert relative(y, expected, (0, 2)).max() < 0.01
    report = bundle.manifest.cwt
    assert {scale.form for scale in report.scales} >= {"cut", "projected"}
    assert report.multiplies < report.exact_multiplies
    stated = np.array([scale.error for scale in report.scales])
    # A stated error leaves out the rounding of float32, so it is 0 for an exact scale. That rounding measures
    # up to 1.05e-6 here, at the scale 8 on the Jetson, and about 1e-7 at the other scales.
    rounding = 2e-6
    assert (relative(y, expected, (0, 1)) < 1.3 * stated + rounding).all()
    assert stated.max() <= 0.01
    assert onbeat.verify(bundle).passed
    assert not onbeat.verify(bundle, max_error="0.001%").passed


@pytest.mark.parametrize("runtime", ["c", "onnx", "tflite"])
def test_the_fast_cwt_is_tightened_until_the_models_output_keeps_its_bound(build, tmp_path, runtime):
    data = table(tmp_path, wandering(500))
    model = convolution(15, pads=[1, 1])
    steps = cwt(output="magnitude", tolerance=0.05), step("formula", expression="log(1 + x)")
    source = recipe(tmp_path, *steps, onnx=model, hop=30)
    loose, tight = (build(source, data=data, runtime=runtime, max_error=bound) for bound in (None, "0.1%"))
    assert loose.manifest.cwt.multiplies < tight.manifest.cwt.multiplies
    cost = max(loose.manifest.cwt.outputs, key=lambda cost: cost.max_error)
    assert 0.001 < cost.max_error / cost.range < 0.05
    assert onbeat.verify(loose, data).passed
    assert onbeat.verify(tight, data).passed


def test_a_streamed_cwt_with_a_tolerance_slides_exactly_and_says_so(tmp_path):
    shown = command("build", recipe(tmp_path, cwt(tolerance=0.01), stream=True), "--out", tmp_path / "out")
    assert "sliding, exact" in shown
    assert onbeat.verify(tmp_path / "out").bound.startswith("0.01 %")


def test_large_outputs_are_compared_on_some_rows_and_taken_at_each_nth(build, tmp_path):
    x = wandering(700)
    bundle = build(recipe(tmp_path, cwt(window=500), stream=True), data=table(tmp_path, x))
    report = onbeat.verify(bundle)
    assert report.passed
    assert report.rows_compared == 133
    assert "only some" in report.warnings[0]
    y, rows, _ = bundle.load().run(x, every=100)
    assert rows.tolist() == [499, 599, 699]
    assert_close(y, scalograms(windows(x, 500)[::100]))


@pytest.mark.parametrize(
    "keys",
    [
        {"segment": 16},
        {"segment": 9, "overlap": 2, "output": "complex", "taper": "hamming"},
        {"segment": 20, "overlap": 15, "output": "power", "padded": False, "stream": True},
    ],
    ids=str,
)
def test_the_stft_equals_scipy(build, tmp_path, keys):
    x = wandering(70)
    keys = dict(keys)
    padded = keys.get("padded", True)
    stream = keys.pop("stream", False)
    bundle = build(recipe(tmp_path, step("stft", window=50, **keys), stream=stream))
    options = {
        "nperseg": keys["segment"],
        "noverlap": keys.get("overlap"),
        "window": keys.get("taper", "hann"),
    }
    y = signal.stft(
        windows(x, 50).swapaxes(1, 2), boundary="zeros" if padded else None, padded=padded, **options
    )
    assert_close(
        bundle.load().run(x).outputs, OUTPUTS[keys.get("output", "magnitude")](np.moveaxis(y[2], 3, 1))
    )
    assert onbeat.verify(bundle).passed


@pytest.mark.parametrize(
    ("wavelet", "mode", "length"),
    [
        ("db4", "symmetric", 303),
        ("haar", "zero", 33),
        ("bior2.2", "periodization", 51),
        ("sym5", "smooth", 64),
    ],
)
def test_the_dwt_equals_pywavelets(build, tmp_path, wavelet, mode, length):
    x = wandering(length + 5)
    source = recipe(tmp_path, step("dwt", wavelet=wavelet, mode=mode, window=length), stream=mode == "zero")
    expected = np.concatenate(pywt.wavedec(windows(x, length).astype(float), wavelet, mode, axis=1), axis=1)
    bundle = build(source)
    assert_close(bundle.load().run(x).outputs, expected, 1e-5)
    assert onbeat.verify(bundle).passed
