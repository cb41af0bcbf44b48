"""The inputs that a build makes up, and how much of the model they reach."""

import numpy as np
import pytest
import xgboost
from sklearn.svm import SVR

import onbeat
from tests.support import OnnxGraph, command, dense_model, noise, onnx_runtime, write_recipe

NAMED = 'rate_hz = 100\ninputs = ["a", "b", "c"]\noutputs = ["y", "z"]\n'
STEP, ZERO_POINT = 0.5, np.int8(-28)


def quantized_model():
    """Takes -50 to 77.5, and returns -32 to 31.75."""
    graph = OnnxGraph(x=(1, 3))
    x = graph.DequantizeLinear(graph.QuantizeLinear("x", STEP, ZERO_POINT), STEP, ZERO_POINT)
    hidden = graph.Relu(graph.Gemm(x, np.eye(3), np.array([-20.0, -20.0, -500.0])))
    y = graph.MatMul(hidden, np.array([[0.25], [-0.25], [1.0]]))
    return graph.model(graph.DequantizeLinear(graph.QuantizeLinear(y, 0.25, np.int8(0)), 0.25, np.int8(0)))


def test_a_quantised_input_is_covered_from_end_to_end_and_the_bundle_says_what_that_reached(tmp_path):
    recipe = write_recipe(tmp_path, quantized_model(), "")
    shown = command("build", recipe, "--out", tmp_path / "bundle")
    (tmp_path / "model.onnx").unlink()
    report = onbeat.verify(tmp_path / "bundle")
    assert report.passed

    x = np.load(tmp_path / "bundle/golden.npz")["input_0"]
    assert x.min(axis=0).tolist() == [-50] * 3 and x.max(axis=0).tolist() == [77.5] * 3
    spanned = np.ptp(onnx_runtime(quantized_model(), x[:, None])) / (255 * 0.25)
    assert f"span {100 * spanned:.0f} % of the quantised outputs' range" in " ".join(shown.split())
    assert "turn 67 % of the ReLU units" in " ".join(shown.split())  # the third can never be on


def test_a_detector_that_random_inputs_never_set_off_is_driven_over_its_range(tmp_path, build):
    graph = OnnxGraph(x=(1, 24))
    x = graph.DequantizeLinear(graph.QuantizeLinear("x", 1 / 127, np.int8(0)), 1 / 127, np.int8(0))
    y = graph.Sigmoid(graph.Gemm(x, np.resize([0.5, -0.5], (24, 1)), np.array([-8.0])))
    model = graph.model(graph.DequantizeLinear(graph.QuantizeLinear(y, 1 / 255), 1 / 255))
    x = np.load(build(write_recipe(tmp_path, model, "")).path / "golden.npz")["input_0"]
    assert np.ptp(onnx_runtime(model, x[:1000, None])) < 0.5
    assert np.ptp(onnx_runtime(model, x[:, None])) >= 0.79


def test_a_forest_behind_a_filter_is_led_to_most_of_its_leaves(tmp_path, build):
    x = noise(500, 2) * [30, 0.01] + [200, 5]
    trees = xgboost.XGBRegressor(n_estimators=4, max_depth=3, n_jobs=1).fit(
        x, np.sin(x[:, 0] / 9) + 90 * x[:, 1]
    )
    trees.save_model(tmp_path / "trees.json")
    recipe = tmp_path / "trees.toml"
    recipe.write_text(
        'rate_hz = 100\ninputs = ["a", "b"]\n[model]\npath = "trees.json"\n'
        '[[signal]]\nop = "butterworth"\nkind = "lowpass"\ncutoff_hz = 20\norder = 2\n'
    )
    bundle = build(recipe)
    assert bundle.manifest.coverage.leaves > 0.9
    assert onbeat.verify(bundle.path).passed


def test_a_kernel_machine_behind_a_filter_is_fed_near_its_points(tmp_path, build):
    x = noise(60, 2) + 50
    machine = SVR(gamma=0.5).fit(x, np.sin(x.sum(axis=1)))
    onbeat.save_plain(machine, tmp_path / "machine.npz")
    recipe = tmp_path / "machine.toml"
    recipe.write_text(
        'rate_hz = 100\ninputs = ["a", "b"]\n[model]\npath = "machine.npz"\n'
        '[[signal]]\nop = "delay"\nsamples = 1\n'
    )
    outputs = np.load(build(recipe).path / "golden.npz")["output_0"][5:]
    assert np.ptp(outputs) > 0.8 * np.ptp(machine.predict(x))


def test_each_row_of_each_embedding_is_looked_up(tmp_path, build):
    graph = OnnxGraph(x=(1, 2))
    rows = [
        graph.Gather(noise(size, 1), graph.Cast(graph.Gather("x", place, axis=1), to=7))
        for place, size in enumerate((3, 40))
    ]
    bundle = build(write_recipe(tmp_path, graph.model(graph.Add(*rows)), ""))
    x = np.load(bundle.path / "golden.npz")["input_0"]
    assert [sorted(set(column)) for column in x.T.tolist()] == [list(range(3)), list(range(40))]


@pytest.mark.parametrize(
    "steps",
    ["", '[[signal]]\nop = "formula"\nname = "c"\nexpression = "abs(c) / 2"\n'],
    ids=["an input", "a formula"],
)
def test_a_gate_is_mostly_open_on_values_from_all_over_its_range(tmp_path, build, steps):
    recipe = write_recipe(
        tmp_path, dense_model(), f'{NAMED}gate = {{ input = "c", range = [5, 60] }}\n{steps}'
    )
    golden = np.load(build(recipe).path / "golden.npz")
    is_open = golden["output_0"].any(axis=1)
    assert 0.5 < is_open.mean() < 1
    assert np.ptp(golden["input_0"][is_open, 2]) > 45


def test_most_results_stay_within_narrow_limits(tmp_path, build):
    graph = OnnxGraph(x=(1, 3))
    model = graph.model(graph.MatMul("x", 100 * noise(3, 2)))
    bundle = build(write_recipe(tmp_path, model, f"{NAMED}[limits]\ny = [-5, 5]\n"))
    golden = np.load(bundle.path / "golden.npz")
    within = np.mean(np.abs(onnx_runtime(model, golden["input_0"][:, None])[:, 0]) < 5)
    assert within > 0.5 and bundle.manifest.coverage.within_limits == pytest.approx(within, abs=0.01)


def test_a_contact_that_a_formula_computes_gives_many_strides(tmp_path, build):
    recipe = tmp_path / "strides.toml"
    recipe.write_text(
        'rate_hz = 100\ninputs = ["heel", "toe"]\n'
        '[[signal]]\nop = "formula"\nname = "force"\nexpression = "(heel + toe) / 20"\n'
        '[[signal]]\nop = "cycles"\ncontact = "force"\nthreshold = 50\npoints = 4\n'
    )
    assert build(recipe).manifest.coverage.results >= 20
