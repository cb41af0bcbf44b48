"""Proofs on subjects and trials that a calibration never saw."""

import numpy as np
import onnx
import pytest

import onbeat
from tests.support import OnnxGraph, command, noise, onnx_runtime

ROWS = 150


@pytest.fixture
def model(tmp_path):
    graph = OnnxGraph(x=(1, 6))
    onnx.save(graph.model(graph.MatMul("x", noise(6, 1, seed=1))), tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


def recording(path, sizes, kind="subject"):
    """Each group moves within plus and minus its size."""
    x = (
        np.random.default_rng(0).uniform(-1, 1, (len(sizes), ROWS, 6))
        * np.array([*sizes.values()])[:, None, None]
    )
    np.savez(path, input_0=np.float32(x).reshape(-1, 6), **{kind: np.repeat(list(sizes), ROWS)})
    return path


def test_a_subject_early_in_the_file_who_moves_further_is_named_and_stops_the_build(tmp_path, model, build):
    data = recording(tmp_path / "walks.npz", {"Ann": 1, "Bo": 1.9, "Cy": 1, "Di": 1})
    with pytest.raises(onbeat.BoundNotMetError, match="on subject Bo, with a bound of"):
        build(model, data=data, precision="int8x8", max_error="3%")


def test_the_reported_error_covers_each_subject_and_the_bundle_keeps_an_unseen_one(tmp_path, model):
    data = recording(tmp_path / "walks.npz", {"Ann": 1, "Bo": 1.9, "Cy": 1, "Di": 1})
    out = tmp_path / "bundle"
    shown = command("build", model, "--data", data, "--precision", "int8", "--out", out)
    report = onbeat.load(out).manifest.quantization
    assert (report.group_kind, report.held_out) == ("subject", ("Di",))
    assert f"on subject {report.worst_group}" in " ".join(shown.split())

    x = np.load(data)["input_0"]
    assert np.array_equal(np.load(out / "golden.npz")["input_0"], x[-ROWS:])
    errors = np.abs(onbeat.run(out, data).outputs[0] - onnx_runtime(onnx.load(model), x[:, None]))
    reported = {group.name: group.max_error for group in report.groups}
    assert reported[report.worst_group] == report.max_error == max(reported.values())
    for name, error in zip(["Ann", "Bo", "Cy", "Di"], errors.reshape(4, -1).max(axis=1), strict=True):
        assert error <= reported[name] + 1e-5


def test_a_trial_of_standing_beside_one_of_walking_builds_and_the_note_says_what_was_not_shown(
    tmp_path, model, build
):
    data = recording(tmp_path / "trials.npz", {"stand": 0.01, "walk": 1}, kind="trial")
    bundle = build(model, data=data, precision="int8")
    assert bundle.manifest.quantization.held_out == ()
    assert any(f"{ROWS} rows of walk" in note for note in bundle.notes)
    assert onbeat.verify(bundle.path, data=data).passed


def test_a_single_trial_is_cut_by_time(tmp_path, model, build):
    data = recording(tmp_path / "walk.npz", {"Ann": 1})
    bundle = build(model, data=data, precision="int8")
    assert np.array_equal(np.load(bundle.path / "golden.npz")["input_0"], np.load(data)["input_0"][105:])
    assert "group" not in (bundle.path / "manifest.json").read_text()
