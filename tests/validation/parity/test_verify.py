"""What `verify` compares, where it finds the source, and what it reports."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import onbeat
from tests.support import (
    EXAMPLES,
    OnnxGraph,
    causal_model,
    command,
    dense_model,
    noise,
    onnx_runtime,
    refusal,
    write_recipe,
)

NAMED = 'inputs = ["a", "b", "c"]\noutputs = ["hip", "knee"]\nunits = { a = "deg", knee = "Nm" }'


def write_table(path, rows, header="a,b,c"):
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
    return path


@pytest.fixture
def bundle(build, tmp_path):
    return build(
        write_recipe(tmp_path, dense_model(), NAMED), data=write_table(tmp_path / "walk.csv", noise(50, 3))
    )


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A real Python with NumPy and no training library."""
    folder = tmp_path_factory.mktemp("bare")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "numpy").symlink_to(np.__path__[0])
    return folder / "bin/python"


def test_the_report_gives_each_outputs_error_and_where_the_worst_lies(bundle, tmp_path):
    rows = noise(100, 1, 3)
    expected = onnx_runtime(dense_model(), rows)
    expected[41, 1] += 0.5
    data = tmp_path / "cases.npz"
    np.savez(data, input_0=rows, output_0=expected)
    shown = command("verify", bundle.path, "--data", data, "--json", tmp_path / "report.json", exits=1)
    assert "FAIL" in shown
    assert "knee at row 41" in shown

    hip, knee = json.loads((tmp_path / "report.json").read_text())["outputs"]
    assert hip["passed"]
    assert hip["max_error"] < 1e-5
    assert not knee["passed"]
    assert (knee["unit"], knee["worst_row"]) == ("Nm", 41)
    wanted = 0.5, 0.05, np.ptp(expected[:, 1]) * 1e-4
    assert (knee["max_error"], knee["rms_error"], knee["bound"]) == pytest.approx(wanted, rel=1e-4)
    share = 50 / np.ptp(expected[:, 1])
    for bound, exits in ((0.51, 0), (0.49, 1), (f"{share * 1.02}%", 0), (f"{share * 0.98}%", 1)):
        command("verify", bundle.path, "--data", data, "--max-error", bound, exits=exits)


def test_it_runs_the_shipped_binary_not_the_graph(build, bundle, tmp_path):
    graph = OnnxGraph(x=(1, 3))
    other = build(graph.model(graph.MatMul("x", noise(3, 2))), name="recipe")
    shutil.copy(other.path / "librecipe.so", bundle.path)
    assert "has changed since the build" in refusal("verify", bundle.path)

    manifest = json.loads((bundle.path / "manifest.json").read_text())
    manifest["files"]["librecipe.so"] = other.manifest.files["librecipe.so"]
    (bundle.path / "manifest.json").write_text(json.dumps(manifest))
    command("verify", bundle.path, exits=1)


def test_new_data_find_the_source_by_its_relative_path_and_check_its_hash(bundle, tmp_path_factory, tmp_path):
    moved = shutil.move(tmp_path, tmp_path_factory.mktemp("moved") / "project")
    arguments = "verify", moved / bundle.path.name, "--data", moved / "walk.csv"
    assert "ONNX Runtime" in command(*arguments)

    (moved / "model.onnx").rename(moved / "renamed.onnx")
    assert "does not exist" in refusal(*arguments)
    command(*arguments, "--source", moved / "renamed.onnx")
    command(*arguments[:2])
    (moved / "model.onnx").write_bytes(causal_model().SerializeToString())
    assert "hash differs" in refusal(*arguments)


def test_without_the_library_build_works_and_verify_names_the_extra(tmp_path, bare_python):
    path = EXAMPLES["ankle_ffnn"].with_suffix(".keras")
    elsewhere = ("--reference-python", bare_python)
    assert "Not verified" in command("build", path, "--out", tmp_path, *elsewhere)
    assert "`keras` extra" in refusal("verify", tmp_path, *elsewhere, exits=3)
    assert "compares onbeat with itself" in command("verify", tmp_path, *elsewhere, "--allow-self-reference")


def test_stored_outputs_never_serve_a_changed_recipe(tmp_path, bare_python):
    folder = shutil.copytree(EXAMPLES["ankle_ffnn"].parent, tmp_path / "example")
    recipe = folder / "ankle_ffnn.toml"
    options = {"out": tmp_path / "out", "reference_python": bare_python}
    assert onbeat.verify(onbeat.build(recipe, **options)).reference.startswith("Keras")
    recipe.write_text(recipe.read_text().replace("28.68", "30"))
    assert "Not verified" in onbeat.build(recipe, **options).notes[0]


def test_data_in_another_unit_get_a_warning(bundle, tmp_path):
    report = onbeat.verify(bundle, write_table(tmp_path / "other.csv", noise(50, 3) * [9.81, 1, 0.01]))
    assert [warning.split()[0] for warning in report.warnings] == ["a", "c"]
    assert not onbeat.verify(bundle, write_table(tmp_path / "same.csv", noise(50, 3, seed=1))).warnings


def test_drop_outs_and_trials_are_verified_by_the_rules_of_the_interface(build, tmp_path):
    recipe = write_recipe(tmp_path, causal_model(), 'inputs = ["a", "b"]\nhold_limit = 3')
    rows = np.column_stack([noise(120, 2), np.arange(120) // 60])
    rows[[0, 1, 20, 30, 31, 32, 33, 34, 90], 0] = np.nan
    data = write_table(tmp_path / "walk.csv", rows, "a,b,trial")
    report = onbeat.verify(build(recipe, stream=True), data)
    assert report.passed
    assert report.flags == {"WARMING_UP": 12, "BAD_INPUT": 9, "STALE": 4}
    assert onbeat.verify(build(recipe), data).passed


def test_an_output_that_hardly_moves_gets_the_rounding_floor(build):
    graph = OnnxGraph(x=(1, 30))
    assert onbeat.verify(build(graph.model(graph.Gemm("x", noise(30, 2) * 1e-4, [1000.0, 7.0])))).passed


def test_data_that_prove_nothing_do_not_pass(bundle, tmp_path):
    data = write_table(tmp_path / "empty.csv", np.full((9, 3), np.nan))
    assert "can be compared" in refusal("verify", bundle.path, "--data", data)
