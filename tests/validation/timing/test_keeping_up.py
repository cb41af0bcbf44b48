"""A time passes only if the model ran, and if its steps keep up with the rate."""

import numpy as np
import pytest

import onbeat
from onbeat.validation.devices.stopwatch import Stopwatch
from tests.support import causal_model, refusal
from tests.support.signals import recipe, step, table, wandering

MILLISECOND = 10**6


def steps_take(monkeypatch, pattern, stall=0):
    """Replaces the clock with one by which the steps take these nanoseconds in turn.

    In a paced run, the loop also wakes up late by `stall` for the last tick.
    """

    def ticks(self, count, period=0, nap=0):
        starts, ends = np.zeros(count, np.int64), np.zeros(count, np.int64)
        now = 0
        for tick in range(count):
            starts[tick] = max(now, tick * period)
            if period and tick == count - 1:
                starts[tick] += stall
            now = ends[tick] = starts[tick] + pattern[tick % len(pattern)]
        return starts, ends

    monkeypatch.setattr(Stopwatch, "ticks", ticks)


@pytest.fixture
def hopping(build, tmp_path):
    """A model that runs on each tenth tick, at 100 Hz."""
    return build(recipe(tmp_path, onnx=causal_model(channels=3), hop=10, spread=False))


@pytest.mark.parametrize("budget", ["1s", "3600s"])
def test_a_model_that_outlasts_its_hop_fails_and_is_not_disturbed(hopping, monkeypatch, budget):
    steps_take(monkeypatch, [250 * MILLISECOND] + [1] * 9)
    report = onbeat.profile(hopping, budget=budget, ticks=200)
    assert (report.passed, report.disturbed) == (False, False)
    assert report.load == pytest.approx(2.5)


def test_a_model_that_outlasts_a_tick_but_not_its_hop_passes_with_a_budget_for_that(hopping, monkeypatch):
    steps_take(monkeypatch, [30 * MILLISECOND] + [1] * 9)
    assert onbeat.profile(hopping, budget="40ms", ticks=200).passed


@pytest.mark.parametrize(("milliseconds", "is_disturbed"), [(30, True), (70, False)])
def test_a_stall_is_blamed_on_the_host_only_if_the_model_has_room(
    hopping, monkeypatch, milliseconds, is_disturbed
):
    steps_take(monkeypatch, [milliseconds * MILLISECOND] + [1] * 9, stall=5000 * MILLISECOND)
    report = onbeat.profile(hopping, budget="1s", ticks=200)
    assert (report.passed, report.disturbed) == (False, is_disturbed)


@pytest.mark.parametrize("steps", [(), (step("moving_mean", window=3),)], ids=["model", "chain"])
def test_data_on_which_the_model_never_runs_are_refused(build, tmp_path, steps):
    x = wandering(50)
    x[:, 2] = np.nan
    bundle = build(recipe(tmp_path, *steps, onnx=causal_model(channels=3)), "stm32f407")
    assert "its time is not judged" in refusal("profile", bundle.path, "--data", table(tmp_path, x))


def test_a_sensor_that_dies_does_not_shorten_the_typical_tick(build, tmp_path):
    x = wandering(400)
    bundle = build(recipe(tmp_path, step("rectify"), onnx=causal_model(channels=3)), "stm32f407")
    sound = onbeat.profile(bundle, table(tmp_path, x))
    x[60:, 2] = np.nan
    dead = onbeat.profile(bundle, table(tmp_path, x))
    assert dead.instructions.typical == sound.instructions.typical
    assert any("A sensor is dead" in warning for warning in dead.warnings)
