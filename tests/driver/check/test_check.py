"""The release gate: what it passes, and its exit code and cause for each way to fail."""

import json
import shutil
import subprocess
import sys

import pytest
from msgspec import structs

import onbeat
from onbeat.compiler.recipe import Demands
from onbeat.driver.check.verdicts import on_latency
from onbeat.validation.timing import pacing
from tests.support import RECIPES, command, refusal
from tests.support.files import first_rows
from tests.support.projects import (
    ROOMY,
    change_a_weight_in,
    project,
    replace_file,
    walk,
    with_a_changed_weight,
)


@pytest.fixture(autouse=True)
def in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def failing(*arguments, exits=1):
    return " ".join(command("check", *arguments, exits=exits).split())


def test_one_run_builds_verifies_and_times_each_target_and_the_next_builds_nothing(tmp_path):
    targets = ["host", "stm32f407", "jetson-orin-nano"]
    recipe = project(tmp_path, ROOMY, targets)
    first = onbeat.check(recipe)
    assert first.passed
    assert [result.target for result in first.results] == targets
    assert [result.latency.kind for result in first.results] == ["measured", "estimated", "estimated"]
    for result in first.results:
        assert result.parity.reference.startswith("ONNX Runtime")
        assert result.parity.rows_compared == 400
    written = (tmp_path / "build/check/knee/stm32f407/knee.c").stat().st_mtime_ns
    assert "3 came from the cache" in command("check", recipe)
    assert (tmp_path / "build/check/knee/stm32f407/knee.c").stat().st_mtime_ns == written

    for change in (lambda: walk(tmp_path, rows=300), lambda: project(tmp_path, "hold_limit = 3", targets)):
        change()
        (result,) = onbeat.check(recipe, target="stm32f407").results
        assert result.passed
        assert not result.cached


def test_a_changed_weight_fails_against_stored_outputs_and_names_its_layer(tmp_path):
    recipe = project(tmp_path)
    shutil.copy(onbeat.build(recipe).path / "golden.npz", "released.npz")
    command("check", recipe, "--data", "released.npz")
    (tmp_path / "model.onnx").write_bytes(with_a_changed_weight().SerializeToString())
    shown = failing(recipe, "--data", "released.npz")
    assert "The first layer that diverges is 'second'" in shown
    assert "have changed since" in shown


def test_a_changed_weight_in_a_bundles_library_fails_and_names_its_layer(tmp_path):
    bundle = onbeat.build(project(tmp_path))
    command("check", bundle.path)
    replace_file(bundle.path, "libknee.a", change_a_weight_in(bundle.library))
    assert "The first layer that diverges is 'second" in failing(bundle.path)


def test_swapped_columns_fail_the_accuracy_and_are_named(tmp_path):
    recipe = project(tmp_path, "check.max_rmse = 0.15\ncheck.min_r2 = 0.9")
    command("check", recipe)
    walk(tmp_path, ["force", "speed", "angle"])
    shown = failing(recipe)
    assert "misses `max_rmse`" in shown
    assert "'angle' and 'force' seem to be swapped" in shown


def test_swapped_columns_show_against_the_scaler_without_any_limit(shared, tmp_path):
    text = first_rows(shared / "data/test/emg_angles_moments.csv", 700, tmp_path).read_text()
    swapped = (
        text.replace("ankle_velocity", "?")
        .replace("emg_med_gas", "ankle_velocity")
        .replace("?", "emg_med_gas")
    )
    (tmp_path / "walk.csv").write_text(swapped)
    shown = failing(RECIPES["ankle_svr"], "--data", "walk.csv", "--target", "jetson-orin-nano")
    assert "inputs: FAIL The columns 'ankle_velocity' and 'emg_med_gas' seem to be swapped" in shown


def test_inputs_listed_in_another_order_than_the_stored_datas_are_refused(tmp_path):
    recipe = shutil.copytree(RECIPES["ankle_ffnn"].parent, tmp_path / "copy") / "ankle_ffnn.toml"
    recipe.write_text(
        recipe.read_text().replace('"emg_med_gas", "emg_lat_gas"', '"emg_lat_gas", "emg_med_gas"')
    )
    assert "'emg_lat_gas' and 'emg_med_gas' are swapped" in failing(recipe, "--target", "host", exits=2)


@pytest.mark.parametrize("target", ["host", "stm32f407"])
def test_a_budget_that_is_too_tight_fails_and_says_where_the_time_goes(tmp_path, target):
    shown = failing(project(tmp_path, 'check.budget = "1ns"\ncheck.ticks = 5', [target]))
    assert "latency: FAIL" in shown
    assert "a budget of 0.001 µs" in shown
    assert "Most time goes to" in shown


def test_a_model_that_is_too_large_fails_on_that_target_alone(tmp_path):
    board = onbeat.profiles.__path__[0] + "/stm32f407.toml"
    with open(board) as file:
        (tmp_path / "tiny.toml").write_text(file.read().replace("flash_bytes =", "flash_bytes = 999 #"))
    limits = 'check.targets.stm32l4r5 = { max_flash = "1 kB", max_ram = 100 }'
    report = onbeat.check(project(tmp_path, limits, ["tiny.toml", "stm32l4r5", "stm32f407"]))
    assert report.exit_code == 1
    assert [result.passed for result in report.results] == [False, False, True]
    named = "does not fit the flash of tiny", "over the `max_flash` of 1,000 B", "over the `max_ram` of 100 B"
    assert all(part in failure for part, failure in zip(named, report.failures, strict=True))


@pytest.mark.parametrize("name", ["libknee.a", "manifest.json"])
def test_a_tampered_bundle_is_named_and_not_quietly_built_again(tmp_path, name):
    recipe = project(tmp_path)
    command("check", recipe)
    with open(tmp_path / "build/check/knee/stm32f407" / name, "ab") as file:
        file.write(b" ")
    assert f"{name} has changed since the build" in failing(recipe, exits=2)
    command("check", recipe, "--no-cache")


def test_growth_against_the_baseline_fails_but_a_slower_host_does_not(tmp_path):
    recipe = project(tmp_path, ROOMY, ["host", "stm32f407"])
    command("check", recipe, "--json", "last.json")
    last = json.loads((tmp_path / "last.json").read_text())
    last["results"][0]["latency"]["worst_us"] = last["results"][0]["latency"]["back_to_back_mean_us"] = 1e-6
    (tmp_path / "last.json").write_text(json.dumps(last))
    command("check", recipe, "--baseline", "last.json")
    assert "own inputs" in refusal("check", recipe, "--baseline", "last.json", "--json", "last.json")

    project(
        tmp_path,
        ROOMY + 'signal = [{ op = "fir", taps = [0.9, 0.1] }, { op = "delay", samples = 50 }]',
        ["host", "stm32f407"],
    )
    shown = failing(recipe, "--baseline", "last.json", "--target", "stm32f407")
    for figure in ("Flash in bytes", "RAM in bytes", "instructions in a typical tick", "against the truth"):
        assert f"{figure} grew from" in shown
    command("check", recipe, "--baseline", "last.json", "--target", "stm32f407", "--allow-growth", "9000%")
    project(tmp_path, 'precision = "f16"')
    assert "The largest error of torque grew" in failing(recipe, "--baseline", "last.json")


def test_a_baseline_of_something_else_is_refused(tmp_path):
    recipe = project(tmp_path)
    empty = {"onbeat_version": "", "passed": True, "exit_code": 0, "baseline": None}
    for content, named in (
        ("[]", "cannot be read"),
        ('{"format": 99}', "newer"),
        (json.dumps(empty | {"format": 1, "results": []}), "no result for knee"),
    ):
        (tmp_path / "last.json").write_text(content)
        assert named in refusal("check", recipe, "--baseline", "last.json")


def test_an_estimate_cannot_pass_where_a_measurement_is_demanded(tmp_path, board):
    recipe = project(tmp_path, ROOMY + "check.measured = true", ["stm32f407", "x86-64"])
    estimated, measured = onbeat.check(recipe, on={"x86-64": board.place}).results
    assert measured.passed
    assert "127.0.0.1" in measured.parity.ran_on
    (verdict,) = (verdict for verdict in estimated.verdicts if "demands a measured time" in verdict.message)
    assert verdict.exit_code == 1


def test_a_run_that_the_host_disturbed_says_so(build, tmp_path, monkeypatch):
    """Each paced run gets one tick that wakes 100 s late."""
    from onbeat.validation.devices.stopwatch import Stopwatch

    def late(self, count, period=0, nap=0, ticks=Stopwatch.ticks):
        starts, ends = ticks(self, count, period, nap)
        if period:
            starts[-1] += 10**11
            ends[-1] += 10**11
        return starts, ends

    monkeypatch.setattr(Stopwatch, "ticks", late)
    report = onbeat.profile(build(project(tmp_path)), budget="60s", ticks=9)
    assert report.disturbed
    assert not report.passed
    assert len(report.disturbed_runs) == pacing.MAX_ATTEMPTS - 1
    lenient, strict = (on_latency(report, Demands(measured=demand), "host") for demand in (False, True))
    assert (lenient.status, lenient.exit_code, strict.exit_code) == ("disturbed", 0, 3)
    assert "The host disturbed the paced run" in lenient.message
    assert on_latency(structs.replace(report, disturbed=False), Demands(), "host").exit_code == 1


def test_one_broken_recipe_hides_no_other_result(tmp_path):
    (tmp_path / "other").mkdir()
    recipes = [
        project(tmp_path),
        project(tmp_path / "other", targets=["stm32f407", "stm32f999"]),
        "absent.toml",
    ]
    report = onbeat.check(recipes)
    assert [result.passed for result in report.results] == [True, True, False, False]
    assert report.exit_code == 2
    assert report.results[0].bundle != report.results[1].bundle
    assert "no target 'stm32f999'" in report.failures[0]
    assert "does not exist" in report.failures[1]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('check.budget = "5"', "is not a budget"),
        ('check.max_flash = "lots"', "is not a size"),
        ("check.max_flsh = 5", "the closest is 'max_flash'"),
        ("check.targets.stm32f470.ticks = 5", "the closest is 'stm32f407'"),
        ('data.truth.torque = "moment"', "no column 'moment'"),
    ],
)
def test_a_wrong_limit_is_named(tmp_path, text, named):
    assert named in failing(project(tmp_path, text), exits=2)


def test_the_pytest_fixture_fails_a_test_with_the_cause(tmp_path):
    project(tmp_path, "check.max_ram = 1")
    (tmp_path / "test_release.py").write_text("def test_knee(onbeat_check):\n    onbeat_check('recipe.toml')")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "knee on stm32f407, RAM: It takes" in done.stdout
