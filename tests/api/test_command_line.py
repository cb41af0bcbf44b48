"""The command line's start-up, and its messages for files that it cannot use."""

import json
import os
import pickle
import sys

import pytest

import onbeat
from tests.support import EXAMPLES, ONBEAT, SAVED, OnnxGraph, command, dense_model, noise, refusal, run

MODEL_FILES = [
    EXAMPLES["ankle_xgboost"].with_suffix(".ubj"),
    EXAMPLES["ankle_ffnn"].with_suffix(".keras"),
    SAVED / "tcn_batch_norm.h5",
    SAVED / "pytorch_cnn.script.onnx",
]


def imported_by(*arguments):
    lines = run(sys.executable, "-X", "importtime", "-m", "onbeat", *arguments).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_help_imports_nothing_heavy_and_reading_keras_needs_no_tensorflow():
    modules = imported_by("--help")
    assert "click" in modules
    assert not modules & {"numpy", "rich", "onnx"}
    modules = imported_by("inspect", MODEL_FILES[1], "--no-boards")
    assert "h5py" in modules
    assert not modules & {
        "keras",
        "tensorflow",
    }


def test_a_model_file_alone_builds(tmp_path):
    (tmp_path / "my model-2.onnx").write_bytes(dense_model().SerializeToString())
    run(ONBEAT, "build", "my model-2.onnx", cwd=tmp_path, env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"})
    assert "PASS" in command("verify", tmp_path / "build/my_model_2")


def test_targets_lists_the_profiles():
    shown = command("targets")
    assert all(name in shown for name in ("host", "x86-64-v3", "x86-64-v4"))
    assert "closest is 'x86-64-v3'" in refusal("build", MODEL_FILES[1], "--target", "x86_64_v3x3")


def test_inspect_shows_the_layers_and_how_they_stream(tmp_path):
    shown = command("inspect", EXAMPLES["knee_tcn"], "--no-boards", "--json", tmp_path / "report.json")
    assert all(text in shown for text in ("52,151 weights", "block3_conv2", "Streaming is incremental"))
    assert json.loads((tmp_path / "report.json").read_text())["streaming"]["mode"] == "incremental"


@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.suffix)
def test_a_missing_empty_cut_off_or_misnamed_model_gets_one_message(tmp_path, path):
    damaged = tmp_path / path.name
    content = path.read_bytes()
    assert "does not exist" in refusal("inspect", damaged)
    for length in (0, 3, 200, len(content) // 2, len(content) - 30):
        damaged.write_bytes(content[:length])
        assert path.name in refusal("build", damaged, "--out", tmp_path / "out")
    for other in (b"a,b\n1,2\n", b"<html>Not found</html>", b'{"a": 1}', noise(99).tobytes()):
        damaged.write_bytes(other)
        assert path.name in refusal("inspect", damaged)


def test_other_kinds_of_file_are_named(tmp_path):
    (tmp_path / "model.bin").write_bytes(pickle.dumps([1]))
    (tmp_path / "model.onnx").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "pickle" in refusal("inspect", tmp_path / "model.bin")
    assert "git lfs pull" in refusal("inspect", tmp_path / "model.onnx")
    assert "is a folder" in refusal("inspect", tmp_path)
    with pytest.raises(onbeat.InputError, match="no model of the type dict"):
        onbeat.inspect({})


def test_all_unsupported_operators_are_listed_at_once(tmp_path):
    graph = OnnxGraph(x=(1, 3, 3))
    x = graph.Relu(graph.Det("x", name="first"))
    model = graph.model(graph.Mystery(graph.RandomNormalLike(x, name="second"), name="third", domain="lab"))
    path = tmp_path / "model.onnx"
    path.write_bytes(model.SerializeToString())
    message = refusal("inspect", path)
    assert all(
        line in message for line in ("Det: 'first'", "RandomNormalLike: 'second'", "lab.Mystery: 'third'")
    )


def test_a_shape_that_does_not_fit_names_the_layer(tmp_path):
    graph = OnnxGraph(x=(1, "width"))
    path = tmp_path / "model.onnx"
    path.write_bytes(graph.model(graph.MatMul("x", noise(3, 2), name="head")).SerializeToString())
    assert "--shape x=1,N" in refusal("inspect", path)
    assert "'head'" in refusal("inspect", path, "--shape", "x=1,4")
    assert "no input 'y'" in refusal("inspect", path, "--shape", "y=1,3")
    assert "INPUT=1,60,8" in command("inspect", path, "--shape", "x=1,-3", exits=2)
    assert "dense 3 -> 2" in command("inspect", path, "--shape", "x=1,3", "--no-boards")


def test_a_name_that_is_not_text_is_refused(tmp_path):
    graph = OnnxGraph(x=(1, 3))
    content = graph.model(graph.Relu("x", name="damaged")).SerializeToString()
    path = tmp_path / "model.onnx"
    path.write_bytes(content.replace(b"damaged", b"dam\xffged"))
    assert "not UTF-8" in refusal("inspect", path)


def test_an_opset_from_the_future_is_refused():
    graph = OnnxGraph(opset=999, x=(1, 3))
    with pytest.raises(onbeat.UnsupportedError, match="the model uses opset 999"):
        onbeat.inspect(graph.model(graph.Relu("x")))
