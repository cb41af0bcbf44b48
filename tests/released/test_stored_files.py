"""The second promise: what a release stored opens whole."""

import json
import re
from pathlib import Path

import msgspec
import numpy as np
import pytest

import onbeat
from tests.released.json_keys import lost_keys
from tests.released.write_release import BUNDLES
from tests.support import assert_close, command

pytestmark = pytest.mark.usefixtures("in_a_copy")
C_BUNDLES = [name for name, (_, _, options) in BUNDLES.items() if "runtime" not in options]


def test_the_manifests_hold_each_tag_of_a_signal_step():
    text = "".join(path.read_text() for path in Path("bundles").glob("*/manifest.json"))
    tags = set(re.findall(r'"type": ?"(\w+)"', text))
    assert tags >= {"Filter", "Delay", "Formula", "Decimate", "Phase", "Cycles", "Cwt", "Stft", "Dwt"}


@pytest.mark.parametrize("name", BUNDLES)
def test_a_manifest_is_read_without_loss(name):
    path = Path("bundles", name, "manifest.json")
    stored = json.loads(path.read_text())
    Path("again.json").write_bytes(msgspec.json.encode(onbeat.Bundle(path.parent).manifest))
    again = json.loads(Path("again.json").read_text())
    assert lost_keys(path, Path("again.json")) == []
    assert only_the_keys_of(stored, again) == stored


def only_the_keys_of(old, new):
    """A later version may add keys."""
    if isinstance(old, dict):
        return {key: only_the_keys_of(old[key], new[key]) for key in old}
    if isinstance(old, list):
        return [only_the_keys_of(*pair) for pair in zip(old, new, strict=True)]
    return new


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_runs_and_passes_verify_on_its_own_and_on_new_data(name):
    bundle = Path("bundles", name)
    playback = onbeat.run(bundle, "walk.csv")
    assert playback.outputs[0][playback.flags == 0].any()
    for data in (None, "walk.csv"):
        report = onbeat.verify(bundle, data)
        assert report.passed
        assert not report.self_reference
        assert report.rows_compared > 0


@pytest.mark.parametrize("name", ["float_x86", "int16_x86", "cycles_stft", "dwt_onnx"])
def test_a_host_bundle_loads_and_steps(name):
    runner = onbeat.load(Path("bundles", name))
    output = runner.step(np.ones(runner.manifest.interface.input_size))
    assert runner.flags == onbeat.WARMING_UP
    assert not output.any()


@pytest.mark.parametrize("name", C_BUNDLES)
def test_a_bundle_is_profiled_by_layer(name):
    report = onbeat.profile(Path("bundles", name), budget="60s", ticks=3, layers=True)
    assert report.passed
    assert len(report.layers) > 1
    assert sum(layer.share for layer in report.layers) == pytest.approx(1)
    if report.name == "knee":
        assert {"first", "second"} <= {layer.name for layer in report.layers}


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_passes_check_as_it_is(name):
    (result,) = onbeat.check(Path("bundles", name), data="walk.csv", ticks=3, html="report.html").results
    assert result.parity.passed
    assert result.latency
    assert result.memory
    # Where the recipe names no budget it is one period, which a busy host may miss.
    failed = {verdict.check for verdict in result.verdicts if not verdict.passed}
    if result.latency.kind == "measured":
        failed.discard("latency")
    assert not failed


@pytest.mark.parametrize("name", BUNDLES)
def test_a_recipe_and_a_profile_build_what_they_built_then(release, name):
    recipe, target, options = BUNDLES[name]
    old = release / "bundles" / name
    bundle = onbeat.build(recipe, target, Path("bundles", name), **options)  # over the old one
    assert onbeat.verify(bundle, old / "golden.npz").passed
    assert lost_keys(old / "manifest.json", bundle.path / "manifest.json") == []
    assert set(np.load(old / "golden.npz")) <= set(np.load(bundle.path / "golden.npz"))
    assert bundle.manifest.target == onbeat.Bundle(old).manifest.target


def test_each_plain_file_gives_the_outputs_that_it_gave_then(build):
    stored = json.loads(Path("plain_outputs.json").read_text())
    assert stored["outputs"].keys() == {path.name for path in Path("plain").iterdir()}
    for name, expected in stored["outputs"].items():
        outputs, _ = build(Path("plain", name)).load().steps(np.float32(stored["rows"]))
        assert_close(outputs, expected)


def test_a_check_report_serves_as_a_baseline():
    report = onbeat.check("knee.toml", baseline="reports/check.json", allow_growth="100%")
    statuses = []
    for result in report.results:
        statuses += [verdict.status for verdict in result.verdicts if verdict.check == "baseline"]
    assert report.passed
    assert statuses == ["pass", "pass"]

    smaller = json.loads(Path("reports/check.json").read_text())
    smaller["results"][1]["memory"]["flash"] = 10
    Path("smaller.json").write_text(json.dumps(smaller))
    shown = command("check", "knee.toml", "--baseline", "smaller.json", "--target", "board.toml", exits=1)
    assert "Flash in bytes grew from 10 " in " ".join(shown.split())
