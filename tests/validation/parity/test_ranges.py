"""A bound in percent is of the range that the outputs have without the wild rows."""

import numpy as np
import pytest
from scipy import signal

import onbeat
from tests.support import OnnxGraph, noise, onnx_runtime, windows, write_recipe

NAMED = 'rate_hz = 100\ninputs = ["a", "b"]\noutputs = ["torque"]\n'
UNITS = '[units]\ntorque = "N·m"\n'


def linear_model(*window):
    graph = OnnxGraph(x=(1, *window, 2))
    return graph.model(graph.MatMul(graph.Flatten("x"), noise(2 * max(window, default=1), 1, seed=1)))


def table(path, x, wild_rows=()):
    x = x.copy()
    x[list(wild_rows), 0] = -9999
    np.savetxt(path, x, "%.9g", ",", header="a,b", comments="")
    return path


def test_wild_rows_among_a_few_dozen_are_named_by_line_and_leave_the_range_alone(tmp_path, build):
    x = noise(36, 2)
    data = table(tmp_path / "walk.csv", x, [3, 30])
    bundle = build(write_recipe(tmp_path, linear_model(), NAMED), data=data)
    report = onbeat.verify(bundle.path, data=data)
    ordinary = np.delete(x, [3, 30], axis=0)
    assert report.passed
    assert report.worst.range == pytest.approx(np.ptp(onnx_runtime(linear_model(), ordinary[:, None])))
    assert bundle.manifest.data_ranges[0] == (ordinary[:, 0].min(), ordinary[:, 0].max())
    for remarks in (bundle.notes, report.warnings):
        assert any("line 5 (a = -9999), line 32 (a = -9999)" in remark for remark in remarks)


def test_a_wild_sample_that_stays_in_a_window_for_a_third_of_the_rows_leaves_the_range_alone(tmp_path, build):
    x = noise(150, 2)
    data = table(tmp_path / "walk.csv", x, [70])
    report = onbeat.verify(
        build(write_recipe(tmp_path, linear_model(40), f"stream = true\n{NAMED}"), data=data).path
    )
    ordinary = np.delete(onnx_runtime(linear_model(40), windows(x, 40)[:, None]), range(31, 71))
    assert report.passed and report.worst.range == pytest.approx(np.ptp(ordinary))


def test_data_in_which_each_window_holds_a_wild_sample_do_not_pass(tmp_path, build):
    data = table(tmp_path / "walk.csv", noise(60, 2), [30])
    bundle = build(write_recipe(tmp_path, linear_model(40), f"stream = true\n{NAMED}"), data=data)
    report = onbeat.verify(bundle.path)
    assert not report.passed and any("They reach all results" in warning for warning in report.warnings)


@pytest.mark.parametrize("row", [2, 600])
def test_a_wild_sample_that_rings_in_a_filter_leaves_the_range_alone(tmp_path, build, row):
    x = noise(1200, 2)
    recipe = write_recipe(
        tmp_path,
        linear_model(),
        f'{NAMED}[[signal]]\nop = "butterworth"\nkind = "lowpass"\ncutoff_hz = 1\norder = 2\n',
    )
    report = onbeat.verify(build(recipe, data=table(tmp_path / "walk.csv", x, [row])).path)
    filtered = signal.sosfilt(signal.butter(2, 1, fs=100, output="sos"), x, axis=0)
    ordinary = np.ptp(onnx_runtime(linear_model(), np.float32(filtered)[:, None]))
    assert report.passed and 0.6 < report.worst.range / ordinary < 1.1


def test_a_quantised_build_is_calibrated_without_the_wild_rows_and_flags_them(tmp_path, build):
    x = noise(400, 2)
    data = table(tmp_path / "walk.csv", x, [100, 350])
    bundle = build(
        write_recipe(tmp_path, linear_model(), NAMED), data=data, precision="int8x8", max_error="2%"
    )
    playback = onbeat.run(bundle.path, data)
    expected = np.delete(onnx_runtime(linear_model(), x[:, None]), [100, 350])
    assert np.abs(np.delete(playback.outputs[0], [100, 350]) - expected).max() < 0.02 * np.ptp(expected)
    assert np.flatnonzero(playback.flags).tolist() == [100, 350]
    assert onbeat.verify(bundle.path, data=data).passed


def test_a_refusal_gives_the_bound_in_units_and_names_the_wild_rows(tmp_path, build):
    data = table(tmp_path / "walk.csv", noise(400, 2), [100, 350])
    recipe = write_recipe(tmp_path, linear_model(), NAMED + UNITS)
    with pytest.raises(onbeat.BoundNotMetError, match=r"(?s)which is [\d.]+ N·m for torque.*line 102"):
        build(recipe, data=data, precision="int8x8", max_error="0.1%")
