"""For how long SATURATED outlasts its cause, and what a stale step leaves alone."""

import numpy as np
import pytest

import onbeat
from onbeat import HELD, SATURATED, STALE
from tests.support import assert_close, slow, steps_of
from tests.support.random_recipes import (
    WINDOW,
    butterworth,
    carried_through,
    leaky_model,
    state_section,
    windowed_model,
)
from tests.support.signals import recipe, step, table, wandering

ROOT = step("formula", expression="sqrt(x + 9)")


def saturated_rows(flags):
    return np.flatnonzero(flags & SATURATED).tolist()


def stateful_recipe(folder, model, *steps, **keys):
    return recipe(folder, *steps, inputs=["a", "b"], onnx=model, model=state_section(model), **keys)


@pytest.mark.parametrize(
    ("target", "runtime"),
    [("host", "c"), ("host", "onnx"), slow("stm32f407", "c"), slow("jetson-orin-nano", "c")],
)
def test_a_clipped_sample_is_flagged_exactly_while_it_is_in_the_window(build, tmp_path, target, runtime):
    x = wandering(400, 2)
    source = recipe(tmp_path, inputs=["a", "b"], stream=True, onnx=windowed_model())
    bundle = build(source, target, runtime=runtime, precision="int16", data=table(tmp_path, x, "ab"))
    x[[2, 50], 0] = 400
    flags = steps_of(bundle.manifest, bundle.library, x[:80])[1]
    assert saturated_rows(flags) == [*range(WINDOW - 1, 2 + WINDOW), *range(50, 50 + WINDOW)]


def test_a_failed_formula_is_flagged_until_its_last_result_is_replaced(build, tmp_path):
    steps = (
        ROOT,
        step("delay", samples=3),
        step("decimate", factor=2),
        step("delay", samples=1, after_model=True),
    )
    source = recipe(tmp_path, *steps, inputs=["a", "b"], hop=3, spread=True, onnx=windowed_model())
    x = wandering(200, 2)
    runner = build(source, data=table(tmp_path, x, "ab")).load()
    clean = runner.steps(x)[0]
    for row in range(61, 73, 2):  # the delay and the decimation keep the odd rows
        faulty = x.copy()
        faulty[row] = -10
        runner.reset()
        y, flags = runner.steps(faulty)
        last_changed = np.flatnonzero(y != clean)[-1]
        assert saturated_rows(flags) == list(range(row, last_changed + 1))


@pytest.mark.parametrize("kept", [0.5, slow(0.97), 1])
def test_a_fault_in_a_models_state_is_flagged_until_it_is_forgotten_or_reset(build, tmp_path, kept):
    x = wandering(5000, 2)
    source = stateful_recipe(tmp_path, leaky_model(kept), ROOT)
    runner = build(source, data=table(tmp_path, x[:50], "ab")).load()
    clean = runner.steps(x)[0]
    x[20] = -10
    runner.reset()
    y, flags = runner.steps(x)
    assert flags[20] == SATURATED
    assert_close(y[flags == 0], clean[flags == 0], 1e-6)
    assert flags[-1] == (SATURATED if kept == 1 else 0)
    runner.restart()
    assert not runner.steps(x[:10])[1].any()


def test_a_fault_in_a_step_that_leaves_the_state_alone_does_not_last(build, tmp_path):
    x = wandering(60, 2)
    source = stateful_recipe(tmp_path, leaky_model(1), ROOT, hold_limit=0)
    runner = build(source, data=table(tmp_path, x, "ab")).load()
    x[[0, 30]] = np.nan, -10
    assert not saturated_rows(runner.steps(x)[1])


@pytest.mark.parametrize(("runtime", "hop"), [("c", 1), ("onnx", 3), slow("c", 3), slow("tflite", 1)])
def test_a_stale_step_behind_signal_steps_leaves_the_models_state_alone(build, tmp_path, runtime, hop):
    model = leaky_model(1)
    steps = step("rectify"), step("delay", samples=1, after_model=True)
    x = wandering(90, 2)
    given = x.copy()
    given[30:60, 1] = np.nan
    source = stateful_recipe(tmp_path, model, *steps, hop=hop, hold_limit=0)
    bundle = build(source, runtime=runtime, data=table(tmp_path, given, "ab"))
    y, flags = bundle.load().steps(given)
    rows = np.r_[0:30:hop, 60:90:hop]
    assert (flags[30:60] & (STALE | HELD) == STALE).all()
    assert not flags[rows].any()
    assert_close(y[rows[1:]], carried_through(model, np.abs(x[rows]))[:-1])
    assert onbeat.verify(bundle).passed


@pytest.mark.parametrize("runtime", ["c", slow("onnx")])
def test_an_overflow_in_a_filter_is_flagged_until_scipy_has_forgotten_it(build, tmp_path, runtime):
    stages = butterworth("highpass", 4, 6, 100), butterworth("lowpass", 2, 3, 100, "steady")
    x = wandering(3000, 1)
    source = recipe(tmp_path, *(stage.table for stage in stages), inputs=["a"])
    runner = build(source, runtime=runtime, data=table(tmp_path, x[:50], "a")).load()
    x[10:14, 0] = 3e38, -3e38, 3e38, -3e38
    y, flags = runner.steps(x)
    expected = stages[1].run(stages[0].run(x.astype(float)))
    later = (flags == 0) & (np.arange(len(x)) >= 14)
    assert later[-200:].all()
    assert_close(y[later], expected[later])
