"""What a recipe's keys do, and how a mistake in one is named."""

import numpy as np
import pytest
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import onbeat
from tests.support import (
    OnnxGraph,
    assert_close,
    causal_model,
    dense_model,
    noise,
    onnx_runtime,
    outputs_of,
    refusal,
    windows,
    write_recipe,
)

NAMES = 'inputs = ["a", "b", "c"]\noutputs = ["hip", "knee"]\n'


def test_scaling_follows_scikit_learn(build, tmp_path):
    rows = noise(60, 3) * np.float32([1, 50, 0.01]) + np.float32([0, 900, 2])
    before = MinMaxScaler((-1, 1)).fit(np.float64(rows))
    after = StandardScaler().fit(noise(9, 2) * 30 + 4)
    text = f"""{NAMES}
        scale.inputs.min = {before.data_min_.tolist()}
        scale.inputs.max = {before.data_max_.tolist()}
        scale.inputs.range = [-1, 1]
        scale.outputs = {{ mean = {after.mean_.tolist()}, std = {after.scale_.tolist()} }}
    """
    scaled = np.float32(before.transform(np.float64(rows)))
    expected = after.inverse_transform(onnx_runtime(dense_model(), scaled[:, None]))
    assert_close(outputs_of(build(write_recipe(tmp_path, dense_model(), text)), rows), expected)


@pytest.mark.parametrize("stream", [False, True])
def test_an_offset_does_not_leak_into_a_convolutions_padding(build, tmp_path, stream):
    model = causal_model(window=3)
    recording = noise(20, 2) + 3
    recipe = write_recipe(
        tmp_path, model, 'inputs = ["a", "b"]\nscale.inputs = { mean = [3, 2], std = [1, 2] }'
    )
    actual = outputs_of(build(recipe, stream=stream), recording if stream else windows(recording, 3))
    assert_close(
        actual[-18:], onnx_runtime(model, windows(np.float32((recording - [3, 2]) / [1, 2]), 3)[:, None])
    )


def test_a_recipes_window_is_time_first_whatever_the_model_takes(build, tmp_path):
    graph = OnnxGraph(x=(1, 2, 5))
    model = graph.model(graph.Conv("x", noise(3, 2, 5)))
    cases = noise(4, 5, 2)
    bundle = build(write_recipe(tmp_path, model, 'inputs = ["a", "b"]'))
    assert_close(outputs_of(bundle, cases), onnx_runtime(model, cases.swapaxes(1, 2)[:, None]))


def test_a_window_that_the_model_takes_flattened_streams(build, tmp_path):
    recipe = write_recipe(tmp_path, dense_model(6), 'inputs = ["a", "b"]\nstream = true\n[model]\nwindow = 3')
    recording = noise(12, 2)
    expected = onnx_runtime(dense_model(6), windows(recording, 3).reshape(-1, 1, 6))
    assert_close(outputs_of(build(recipe), recording)[2:], expected)


def test_options_override_the_recipe(tmp_path):
    text = 'name = "a"\nrate_hz = 100\nstream = true\ntargets = ["x86-64"]\nmax_error = "1%"'
    recipe = write_recipe(tmp_path, causal_model(), text)
    for options, wanted in (
        ({}, ("a", 100, 2, "x86-64", 1)),
        (
            {"name": "b", "rate": 50, "stream": False, "target": "x86-64-v3", "max_error": 0.2},
            ("b", 50, 12, "x86-64-v3", 0.2),
        ),
    ):
        built = onbeat.build(recipe, out=tmp_path / "out", **options).manifest
        found = (
            built.name,
            built.rate_hz,
            built.interface.input_size,
            built.target.name,
            built.max_error.value,
        )
        assert found == wanted


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows(tmp_path, encoding):
    recipe = write_recipe(tmp_path, dense_model(), NAMES + 'units.a = "°"')
    recipe.write_bytes(recipe.read_text().replace("\n", "\r\n").encode(encoding))
    assert onbeat.inspect(recipe).interface.input_channels[0].unit == "°"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("rate = 100", "closest is 'rate_hz'"),
        ('rate_hz = "fast"', "rate_hz"),
        ("rate_hz = -1", "-1"),
        ("rate_hz = ", "not valid TOML"),
        ("format = 2", "Upgrade onbeat"),
        ('name = "2 legs"', "cannot name"),
        ('max_error = "small"', "not an error bound"),
        ('targets = ["x86-64-v5"]', "no target"),
        ('inputs = ["a", "b"]', "2 inputs are named, but the model has 3"),
        ('inputs = ["a", "b", "a"]', "'a' twice"),
        (NAMES + "scale.inputs.mean = [1, 2]", "has 2 values"),
        (NAMES + "scale.inputs.std = [1, 0, 1]", "not positive"),
        (NAMES + "scale.inputs.mean = [1, nan, 1]", "not finite"),
        (NAMES + "scale.inputs = { mean = [1, 2, 3], max = [1, 2, 3] }", "mixes"),
        (NAMES + "limits.hips = [0, 1]", "closest is 'hip'"),
        (NAMES + "limits.hip = [1, 0]", "is empty"),
        (NAMES + 'gate = { input = "phase", range = [0, 1] }', "'phase'"),
        ("[model]\nwindow = 2", "window of 2"),
    ],
)
def test_a_mistake_in_a_recipe_is_named(tmp_path, text, named):
    assert named in refusal("build", write_recipe(tmp_path, dense_model(), text), "--out", tmp_path / "out")
