"""A limit, a pin, a truth, a target or a baseline that is lost on the way must not let a check pass."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import onbeat
from onbeat.driver.check import task
from tests.support import ROOT, OnnxGraph, command, noise, refusal, write_recipe
from tests.support.projects import project, with_a_changed_weight
from tests.support.signals import table

TOO_TIGHT = 'check.max_flash = 100\ncheck.targets.stm32f407.budget = "1ns"'


@pytest.fixture(autouse=True)
def in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcomes(report):
    (result,) = report.results
    return {demand.check: demand.outcome for demand in result.demands}


def missed(report):
    return {check for check, outcome in outcomes(report).items() if outcome == "missed"}


def slower_board(path):
    """An edited copy of a built-in profile, under the same file name."""
    Path(path).parent.mkdir(exist_ok=True)
    text = (ROOT / "profiles/stm32f407.toml").read_text()
    Path(path).write_text(text.replace("clock_mhz = 168", "clock_mhz = 84"))
    return path


def test_each_demand_is_listed_with_what_it_rested_on(tmp_path):
    report = onbeat.check(project(tmp_path, "check.max_rmse = 1"), stress=True)
    demands = {demand.check: demand for demand in report.results[0].demands}
    assert list(demands) == ["build", "parity", "stress", "accuracy", "latency", "flash", "RAM"]
    assert {demand.outcome for demand in demands.values()} == {"met"}
    assert demands["parity"].rested_on == onbeat.RestedOn(rows_compared=400, results_computed=400)
    assert demands["accuracy"].asks.endswith("with max_rmse = 1.0.")
    assert demands["latency"].rested_on.ticks_timed == 400


def test_after_a_failed_build_the_other_demands_are_not_judged(tmp_path):
    recipe = project(tmp_path)
    (tmp_path / "model.onnx").unlink()
    assert set(outcomes(onbeat.check(recipe)).values()) == {"not judged"}
    assert "these were not judged: parity, latency, flash, RAM" in command("check", recipe, exits=2)


def test_a_demand_that_onbeat_itself_forgets_does_not_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(task.Task, "_time", lambda self: None)
    report = onbeat.check(project(tmp_path))
    assert outcomes(report)["latency"] == "not judged"
    assert (report.passed, report.exit_code) == (False, 2)


def test_a_copied_bundle_keeps_the_limits_of_its_recipe(tmp_path):
    bundle = onbeat.build(project(tmp_path, TOO_TIGHT))
    shutil.copytree(bundle, "release/v1/knee")
    assert missed(onbeat.check("release/v1/knee")) == {"flash", "latency"}


def test_another_recipe_at_the_old_path_drops_no_limit_but_can_raise_one(tmp_path):
    bundle = onbeat.build(project(tmp_path, TOO_TIGHT))
    project(tmp_path, 'check.max_flash = "1 MB"')
    report = onbeat.check(bundle.path)
    assert missed(report) == {"latency"}
    assert "has changed since the build" in report.results[0].notes[0]


def test_a_bundle_whose_recipe_has_a_typo_is_not_judged(tmp_path):
    bundle = onbeat.build(project(tmp_path))
    project(tmp_path, "check.max_rsme = 3")
    assert "unknown key `max_rsme`" in command("check", bundle.path, exits=2)


def test_a_released_bundle_without_its_recipe_is_not_judged():
    shutil.copytree(ROOT / "tests/released/0.1.0/bundles/float_cortex_m", "far/away/knee")
    assert "does not hold its recipe's limits" in command("check", "far/away/knee", exits=2)
    assert onbeat.verify("far/away/knee").passed


def test_a_bundle_is_scored_on_its_recipes_data_and_not_judged_without_them(tmp_path):
    bundle = onbeat.build(project(tmp_path, "check.max_rmse = 0.01"))
    assert missed(onbeat.check(bundle.path)) == {"accuracy"}
    (tmp_path / "walk.csv").unlink()
    assert outcomes(onbeat.check(bundle.path))["accuracy"] == "not judged"


@pytest.mark.parametrize("spelt", ["boards/slow.toml", "./boards/slow.toml", "boards/../boards/slow.toml"])
def test_a_profiles_limits_hold_however_its_path_is_spelt(tmp_path, spelt):
    board = slower_board("boards/slow.toml")
    recipe = project(tmp_path, f'check.targets."{board}".max_flash = 100', [board])
    assert missed(onbeat.check(recipe, target=spelt)) == {"flash"}
    assert missed(onbeat.check(onbeat.build(recipe, spelt).path)) == {"flash"}


def test_the_limits_for_host_hold_for_its_profile_by_name(tmp_path):
    recipe = project(
        tmp_path, 'check.ticks = 5\ncheck.targets.host = { max_ram = 1, budget = "60s" }', ["host"]
    )
    assert missed(onbeat.check(recipe, target=onbeat.list_targets()["host"].name)) == {"RAM"}


def test_a_bundle_for_another_target_than_the_one_asked_for_does_not_pass(tmp_path):
    bundle = onbeat.build(project(tmp_path)).path
    assert "was built for stm32f407" in command("check", bundle, "--target", "rp2040", exits=2)
    assert "was built for" in command("check", bundle, "--target", slower_board("b/stm32f407.toml"), exits=2)
    assert "no bundle was built for that" in refusal("check", bundle, "--target", "stm32f407,rp2040")
    command("check", bundle, "--target", "stm32f407")


def test_a_recipe_that_the_targets_leave_out_is_named(tmp_path):
    (tmp_path / "other").mkdir()
    recipes = project(tmp_path), project(tmp_path / "other", targets=["rp2040"])
    assert f"{recipes[1]} is not checked" in onbeat.check(recipes, target="stm32f407").notes[0]


def test_two_profiles_of_one_file_name_get_a_folder_and_a_baseline_each(tmp_path):
    board = slower_board("boards/stm32f407.toml")
    recipe = project(tmp_path, f'check.targets."{board}".precision = "int8"', [board, "stm32f407"])
    results = onbeat.check(recipe, json="last.json").results
    manifests = [onbeat.Bundle(Path(result.bundle)).manifest for result in results]
    assert [manifest.target.clock_mhz for manifest in manifests] == [84, 168]
    assert onbeat.check(recipe, baseline="last.json").passed


def test_a_recipe_may_not_build_over_a_bundle_that_is_being_checked(tmp_path):
    recipe = project(tmp_path)
    (result,) = onbeat.check(recipe).results
    assert "would share the folder" in refusal("check", recipe, result.bundle)


@pytest.mark.parametrize("verb", ["check", "build"])
def test_a_pin_inside_the_bundle_that_is_rebuilt_is_refused_and_kept(tmp_path, verb):
    recipe = project(tmp_path)
    (result,) = onbeat.check(recipe).results
    pin = Path(result.bundle, "golden.npz")
    before = pin.read_bytes()
    Path("link.npz").symlink_to(pin)
    (tmp_path / "model.onnx").write_bytes(with_a_changed_weight().SerializeToString())
    out = ["--out", result.bundle] if verb == "build" else []
    assert "Copy it to another folder" in refusal(verb, recipe, "--data", "link.npz", *out)
    assert pin.read_bytes() == before


def test_a_report_may_not_replace_a_file_of_the_new_bundle(tmp_path):
    manifest = "build/check/knee/stm32f407/manifest.json"
    assert "a file of a checked bundle" in command("check", project(tmp_path), "--json", manifest, exits=2)
    assert onbeat.verify("build/check/knee/stm32f407").passed


def test_a_pin_in_the_recipe_follows_the_bundle(tmp_path):
    recipe = project(tmp_path)
    shutil.copy(onbeat.build(recipe).path / "golden.npz", "released.npz")
    recipe.write_text(recipe.read_text().replace("walk.csv", "released.npz"))
    (tmp_path / "model.onnx").write_bytes(with_a_changed_weight().SerializeToString())
    bundle = onbeat.build(recipe)
    assert missed(onbeat.check(bundle.path)) == {"parity"}
    shutil.copytree(bundle, "release/v2/knee")
    assert "are pinned to those in" in command("check", "release/v2/knee", exits=2)


def test_long_data_keep_their_pin_and_their_truth_to_the_last_row(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "MOST_EMULATED_INSTRUCTIONS", 1)
    graph = OnnxGraph(x=(1, 1))
    model = graph.model(graph.Mul("x", 2.0))
    text = 'inputs = ["a"]\noutputs = ["y"]\ntargets = ["stm32f407"]\n'
    x = noise(4100, 1)
    wrong_at_the_end = np.vstack([2 * x[:-1], [[99]]])
    np.savez("pin.npz", input_0=x, output_0=wrong_at_the_end)
    assert missed(onbeat.check(write_recipe(tmp_path, model, text), data="pin.npz")) == {"parity"}
    walk = table(tmp_path, np.hstack([x, wrong_at_the_end]), ["a", "y"])
    limited = write_recipe(tmp_path, model, text + "check.max_rmse = 0.1")
    assert missed(onbeat.check(limited, data=walk)) == {"accuracy"}


@pytest.fixture
def two_outputs(tmp_path):
    """Writes a recipe with a limit on the accuracy, for a model that returns its two inputs."""
    graph = OnnxGraph(x=(1, 2))
    model = graph.model(graph.Mul("x", 1.0))
    text = 'inputs = ["a", "b"]\noutputs = ["knee", "hip"]\ntargets = ["stm32f407"]\ncheck.max_rmse = 0.1\n'
    return lambda more="": write_recipe(tmp_path, model, text + more)


def test_a_limit_is_not_judged_for_an_output_without_a_truth(tmp_path, two_outputs):
    x = noise(300, 2)
    walk = table(tmp_path, np.hstack([x, x]), ["a", "b", "knee", "hip_right"])
    assert "has no truth for hip" in command("check", two_outputs(), "--data", walk, exits=2)
    command("check", two_outputs('check.scored = ["knee"]'), "--data", walk)
    assert "has no truth for ankle" in command(
        "check", two_outputs('check.scored = ["ankle"]'), "--data", walk, exits=2
    )


def test_a_truth_on_a_sliver_of_the_rows_is_not_judged(tmp_path, two_outputs):
    x = noise(300, 2)
    truth = np.where(np.arange(300)[:, None] < 12, x, np.nan)
    walk = table(tmp_path, np.hstack([x, truth]), ["a", "b", "knee", "hip"])
    assert "a truth on only 12 of 300 rows" in command("check", two_outputs(), "--data", walk, exits=2)


def test_the_flag_truth_picks_arrays_too_and_is_not_dropped(two_outputs):
    x = noise(300, 2)
    np.savez("walk.npz", input_0=x, knee=x[:, 0], hip=x[:, 1], real_knee=-x[:, 0], real_hip=x[:, 1])
    assert missed(onbeat.check(two_outputs(), data="walk.npz", truth="real_knee,real_hip")) == {"accuracy"}
    assert "no such array" in command("check", two_outputs(), "--data", "walk.npz", "--truth", "k,h", exits=2)


def test_a_baseline_without_this_target_or_with_a_lost_figure_is_not_judged(tmp_path):
    recipe = project(tmp_path, targets=["stm32f407", "stm32l4r5"])
    onbeat.check(recipe, target="stm32f407", json="last.json")
    assert (
        outcomes(onbeat.check(recipe, target="stm32l4r5", baseline="last.json"))["baseline"] == "not judged"
    )
    walk = tmp_path / "walk.csv"
    walk.write_text(walk.read_text().replace("torque", "moment"))
    shown = command("check", recipe, "--target", "stm32f407", "--baseline", "last.json", exits=2)
    assert "the RMSE of torque against the truth" in shown


def test_a_baseline_that_counted_no_instructions_still_holds_the_multiplications(tmp_path):
    recipe = project(tmp_path)
    onbeat.check(recipe, json="last.json")
    last = json.loads(Path("last.json").read_text())
    last["results"][0]["latency"]["instructions"] = None
    last["results"][0]["multiplies"] -= 1
    Path("last.json").write_text(json.dumps(last))
    assert "multiplications in a step grew" in command("check", recipe, "--baseline", "last.json", exits=1)


def test_two_places_for_one_target_are_refused(tmp_path):
    places = ["--on", "stm32f407=serial:A", "--on", "stm32f407=emulator"]
    assert "given twice for 'stm32f407'" in command("check", project(tmp_path), *places, exits=2)


def test_a_bound_that_the_recipe_has_tightened_since_the_build_holds_for_the_bundle(tmp_path):
    bundle = onbeat.build(project(tmp_path, 'precision = "f16"'))
    project(tmp_path, 'precision = "f16"\nmax_error = 1e-7')
    assert missed(onbeat.check(bundle.path)) == {"parity"}


def test_a_baseline_whose_run_could_not_verify_is_not_judged(tmp_path):
    recipe = project(tmp_path)
    onbeat.check(recipe, json="last.json")
    last = json.loads(Path("last.json").read_text())
    last["results"][0]["parity"] = None
    Path("last.json").write_text(json.dumps(last))
    assert outcomes(onbeat.check(recipe, baseline="last.json"))["baseline"] == "not judged"
