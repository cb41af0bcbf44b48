"""A comparison that rested on too little does not pass, and each report says what became of the rows."""

import numpy as np
import pytest

import onbeat
from tests.support import ROOT, OnnxGraph, causal_model, command, noise, refusal
from tests.support.signals import recipe, step, table, wandering


def weighted_sum():
    graph = OnnxGraph(x=(1, 3))
    return graph.model(graph.MatMul("x", np.array([[1.0], [2.0], [3.0]])))


def test_the_report_counts_each_kind_of_row(build, tmp_path):
    x = np.abs(noise(200, 3))
    x[50:80, 1] = np.nan  # held for 20 rows, and then stale for 10
    x[100:140, 0] = -1
    source = recipe(tmp_path, onnx=weighted_sum(), gate={"input": "a", "range": [0, 9]})
    report = onbeat.verify(build(source), table(tmp_path, x))
    assert report.passed
    assert report.rows == onbeat.RowCounts(
        total=200, results=150, held=0, warming_up=0, stale=10, gated=40, left_out=0
    )
    assert "10 stale (5 %), 40 behind a closed gate (20 %)" in report.rows.shares


@pytest.mark.parametrize("steps", [(), (step("rectify"),)], ids=["model", "chain"])
@pytest.mark.parametrize("dies_at", [3, 400])
def test_a_recording_whose_sensor_dies_early_does_not_pass(build, tmp_path, steps, dies_at):
    x = noise(1000, 3)
    x[dies_at:, 1] = np.nan
    bundle = build(recipe(tmp_path, *steps, onnx=weighted_sum()))
    shown = command("verify", bundle.path, "--data", table(tmp_path, x), exits=1)
    assert "parity is not judged" in shown
    assert f"{980 - dies_at} stale" in shown


@pytest.mark.parametrize("open_rows", [0, 20])
def test_a_gate_that_hardly_opens_does_not_pass(build, tmp_path, open_rows):
    x = noise(1000, 3)
    x[:open_rows, 0] = 100
    bundle = build(recipe(tmp_path, onnx=weighted_sum(), gate={"input": "a", "range": [50, 200]}))
    report = onbeat.verify(bundle, table(tmp_path, x))
    assert (report.matches, report.passed) == (True, False)
    assert "in which the gate opens" in report.not_judged


def test_a_hop_that_leaves_two_results_does_not_pass(build, tmp_path):
    bundle = build(recipe(tmp_path, onnx=causal_model(channels=3), hop=100))
    report = onbeat.verify(bundle, table(tmp_path, wandering(190)))
    assert not report.passed
    assert "only 2 results" in report.not_judged


def test_expected_outputs_that_are_mostly_nan_do_not_pass(build, tmp_path):
    x = noise(500, 3)
    expected = x @ np.float32([[1], [2], [3]])
    expected[150:] = np.nan
    np.savez(tmp_path / "pin.npz", input_0=x, output_0=expected)
    report = onbeat.verify(build(recipe(tmp_path, onnx=weighted_sum())), tmp_path / "pin.npz")
    assert (report.passed, report.rows.left_out) == (False, 350)


def test_two_rows_pass_a_spot_check_but_not_a_release_check(build, tmp_path):
    source = recipe(tmp_path, onnx=weighted_sum(), targets=["stm32f407"])
    data = table(tmp_path, noise(2, 3))
    assert onbeat.verify(build(source), data).passed
    report = onbeat.check(source, data=data, out=tmp_path / "checked")
    assert report.exit_code == 2
    assert "only 2 results" in report.failures[0]


@pytest.mark.parametrize(("sign", "passes"), [(1, True), (-1, False)])
def test_outputs_beside_inputs_that_are_named_by_channel_are_the_expected_ones(build, tmp_path, sign, passes):
    a, b, c = noise(3, 100)
    np.savez(tmp_path / "log.npz", a=a, b=b, c=c, output_0=sign * (a + 2 * b + 3 * c))
    report = onbeat.verify(build(recipe(tmp_path, onnx=weighted_sum())), tmp_path / "log.npz")
    assert (report.passed, report.reference) == (passes, "the outputs in log.npz")


@pytest.mark.parametrize("name", ["output_1", "Output0"])
def test_outputs_under_a_wrong_name_are_not_ignored(build, tmp_path, name):
    np.savez(tmp_path / "log.npz", input_0=noise(100, 3), **{name: noise(100, 1)})
    bundle = build(recipe(tmp_path, onnx=weighted_sum()))
    assert f"holds {name!r}" in refusal("verify", bundle.path, "--data", tmp_path / "log.npz")


def test_a_pin_with_outputs_for_only_two_rows_does_not_pass(build, tmp_path):
    x = noise(500, 3)
    expected = x[:2] @ np.float32([[1], [2], [3]])
    np.savez(tmp_path / "pin.npz", input_0=x, output_0=expected, output_rows=np.arange(2))
    report = onbeat.verify(build(recipe(tmp_path, onnx=weighted_sum())), tmp_path / "pin.npz")
    assert (report.matches, report.passed) == (True, False)


@pytest.mark.parametrize(
    ("limits", "named"), [({"y": [-1, 1]}, "results raise SATURATED"), (None, "never vary")]
)
def test_outputs_that_sit_at_a_limit_or_never_move_do_not_pass_a_release_check(tmp_path, limits, named):
    source = recipe(tmp_path, onnx=weighted_sum(), outputs=["y"], limits=limits, targets=["stm32f407"])
    report = onbeat.check(source, data=table(tmp_path, np.full((300, 3), 5.0)), out=tmp_path / "checked")
    assert report.exit_code == 2
    assert named in report.failures[0]


def test_a_float_bundle_whose_outputs_grow_under_a_fault_still_passes_the_stress():
    released = ROOT / "tests/released/0.1.0"
    assert onbeat.verify(released / "bundles/cycles_stft", released / "walk.csv", stress=True).passed
