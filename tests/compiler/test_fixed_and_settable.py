"""Inputs that are fixed at build time, and scalers that firmware sets."""

import numpy as np
import pytest
import xgboost
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import onbeat
from tests.support import (
    EXAMPLES,
    OnnxGraph,
    assert_close,
    causal_model,
    command,
    dense_model,
    noise,
    onnx_runtime,
    outputs_of,
    refusal,
    run,
    tool,
    windows,
    write_recipe,
)

WEARER = {"leg_length": 0.9, "height": 1.78, "mass": 75, "age": 31, "sex": "M"}
SETTABLE = """
inputs = ["a", "b"]
outputs = ["torque"]
stream = true
scale.inputs = { mean = [1, 2], std = [3, 4], settable = true }
scale.outputs.settable = true
"""


def test_the_forest_fixed_to_one_wearer_shrinks_and_gives_the_same_bits(build, tmp_path):
    recipe = EXAMPLES["ankle_xgboost"]
    rows = np.float32(noise(5000, 3) * [25, 8, 0.4] + [35, 0, 1.2])
    rows[::50, 1] = np.nan
    flags = [f"--fix={name}={value}" for name, value in WEARER.items()]
    command("build", recipe, "--out", tmp_path / "fixed", *flags)
    whole = build(recipe)
    fixed = onbeat.Bundle(tmp_path / "fixed")
    assert fixed.manifest.flash_bytes * 2.5 < whole.manifest.flash_bytes
    with_wearer = np.float32(np.column_stack([rows, np.tile([0.9, 1.78, 75, 31, 1], (5000, 1))]))
    assert (outputs_of(fixed, rows) == outputs_of(whole, with_wearer)).all()
    assert "XGBoost" in command("verify", fixed.path)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("window", [3, 6], ids=["reads padding", "does not"])
def test_a_fixed_channel_of_a_network(build, tmp_path, stream, window):
    model = causal_model(window, 3)
    recording = noise(20, 2)
    text = (
        'inputs = ["a", "mass", "b"]\nscale.inputs = { mean = [0, 70, 0], std = [1, 10, 1] }\nfix.mass = 82'
    )
    recipe = write_recipe(tmp_path, model, text)
    bundle = build(recipe, stream=stream)
    expected = onnx_runtime(model, windows(np.insert(recording, 1, 1.2, axis=1), window)[:, None])
    assert_close(
        outputs_of(bundle, recording if stream else windows(recording, window))[-len(expected) :], expected
    )
    assert onbeat.verify(bundle).passed
    assert any("conv 2 -> 5" in layer.operation for layer in onbeat.inspect(recipe).layers) == (window == 6)


def test_a_fixed_input_passes_the_models_own_scaler_and_a_whole_input_goes_away(build):
    graph = OnnxGraph(x=(1, 3), gain=(1, 1))
    scaled = graph.Div(graph.Sub("x", noise(3) + 90), noise(3) + 4)
    model = graph.model(graph.Mul(graph.MatMul(scaled, noise(3, 2)), "gain"))
    options = {"fix": {"x[0]": 93, "gain": 2}}
    rows = noise(9, 2) + 90
    assert onbeat.inspect(model, **options).layers[-1].operation == "dense 2 -> 2"
    expected = onnx_runtime(model, np.insert(rows, 0, 93, axis=1)[:, None], np.full((9, 1, 1), 2, np.float32))
    bundle = build(model, **options)
    assert_close(outputs_of(bundle, rows), expected)
    assert onbeat.verify(bundle).passed


@pytest.mark.parametrize(("kernel", "std", "columns"), [(RBF([1, 2, 3, 4]), False, 2), (Matern(2), True, 3)])
def test_a_kernel_machine_loses_its_fixed_columns(build, kernel, std, columns):
    x = np.float64(noise(50, 4))
    rows = noise(20, 2, seed=1)
    model = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None).fit(x, np.sin(x).sum(axis=1))
    options = {"fix": {"features[0]": 0.5, "features[2]": -1}, "std": std}
    expected = model.predict(np.insert(np.float64(rows), [0, 1], [0.5, -1], axis=1), return_std=std)
    bundle = build(model, **options)
    assert_close(outputs_of(bundle, rows), np.transpose(expected))
    assert onbeat.verify(bundle).passed
    weights = sum(layer.weights for layer in onbeat.inspect(model, **options).layers)
    triangle = 50 * 51 // 2 if std else 0  # the Cholesky factor, which the deviation needs
    assert weights == 50 * (columns + 1) + triangle


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ("heigth=1.7", "closest is 'height'"),
        ("sex=X", "cannot be fixed"),
        ("gait_cycle=3", "gate"),
        ("age=nan", "'age'"),
    ],
)
def test_a_wrong_fix_is_named(given, named):
    assert named in refusal("inspect", EXAMPLES["ankle_xgboost"], "--fix", given)


def test_a_scaler_that_is_set_restarts_the_window_and_lasts_until_a_reset(build, tmp_path):
    bundle = build(write_recipe(tmp_path, causal_model(), SETTABLE))
    recording = noise(20, 2)
    assert bundle.manifest.streaming.mode == "incremental"
    assert onbeat.verify(bundle).passed

    def check(mean, std, gain=1, offset=0):
        outputs, flags = runner.steps(recording)
        expected = onnx_runtime(causal_model(), windows(np.float32((recording - mean) / std), 6)[:, None])
        assert flags.tolist() == [onbeat.WARMING_UP] * 5 + [0] * 15
        assert_close(outputs[5:], expected * gain + offset)

    runner = bundle.load()
    check([1, 2], [3, 4])
    runner.set_input_scaling([0.5, -1], [2, 0.7])
    runner.set_output_scaling([3], [-70])
    check([0.5, -1], [2, 0.7], -70, 3)
    for mean, std in (([0, 0], [1, 0]), ([np.nan, 0], [1, 1]), ([0], [1])):
        with pytest.raises(onbeat.InputError):
            runner.set_input_scaling(mean, std)
    runner.restart()
    check([0.5, -1], [2, 0.7], -70, 3)
    runner.reset()
    check([1, 2], [3, 4])
    with pytest.raises(onbeat.InputError, match="settable"):
        build(dense_model()).load().set_input_scaling([0] * 3, [1] * 3)


def test_firmware_sets_it_from_c(build, tmp_path):
    bundle = build(write_recipe(tmp_path, causal_model(), SETTABLE), name="knee")
    (tmp_path / "main.c").write_text("""
        #include "knee.h"
        int main(void)
        {
            const float mean[] = {5, 6}, std[] = {1, 2}, bad[] = {1, 0};
            knee_state state;
            knee_reset(&state);
            if (state.input_std[1] != 4 || knee_set_input_scaling(&state, mean, bad) != KNEE_BAD_INPUT)
                return 1;
            return knee_set_input_scaling(&state, mean, std) || state.input_mean[0] != 5;
        }
    """)
    flags = "-std=c99", "-Wall", "-Wextra", "-Werror", f"-I{bundle.path}"
    run(tool("gcc"), *flags, "main.c", bundle.path / "knee.c", cwd=tmp_path)
    run(tmp_path / "a.out")


def test_a_settable_scaler_ahead_of_a_forest_works_in_float32(build, tmp_path):
    rows = np.round(noise(300, 2) * 5, 1)
    mean = np.float32([0.3, -2])
    std = np.float32([1.7, 3])
    model = xgboost.XGBRegressor(n_estimators=9).fit((rows - mean) / std, np.sin(rows).sum(1))
    model.save_model(tmp_path / "model.json")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('model.path = "model.json"\nscale.inputs.settable = true')
    runner = build(recipe).load()
    runner.set_input_scaling(mean, std)
    assert (runner.steps(rows)[0][:, 0] == model.predict((rows - mean) / std)).all()
