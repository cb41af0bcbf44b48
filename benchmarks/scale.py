"""How the time and memory of whole commands grow with the job, and what idle signals do to a step."""

import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
import onnx
from onnx import helper, numpy_helper

from onbeat.compiler.recipe import load_recipe
from onbeat.examples import DEMO, packaged_recipes

from . import networks
from .contest import Contest, Row, microseconds
from .timing import ROUNDS, BundlePass, race

# A fresh, small parent, as a child's peak memory starts from its parent's.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def cost_of(*arguments: str | Path) -> tuple[float, float]:
    """Seconds, and the peak of its largest process in GB."""
    command = [sys.executable, "-c", _MEASURE, Path(sys.executable).with_name("onbeat")]
    start = perf_counter()
    done = subprocess.run([*command, *map(os.fspath, arguments)], check=True, capture_output=True)
    return perf_counter() - start, int(done.stdout) * 1024 / 1e9


def _text(seconds: float, gigabytes: float) -> str:
    return f"{seconds:.1f} s, {gigabytes:.2f} GB"


def commands(contest: Contest) -> Iterator[Row]:
    """Whole commands, as a user waits for them. A bare Keras file makes the build start TensorFlow."""
    recipes = [packaged_recipes()[name] for name in DEMO]
    models = [recipe.with_name(load_recipe(recipe).model.path) for recipe in recipes]
    for what, sources in (("recipes", recipes), ("bare model files", models)):
        seconds = max(
            _seconds("build", path, "--target", contest.target, "--out", contest.scratch / "command")
            for path in sources
        )
        yield Row(
            f"slowest build of the {what}", ours=f"{seconds:.1f} s", goal="under 10 s", met=seconds < 10
        )
    seconds = median(_seconds("--help") for _ in range(9))
    yield Row("`onbeat --help`", ours=f"{seconds:.2f} s", goal="under 0.3 s", met=seconds < 0.3)


def _seconds(*arguments: str | Path) -> float:
    start = perf_counter()
    subprocess.run([Path(sys.executable).with_name("onbeat"), *arguments], check=True, capture_output=True)
    return perf_counter() - start


def _dense_network(path: Path, layers: int, width: int = 316) -> Path:
    random = np.random.default_rng(0)
    nodes = []
    weights = []
    for i in range(layers):
        matrix = random.normal(0, (2 / width) ** 0.5, (width, width)).astype(np.float32)
        weights.append(numpy_helper.from_array(matrix, f"w{i}"))
        nodes += [helper.make_node("MatMul", [f"x{i}", f"w{i}"], [f"y{i}"])]
        nodes += [helper.make_node("Relu", [f"y{i}"], [f"x{i + 1}"])]
    ends = [[helper.make_tensor_value_info(f"x{i}", onnx.TensorProto.FLOAT, (1, width))] for i in (0, layers)]
    graph = helper.make_graph(nodes, "dense", *ends, weights)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9), path)
    return path


def larger_models(contest: Contest) -> Iterator[Row]:
    for layers, weights in ((1, "100,000"), (10, "a million")):
        model = _dense_network(contest.scratch / "dense.onnx", layers)
        seconds, size = cost_of(
            "build", model, "--target", contest.target, "--out", contest.scratch / "dense"
        )
        row = Row(f"`build`, {weights} weights", ours=_text(seconds, size))
        if layers == 10:
            row = replace(row, goal="under 15 s, 1 GB", met=seconds < 15 and size < 1)
        yield row


def longer_data(contest: Contest) -> Iterator[Row]:
    """The example's test recording over and over, as a CSV file with a truth."""
    recipe = packaged_recipes()["ankle_ffnn"]
    bundle = contest.build(recipe)
    raw, _ = networks.recipe_columns(contest, recipe)
    interface = bundle.manifest.interface
    names = [channel.name for channel in (*interface.input_channels, *interface.output_channels)]
    lines = [
        ",".join(f"{x:.6g}" for x in row)
        for row in np.hstack([raw, bundle.load().steps(raw)[0] + raw[:, :1]])
    ]
    for minutes in (6, 60):
        data = contest.scratch / "long.csv"
        with open(data, "w") as file:
            file.write(",".join(["time", *names]) + "\n")
            file.writelines(f"{i / 1000:.3f},{lines[i % len(lines)]}\n" for i in range(minutes * 60_000))
        for command, *options in (["run", "--out", contest.scratch / "long.npz"], ["verify"]):
            cost = cost_of(command, bundle.path, "--data", data, *options)
            yield Row(f"`{command}`, {minutes} minutes at 1 kHz", ours=_text(*cost))


def idle_signals(contest: Contest) -> Iterator[Row]:
    """Each model's slowest input of three: zeros, denormal numbers, and a decay through them."""
    sources = {
        name: packaged_recipes()[name]
        for name in ("knee_tcn", "ankle_gp", "ankle_emg_chain", "sliding_chain")
    }
    lstm = networks.recurrent_baseline("LSTM", stateful=True)
    for name, source in [*sources.items(), ("lstm_with_state", lstm)]:
        bundle = contest.build(source)
        usual = np.random.default_rng(0).normal(size=(1000, bundle.manifest.interface.input_size))
        inputs = {
            "usual": 1,
            "zero": 0,
            "denormal": 1e-40,
            "decay": np.geomspace(1e-30, 1e-46, 1000)[:, None],
        }
        runner = bundle.load()  # one for all, as each copy of a library lies otherwise in the caches
        passes = {kind: BundlePass(runner, usual * gain) for kind, gain in inputs.items()}
        times = race(passes, 4 * ROUNDS)  # the bound is near the noise of a usual race
        usual_time = times.pop("usual")
        slowest = max(times, key=times.get)
        ratio = times[slowest] / usual_time
        what = f"`{name}` on idle signals; the slowest is {slowest}"
        result = f"{ratio:.2f}× its usual step"
        yield Row(what, ours=microseconds(times[slowest]), result=result, goal="under 1.1×", met=ratio < 1.1)
