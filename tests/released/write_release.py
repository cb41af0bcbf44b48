"""Has the onbeat of a commit write a folder of small files, which later versions must still serve.

python -m tests.released.write_release COMMIT tests/released/VERSION
"""

import json
import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx
from onnx import helper, numpy_helper
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern
from sklearn.svm import SVR

import onbeat
from tests.released import usage

INPUTS = Path(__file__).with_name("inputs")
# Each bundle's recipe, target and options. Each x86-64 machine runs the target `x86-64`.
BUNDLES = {
    "float_x86": ("knee.toml", "x86-64", {}),
    "float_cortex_m": ("knee.toml", "board.toml", {}),
    "int16_x86": ("knee.toml", "x86-64", {"precision": "int16"}),
    "int8_cortex_m": ("knee.toml", "board.toml", {"precision": "int8"}),
    "steps_cwt": ("steps.toml", "board.toml", {}),
    "cycles_stft": ("cycles.toml", "x86-64", {}),
    "dwt_onnx": ("dwt.toml", "x86-64", {"runtime": "onnx"}),
}


def write_network():
    """Two causal convolutions on a window of 6 samples and 2 channels."""
    random = np.random.default_rng(0)
    weights = {
        "first_kernel": random.normal(0, 0.4, (4, 2, 3)).astype(np.float32),
        "second_kernel": random.normal(0, 0.4, (1, 4, 2)).astype(np.float32),
        "newest": np.array(-1),
    }
    nodes = [
        helper.make_node("Transpose", ["x"], ["channels"], perm=[0, 2, 1]),
        helper.make_node("Conv", ["channels", "first_kernel"], ["sums"], "first", pads=[2, 0]),
        helper.make_node("Relu", ["sums"], ["hidden"]),
        helper.make_node("Conv", ["hidden", "second_kernel"], ["sequence"], "second", pads=[1, 0]),
        helper.make_node("Gather", ["sequence", "newest"], ["y"], axis=2),
    ]
    graph = helper.make_graph(
        nodes,
        "knee",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, (1, 6, 2))],
        [helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, (1, 1))],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    onnx.save(model, "knee.onnx")


def write_recording():
    """Two and a half seconds of made-up signals, with a stride of 25 samples."""
    samples = np.arange(250)
    phase = 2 * np.pi * samples / 25
    columns = {
        "time": samples / 100,
        "angle": 20 * np.sin(phase) + 3 * np.sin(0.37 * samples),
        "belt": 1.2 + 0.3 * np.cos(0.11 * samples),
        "force": np.where(samples % 25 >= 10, 500, 0),
        "moment": 5 * np.cos(phase),
    }
    table = np.column_stack(list(columns.values()))
    np.savetxt("walk.csv", table, "%.4g", ",", header=",".join(columns), comments="")


def write_plain_files():
    """Adds what `save_plain` writes to the JSON files, and stores the outputs of each."""
    points = np.random.default_rng(0).normal(size=(8, 2))
    targets = np.sin(points).sum(axis=1)
    kernel = Matern([1, 2], nu=1.5) * RBF() + DotProduct()
    process = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None).fit(points, targets)
    onbeat.save_plain(process, "plain/process.npz", std=True)
    onbeat.save_plain([process, SVR().fit(points, targets)], "plain/ensemble.npz")

    rows = np.random.default_rng(1).normal(size=(12, 2)).astype(np.float32)
    outputs = {}
    with TemporaryDirectory() as folder:
        for path in sorted(Path("plain").iterdir()):
            outputs[path.name] = onbeat.build(path, "x86-64", folder).load().steps(rows)[0].tolist()
    Path("plain_outputs.json").write_text(json.dumps({"rows": rows.tolist(), "outputs": outputs}) + "\n")


def without_repeats(attributes):
    """Keeps only the first way to each set of attributes, as many ways lead to the same class."""
    kept = {}
    for path, names in attributes.items():
        if " ".join(names) not in kept.values():
            kept[path] = " ".join(names)
    return kept


def write_reports_and_interface():
    """Works in a copy, as the commands leave other files too."""
    folder = Path.cwd()
    with TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree(folder, Path(scratch, "copy")))
        interface = {
            "names": sorted(onbeat.__all__),
            "constants": usage.constants(),
            "errors": usage.errors(),
            "functions": usage.functions(),
            "attributes": without_repeats(usage.attributes(usage.results())),
            "commands": usage.commands(),
            "exit_codes": usage.exit_codes(),
        }
        shutil.copytree("reports", folder / "reports")
        os.chdir(folder)
    Path("interface.json").write_text(json.dumps(interface, indent=1) + "\n")


def write_folder(folder):
    os.chdir(shutil.copytree(INPUTS, folder))
    Path("board.toml").write_text((files("onbeat.profiles") / "stm32f407.toml").read_text())
    write_network()
    write_recording()
    write_plain_files()
    for name, (recipe, target, options) in BUNDLES.items():
        onbeat.build(recipe, target, f"bundles/{name}", **options)
    write_reports_and_interface()


def run_under(commit, folder):
    """Starts this script again, with the commit's onbeat in place of the installed one."""
    from tools.compare import checkout

    with TemporaryDirectory() as scratch:
        source = checkout.extract(commit, Path(scratch, "source"))
        search_path = checkout.link_package(source, Path(scratch, "package"))
        command = [sys.executable, "-m", __spec__.name, "--here", folder]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(search_path)}, check=True)


if __name__ == "__main__":
    commit, folder = sys.argv[1:]
    if commit == "--here":
        write_folder(Path(folder).resolve())
    else:
        run_under(commit, folder)
