"""What a step returns when its input or output goes wrong."""

import numpy as np
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis.extra.numpy import arrays

import onbeat
from onbeat import BAD_INPUT, SATURATED, STALE, WARMING_UP
from tests.support import (
    EXAMPLES,
    TARGETS,
    OnnxGraph,
    assert_close,
    causal_model,
    dense_model,
    noise,
    onnx_runtime,
    windows,
    write_recipe,
)


@pytest.fixture(scope="module", params=TARGETS)
def streamed(request, tmp_path_factory):
    return onbeat.build(causal_model(), request.param, tmp_path_factory.mktemp("streamed"), stream=True)


def expected_of(recording):
    return onnx_runtime(causal_model(), windows(recording, 6)[:, None])


def test_warming_up_gives_zero_until_the_window_is_full_and_again_after_a_reset(streamed):
    runner = streamed.load()
    for recording in (noise(10, 2), noise(10, 2, seed=1)):
        outputs, flags = runner.steps(recording)
        assert flags.tolist() == [WARMING_UP] * 5 + [0] * 5
        assert not outputs[:5].any()
        assert_close(outputs[5:], expected_of(recording))
        runner.reset()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_input_takes_its_channels_last_good_value_and_leaves_the_state_clean(streamed, bad):
    given = noise(30, 2)
    held = noise(30, 2)
    given[10:13, 1] = bad
    held[10:13, 1] = held[9, 1]
    outputs, flags = streamed.load().steps(given)
    assert flags[5:].tolist() == [0] * 5 + [BAD_INPUT] * 3 + [0] * 17
    assert_close(outputs[5:], expected_of(held))


def test_stale_follows_twenty_held_steps_and_ends_with_a_good_value(streamed):
    given = noise(40, 2)
    given[10:33, 0] = np.nan
    outputs, flags = streamed.load().steps(given)
    assert flags[10:].tolist() == [BAD_INPUT] * 20 + [BAD_INPUT | STALE] * 3 + [0] * 7
    assert outputs[10:30].all()
    assert not outputs[30:33].any()
    assert outputs[33:].all()


def test_a_channel_without_a_good_value_yet_is_stale_and_fills_no_window(streamed):
    given = noise(20, 2)
    given[:8, 0] = np.nan
    outputs, flags = streamed.load().steps(given)
    assert flags.tolist() == [WARMING_UP | BAD_INPUT | STALE] * 8 + [WARMING_UP] * 5 + [0] * 7
    assert not outputs[:13].any()
    assert_close(outputs[13:], expected_of(given[8:]))


def test_two_states_do_not_touch(streamed):
    left = streamed.load()
    right = streamed.load()
    a = noise(20, 2)
    b = noise(20, 2, seed=1)
    results = np.array([(left.step(x), right.step(y)) for x, y in zip(a, b, strict=True)])
    assert_close(results[5:, 0], expected_of(a))
    assert_close(results[5:, 1], expected_of(b))


@settings(max_examples=60)
@given(arrays(np.float32, (12, 2)))
def test_the_output_is_finite_whatever_comes_in(streamed, recording):
    outputs, flags = streamed.load().steps(recording)
    assert np.isfinite(outputs).all()
    assert ((flags & BAD_INPUT != 0) == ~np.isfinite(recording).all(axis=1)).all()


def test_a_bad_sample_inside_a_whole_window_takes_the_one_before(build):
    given = noise(6, 2)
    held = noise(6, 2)
    given[3, 0] = np.nan
    held[3, 0] = held[2, 0]
    runner = build(causal_model()).load()
    assert_close(runner.step(given), expected_of(held))
    assert runner.flags == BAD_INPUT


def test_the_recipe_sets_the_hold_limit(build, tmp_path):
    given = noise(6, 3)
    given[1:5, 2] = np.nan
    _, flags = build(write_recipe(tmp_path, dense_model(), "hold_limit = 2")).load().steps(given)
    assert flags.tolist() == [0, BAD_INPUT, BAD_INPUT, BAD_INPUT | STALE, BAD_INPUT | STALE, 0]


def test_a_forest_takes_nan_as_missing_and_never_goes_stale_but_holds_an_infinity(build):
    path = EXAMPLES["ankle_xgboost"].with_suffix(".ubj")
    booster = xgboost.Booster(model_file=path)
    runner = build(path).load()
    rows = np.tile(np.float32([0.4, np.nan, 1.2, 0.9, 1.7, 70, 30, 1]), (30, 1))
    outputs, flags = runner.steps(rows)
    assert (flags == BAD_INPUT).all()
    assert (outputs[:, 0] == booster.predict(xgboost.DMatrix(rows))).all()
    rows[0, 0] = np.inf
    assert runner.step(rows[0]) == outputs[0]
    assert runner.flags == BAD_INPUT


def test_limits_clamp_in_the_users_units_and_say_so(build, tmp_path):
    text = 'outputs = ["hip", "knee"]\nlimits.knee = [-4, 12]\nscale.outputs = {mean = [0, 5], std = [2, 10]}'
    rows = noise(100, 3)
    outputs, flags = build(write_recipe(tmp_path, dense_model(), text)).load().steps(rows)
    free = onnx_runtime(dense_model(), rows[:, None]) * [2, 10] + [0, 5]
    outside = (free[:, 1] < -4) | (free[:, 1] > 12)
    assert 0 < outside.sum() < 100
    assert (flags == outside * SATURATED).all()
    assert_close(outputs, free.clip([-np.inf, -4], [np.inf, 12]))


@pytest.mark.parametrize("target", TARGETS)
def test_an_overflow_is_clamped_and_a_nan_is_not_hidden_by_relu(build, target):
    graph = OnnxGraph(x=(1,))
    runner = build(graph.model(graph.Exp("x"), graph.Relu(graph.Sqrt("x"))), target).load()
    assert runner.step([100]).tolist() == [np.finfo(np.float32).max, 10]
    assert runner.flags == SATURATED
    assert runner.step([-1])[1] == 0
    assert runner.flags == SATURATED
    assert runner.step([0]).tolist() == [1, 0]
    assert runner.flags == 0


def test_the_gate_zeroes_the_output_outside_its_range_and_raises_no_flag(build, tmp_path):
    text = """
        inputs = ["phase", "b", "c"]
        outputs = ["hip", "knee"]
        limits.hip = [50, 60]
        gate = { input = "phase", range = [0, 0.7] }
    """
    rows = noise(5, 3)
    rows[:, 0] = -1e-9, 0, 0.3, 0.7, np.nextafter(np.float32(0.7), np.float32(1))
    outputs, flags = build(write_recipe(tmp_path, dense_model(), text)).load().steps(rows)
    assert flags.tolist() == [0, SATURATED, SATURATED, SATURATED, 0]
    assert not outputs[[0, 4]].any()
    assert_close(outputs[1:4, 1], onnx_runtime(dense_model(), rows[1:4, None])[:, 1])
