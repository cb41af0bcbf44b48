"""Models written down as plain arrays. Expected values are scikit-learn's, SciPy's or the paper's."""

import json

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Lasso

import onbeat
from tests.support import TARGETS, assert_close, noise, outputs_of, refusal

X = np.float64(noise(60, 3))
Y = np.sin(X).sum(axis=1)
ARX = {
    "onbeat_model": "arx",
    "input_lags": [0, 1, 2],
    "output_lags": [1, 2],
    "linear": [0.5, 0.2, -0.1, 1.2, -0.5],
}
MACHINE = {"onbeat_model": "kernel_machine", "points": X, "kernel": "rbf", "weights": Y}


def write(folder, fields, suffix="json"):
    path = folder / f"model.{suffix}"
    if suffix == "json":
        path.write_text(json.dumps(fields, default=np.ndarray.tolist))
    elif suffix == "npz":
        np.savez(path, **fields)
    else:
        savemat(path, fields, oned_as="column", do_compression=True)
    return path


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize("solved", [False, True])
def test_a_process_in_the_fields_that_fitrgp_gives(build, tmp_path, suffix, solved):
    model = GaussianProcessRegressor(2.25 * Matern([1, 2, 3], nu=2.5), alpha=0.04, optimizer=None).fit(
        X, Y - 0.7
    )
    rows = noise(40, 3, seed=1)
    mean, std = model.predict(np.float64(rows), return_std=True)
    fields = {
        "onbeat_model": "kernel_machine",
        "inputs": np.array(["heel", "toe", "phase"]),
        "points": X,
        "kernel": "ARDMatern52",
        "length_scale": [1, 2, 3],
        "variance": 2.25,
        "mean": 0.7,
        "noise": 0.04,
        "added_variance": 0.04,
        "input_mean": [5, 0, 0],
        "input_std": [2, 1, 1],
        "check_inputs": rows[:5] * [2, 1, 1] + [5, 0, 0],
        "check_outputs": mean[:5] + 0.7,
    } | ({"weights": model.alpha_} if solved else {"targets": Y})
    bundle = build(write(tmp_path, fields, suffix), std=True)
    results = outputs_of(bundle, np.float32(rows * [2, 1, 1] + [5, 0, 0]))
    assert_close(results[:, 0], mean + 0.7)
    assert_close(results[:, 1], np.sqrt(std**2 + 0.04))
    assert [channel.name for channel in bundle.manifest.interface.input_channels] == ["heel", "toe", "phase"]
    assert onbeat.verify(bundle).passed


def test_an_ensemble_in_a_mat_file(build, tmp_path):
    kernel = {"sum": np.array([{"kind": "rbf", "columns": 1}, {"kind": "linear"}], object)}
    members = [MACHINE | {"kernel": kernel}, MACHINE | {"points": X[:1], "weights": 2.0}]
    bundle = build(write(tmp_path, {"onbeat_model": "ensemble", "members": np.array(members, object)}, "mat"))
    rows = noise(9, 3)
    first = (np.exp(-((rows[:, 1:2] - X[:, 1]) ** 2) / 2) + rows @ X.T) @ Y
    assert_close(outputs_of(bundle, rows), (first + 2 * np.exp(-np.sum((rows - X[0]) ** 2, 1) / 2)) / 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(ARX), encoding)
    assert onbeat.inspect(path).interface.window == 3


def test_arx_is_the_filter_that_scipy_computes(build, tmp_path):
    u = noise(300, 1)
    u[:2] = 0  # the feedback starts once the window is full
    bundle = build(write(tmp_path, ARX))
    outputs, flags = bundle.load().steps(u)
    assert flags[:3].tolist() == [onbeat.WARMING_UP, onbeat.WARMING_UP, 0]
    assert_close(outputs, lfilter([0.5, 0.2, -0.1], [1, -1.2, 0.5], u[:, 0]))
    assert onbeat.verify(bundle).passed
    assert onbeat.verify(build(write(tmp_path, ARX), stream=False)).passed


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "dilations", [1 + abs(noise(70)), 1 + abs(noise(70, 4))], ids=["each unit", "each entry"]
)
def test_a_wavelet_network_feeds_its_limited_output_back(build, tmp_path, target, dilations):
    centres = noise(70, 4, seed=1)
    weights = noise(70, seed=2) / 9
    u = noise(200, 2, seed=3)
    fields = {"onbeat_model": "wavelet_network", "input_lags": [[0, 3], [1]], "output_lags": 2, "bias": 0.1}
    write(tmp_path, fields | {"translations": centres, "dilations": dilations, "weights": weights})
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(
        'outputs = ["moment"]\nmodel.path = "model.json"\nscale.outputs.std = [10]\nlimits.moment = [-5, 8]'
    )
    y = np.zeros(200)
    for k in range(3, 200):
        squares = np.sum(
            (([u[k, 0], u[k - 3, 0], u[k - 1, 1], y[k - 2]] - centres) / dilations.reshape(70, -1)) ** 2, 1
        )
        y[k] = np.clip(0.1 + weights @ ((4 - squares) * np.exp(-squares / 2)), -0.5, 0.8)
    bundle = build(recipe, target)
    outputs, flags = bundle.load().steps(u)
    assert_close(outputs, y * 10)
    assert 0 < np.sum(flags == onbeat.SATURATED) < 150
    assert onbeat.verify(bundle).passed


def test_feedback_that_overflows_is_flagged_and_starts_again(build, tmp_path):
    fields = {"onbeat_model": "arx", "output_lags": 1, "linear": [1, 1e10]}
    outputs, flags = build(write(tmp_path, fields)).load().steps(np.ones((7, 1), np.float32))
    assert np.isfinite(outputs).all()
    assert flags.tolist() == [0] * 4 + [onbeat.SATURATED] * 3
    assert outputs[5] == 1


def test_a_bank_picks_the_lasso_model_of_the_nearest_phase(build, tmp_path):
    models = [Lasso(0.05).fit(X, Y * np.cos(phase / 16) + phase) for phase in range(101)]
    bank = {"coefficients": [model.coef_ for model in models], "intercepts": [m.intercept_ for m in models]}
    bundle = build(
        write(tmp_path, {"onbeat_model": "phase_bank", "phase_input": 0, "phase_range": [0, 1], **bank})
    )
    phases = [-3, 0, 0.004, 0.006, 0.37, 0.999, 7]
    chosen = [0, 0, 0, 1, 37, 100, 100]
    expected = [models[index].predict(X[i : i + 1]) for i, index in enumerate(chosen)]
    assert_close(outputs_of(bundle, np.float32(np.column_stack([phases, X[:7]]))), expected, 1e-6)
    assert onbeat.verify(bundle).passed


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        (MACHINE | {"lengthscale": 2}, "closest is 'length_scale'"),
        (MACHINE | {"kernel": "matern"}, "no kernel 'matern'"),
        (MACHINE | {"weights": Y[:-1]}, "`weights` is 59, but must be 60"),
        (MACHINE | {"length_scale": [1, 2]}, "`length_scale` is 2"),
        (MACHINE | {"length_scale": 0}, "must be positive"),
        (MACHINE | {"points": "many"}, "not an array of numbers"),
        (MACHINE | {"mean": float("nan")}, "NaN"),
        (MACHINE | {"targets": Y}, "both"),
        (MACHINE | {"format": 2}, "Upgrade onbeat"),
        (MACHINE | {"check_inputs": X[:3], "check_outputs": Y[:3]}, "from its own `check_outputs`"),
        (MACHINE | {"onbeat_model": "gp"}, "must be one of"),
        (ARX | {"output_lags": [0, 1]}, "whole numbers from 1"),
        (ARX | {"linear": [1, 2]}, "`linear` is 2"),
    ],
    ids=range(13),
)
def test_a_mistake_in_the_file_is_named(tmp_path, fields, named):
    assert named in refusal("inspect", write(tmp_path, fields))
