"""A small model with a recipe and a recording, and ways to damage its bundle."""

import hashlib
import json

import numpy as np

from tests.support import OnnxGraph, noise, onnx_runtime, write_recipe

NAMES = ["angle", "speed", "force"]
SECOND = noise(24, 20, seed=2) / 4
RECIPE = """
name = "knee"
rate_hz = 500
inputs = ["angle", "speed", "force"]
outputs = ["torque"]
units.torque = "N·m"
data.path = "walk.csv"
"""
# No verdict in the tests depends on how fast this machine is.
ROOMY = 'check.budget = "60s"\ncheck.ticks = 5\n'


def network(second=SECOND):
    graph = OnnxGraph(x=(1, 3))
    x = graph.Tanh(graph.Gemm("x", noise(3, 24, seed=1), noise(24), name="first"), name="first_tanh")
    x = graph.Elu(graph.MatMul(x, second, name="second"), name="second_elu")
    return graph.model(graph.MatMul(x, noise(20, 1, seed=3), name="last"))


def with_a_changed_weight():
    second = SECOND.copy()
    second[3, 4] += 0.5
    return network(second)


def walk(folder, titles=NAMES, rows=400):
    """Its truth is the model's output with some noise."""
    x = noise(rows, 3)
    truth = onnx_runtime(network(), x[:, None]) + 0.1 * noise(rows, 1, seed=9)
    header = ",".join(["time", *titles, "torque"])
    table = np.column_stack([np.arange(rows) / 500, x, truth])
    np.savetxt(folder / "walk.csv", table, "%.9g", ",", header=header, comments="")
    return folder / "walk.csv"


def project(folder, text="", targets=("stm32f407",)):
    walk(folder)
    return write_recipe(folder, network(), f"{RECIPE}targets = {list(targets)}\n{text}")


def replace_file(bundle, name, content):
    """With its hash, as a faulty build would leave it."""
    (bundle / name).write_bytes(content)
    manifest = json.loads((bundle / "manifest.json").read_text())
    manifest["files"][name] = hashlib.sha256(content).hexdigest()
    (bundle / "manifest.json").write_text(json.dumps(manifest))


def change_a_weight_in(library):
    old = SECOND[3, 4].tobytes()
    assert library.count(old) == 1
    return library.replace(old, (SECOND[3, 4] + np.float32(0.5)).tobytes())
