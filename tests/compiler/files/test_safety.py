"""Files from others: no code runs, nothing outside is read, and each limit gives a refusal."""

import json
import os
import zipfile

import h5py
import numpy as np
import onnx
import pytest
from onnx import helper

import onbeat
from onbeat.compiler.files.limits import MAX_MODEL_BYTES, MAX_NESTING, MAX_NODES
from tests.support import EXAMPLES, OnnxGraph, command, dense_model, noise, refusal, run, tool, write_recipe
from tests.support.projects import project


def saved(folder, model):
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    return folder / "model.onnx"


def refused(path):
    return refusal("inspect", path, "--no-boards")


@pytest.mark.parametrize("where", ["../secret", "link", "ABSOLUTE", r"..\secret"])
@pytest.mark.parametrize("in_a_node", [False, True])
def test_external_data_stay_inside_the_models_folder(tmp_path, where, in_a_node):
    folder = tmp_path / "model"
    folder.mkdir()
    (tmp_path / "secret").write_bytes(bytes(12))
    (folder / "link").symlink_to(tmp_path / "secret")
    weight = onnx.TensorProto(name="w", dims=[3], data_type=1, data_location=onnx.TensorProto.EXTERNAL)
    weight.external_data.add(key="location", value=where.replace("ABSOLUTE", str(tmp_path / "secret")))
    graph = OnnxGraph(x=(1, 3))
    if in_a_node:
        model = graph.model(graph.Add("x", graph.Constant(value=weight)))
    else:
        graph.weights.append(weight)
        model = graph.model(graph.Add("x", "w"))
    assert "outside its folder" in refused(saved(folder, model))


def repacked(folder, **changes):
    """A copy of a Keras archive. Each change gets the member of its name, and returns the new content."""
    with zipfile.ZipFile(EXAMPLES["ankle_ffnn"].with_suffix(".keras")) as source:
        contents = {name: source.read(name) for name in source.namelist()}
    for name, change in changes.items():
        contents[name] = change(contents.get(name))
    path = folder / "model.keras"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return path


def test_a_zip_member_stays_inside_and_hdf5_links_are_not_followed(tmp_path):
    assert "outside the archive" in refused(repacked(tmp_path, **{"../note": lambda _: b"x"}))

    def with_a_link(content):
        weights = tmp_path / "weights.h5"
        weights.write_bytes(content)
        with h5py.File(weights, "r+") as file:
            file["layers/other"] = h5py.ExternalLink("other.h5", "/")
        return weights.read_bytes()

    assert "lies in another file" in refused(repacked(tmp_path, **{"model.weights.h5": with_a_link}))


def test_keras_is_not_given_an_object_that_onbeat_would_ignore(tmp_path):
    def with_a_call(content):
        config = json.loads(content)
        call = {"module": "os", "class_name": "mkdir", "config": {"path": str(tmp_path / "ran")}}
        config["config"]["layers"][1]["config"]["kernel_initializer"] = call
        return json.dumps(config)

    bundle = onbeat.build(repacked(tmp_path, **{"config.json": with_a_call}), out=tmp_path / "out")
    assert "would run code" in bundle.notes[0]
    assert not (tmp_path / "ran").exists()


def test_a_saved_model_that_touches_files_is_not_loaded(tmp_path):
    import tensorflow as tf

    @tf.function(input_signature=[tf.TensorSpec((1, 2))])
    def serve(x):
        tf.io.write_file(str(tmp_path / "ran"), "x")
        return 2 * x

    tf.saved_model.save(tf.Module(), str(tmp_path / "model"), serve)
    assert "WriteFile" in refused(tmp_path / "model")
    assert not (tmp_path / "ran").exists()


def chain_of(count):
    graph = OnnxGraph(x=(1, 2))
    x = "x"
    for _ in range(count):
        x = graph.Relu(x)
    return graph.model(x)


def doubling_functions():
    graph = OnnxGraph(x=(1, 2))
    model = graph.model(graph.f25("x", domain="own"))
    for i in range(26):
        kind, domain = (f"f{i - 1}", "own") if i else ("Relu", "")
        nodes = [helper.make_node(kind, [a], [b], domain=domain) for a, b in ("ab", "bc")]
        model.functions.append(helper.make_function("own", f"f{i}", ["a"], ["c"], nodes, model.opset_import))
    return model


def nested_functions():
    graph = OnnxGraph(x=(1, 2))
    model = graph.model(graph.again("x", domain="own"))
    node = helper.make_node("again", ["a"], ["b"], domain="own")
    model.functions.append(helper.make_function("own", "again", ["a"], ["b"], [node], model.opset_import))
    return model


def growing(kind, *inputs):
    graph = OnnxGraph(x=(1, 1))
    return graph.model(graph.Add("x", graph.ReduceSum(getattr(graph, kind)(*inputs), keepdims=0)))


def wide():
    graph = OnnxGraph(x=(1, 2**27))
    return graph.model(graph.ReduceSum("x"))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: chain_of(MAX_NODES + 1), "50,000 operations"),
        (doubling_functions, "50,000 operations"),
        (nested_functions, f"more than {MAX_NESTING} deep"),
        (lambda: growing("Tile", noise(2, 2), [10**5, 10**5]), "Tile gives a constant"),
        (lambda: growing("Range", 0.0, 1e11, 1.0), "Range gives a constant"),
        (lambda: growing("Mul", noise(10**5, 1), noise(10**5)), "Mul gives a constant"),
        (wide, "inputs and outputs"),
    ],
)
def test_a_model_past_a_limit_is_refused(tmp_path, make, named):
    message = refused(saved(tmp_path, make()))
    assert named in message
    assert "docs/safety.md" in message


def test_files_past_a_limit_and_pipes_are_refused(tmp_path):
    with open(tmp_path / "large.onnx", "wb") as file:
        file.truncate(MAX_MODEL_BYTES + 1)
    os.mkfifo(tmp_path / "pipe.onnx")
    (tmp_path / "deep.toml").write_text("a = " + "[" * 100_000)
    (tmp_path / "dotted.toml").write_text("a." * 100_000 + "b = 1")
    (tmp_path / "deep.json").write_text('{"learner":' + "[" * 100_000)
    bomb = bytearray(repacked(tmp_path).read_bytes())
    at = bomb.rindex(b"PK\x01\x02") + 24
    (tmp_path / "bomb.keras").write_bytes(bomb[:at] + (2**31).to_bytes(4, "little") + bomb[at + 4 :])
    for name, named in {
        "large.onnx": "is larger than",
        "pipe.onnx": "is a pipe",
        "deep.toml": "nested",
        "dotted.toml": "nested",
        "deep.json": "nested",
        "bomb.keras": "unpacks to more than",
    }.items():
        assert named in refused(tmp_path / name)


def test_names_stay_text_in_csv_the_glue_and_the_terminal(tmp_path):
    names = ['=cmd|"a"', "$(touch ran)`touch ran`'''\"\"\"\n\x1b[2J"]
    text = f"inputs = {json.dumps([*names, 'c'])}\noutputs = {json.dumps([name + '!' for name in names])}"
    bundle = tmp_path / "out"
    shown = command("build", write_recipe(tmp_path, dense_model(), text), "--out", bundle)
    np.savez(tmp_path / "cases.npz", input_0=noise(2, 3))
    command("run", bundle, "--data", tmp_path / "cases.npz", "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("\"'=cmd")
    assert "\x1b" not in shown
    assert "\x1b" not in refusal(
        "run", bundle, "--data", project(tmp_path).with_name("walk.csv"), "--out", "x"
    )
    for file in bundle.glob("*.py"):
        compile(file.read_text(), file.name, "exec")
    run(tool("gcc"), "-fsyntax-only", *bundle.glob("*.c"))
