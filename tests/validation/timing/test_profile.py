"""No test here depends on how fast this machine is: the budgets are a minute or a nanosecond."""

import json

import numpy as np
import pytest

import onbeat
from onbeat.compiler.bound import parse_duration
from onbeat.validation.devices.stopwatch import Stopwatch
from onbeat.validation.timing.pacing import summarize
from tests.support import causal_model, command, refusal


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return onbeat.build(causal_model(), out=tmp_path_factory.mktemp("bundle"), stream=True, rate=500)


def test_the_report_has_both_runs_with_wake_up_apart_from_compute(bundle, tmp_path):
    shown = command(
        "profile", bundle.path, "--budget", "60s", "--ticks", 50, "--json", tmp_path / "report.json"
    )
    report = json.loads((tmp_path / "report.json").read_text())
    assert "PASS" in shown
    assert "wake-up delay" in shown
    assert "(synthetic)" in shown
    assert (report["kind"], report["rate_hz"], report["paced"]["ticks"]) == ("measured", 500, 50)
    for times in (
        report["back_to_back"],
        *(report["paced"][key] for key in ("compute", "wake_up", "response")),
    ):
        assert 0 <= times["median_us"] <= times["p99_us"] <= times["p999_us"] <= times["max_us"]


def test_a_missed_deadline_fails(bundle):
    assert "20 of 20 deadlines missed" in command(
        "profile", bundle.path, "--budget", "1ns", "--ticks", 20, exits=1
    )


def test_the_budget_is_one_period_and_the_rate_200_hz_unless_stated(build, bundle):
    assert onbeat.profile(bundle, ticks=2).budget_us == 2000
    assert onbeat.profile(bundle, rate=100, ticks=2).budget_us == 10_000
    assert onbeat.profile(build(causal_model()), ticks=2).budget_us == 5000


def test_deadlines_are_absolute_so_one_long_step_makes_the_next_late():
    starts, ends = np.array([[100, 5200, 17_000, 17_100], [300, 17_000, 17_100, 17_200]]) * 1000
    run = summarize(starts, ends, period=5_000_000, budget=5e6)
    assert (run.missed_deadlines, run.missed_by_compute) == (2, 1)
    assert (run.compute.max_us, run.wake_up.max_us, run.response.max_us) == (11_800, 200, 12_000)


@pytest.mark.parametrize("nap", [0, 50_000])
def test_no_tick_starts_before_it_is_due(bundle, nap):
    runner = bundle.load()
    starts, _ = Stopwatch(runner.step_function, runner.state_pointer, np.ones((3, 2)), 1).ticks(
        20, 10**6, nap
    )
    assert (starts >= np.arange(20) * 10**6).all()


@pytest.mark.parametrize("target", ["host", "stm32f407"])
def test_layers_share_out_the_time_of_a_step(build, target):
    built = build(causal_model(window=40), target)
    report = onbeat.profile(built, budget="60s", ticks=3, layers=True)
    convolutions = [layer for layer in report.layers if "->" in layer.operation]
    assert len(convolutions) == 2
    assert sum(layer.share for layer in report.layers) == pytest.approx(1)
    if report.instructions:
        counted = sum(layer.instructions or 0 for layer in report.layers)
        assert counted == pytest.approx(report.instructions.typical, rel=0.15)
    assert "By layer" in command("profile", built.path, "--layers", "--budget", "60s", "--ticks", 3)


def test_budgets_carry_their_unit(bundle):
    assert [parse_duration(text) for text in ("5ms", "250 µs", "0.01s", "1e3us")] == [5e6, 25e4, 1e7, 1e6]
    for option, value in (
        ("--budget", "5"),
        ("--budget", "0ms"),
        ("--rate", "0"),
        ("--rate", "nan"),
        ("--ticks", "0"),
    ):
        refusal("profile", bundle.path, option, value)
