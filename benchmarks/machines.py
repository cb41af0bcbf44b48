"""The kernel machines against scikit-learn, ONNX Runtime and GPflow."""

import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler.importers.machines.gpflow import describe_gpflow
from onbeat.compiler.ops import Array
from onbeat.examples import packaged_recipes
from onbeat.examples.training import read_table, scaled_columns

from . import peers
from .contest import Contest, Row, check_agreement, example_module, speed_row, trained_ensemble
from .timing import BundlePass, python_pass, race

TABLE = "emg_angles_moments.csv"
GPFLOW_PYTHON = Path(__file__).parents[1] / ".venv-gpflow/bin/python"


def _race(
    contest: Contest, what: str, model: Any, rows: Array, *, steps: dict[str, peers.Step], goal: float
) -> Row:
    from threadpoolctl import threadpool_limits

    bundle = contest.build(model)
    rows = np.ascontiguousarray(rows, np.float32)
    runner = bundle.load()
    cases = list(rows[:200, None].astype(np.float64))
    for name, step in steps.items():
        check_agreement(name, runner.steps(rows[:200])[0], np.array([np.array(step(case)) for case in cases]))
    with threadpool_limits(1):
        times = race(
            {"ours": BundlePass(runner, rows)}
            | {name: python_pass(step, cases[:30]) for name, step in steps.items()}
        )
    if bundle.manifest.precision == "f64":
        what += ", in float64"
    return speed_row(what, times.pop("ours"), times, goal)


def _muscle_data(contest: Contest) -> tuple[Array, Array, Array]:
    """The training inputs and outputs, and the test inputs, all scaled."""
    recipe = packaged_recipes()["ankle_svr"]
    table = read_table(contest.data / TABLE)
    clean = table[table["clean"] == 1]
    x = scaled_columns(recipe, clean, "inputs")
    y = scaled_columns(recipe, clean, "outputs")
    return x, y, scaled_columns(recipe, read_table(contest.data / "test" / TABLE), "inputs")


def svr(contest: Contest) -> Iterator[Row]:
    import skl2onnx

    x, y, rows = _muscle_data(contest)
    model = example_module("muscle_signals/train_machines.py").svr(x, y)
    runtime = peers.onnx_runtime(skl2onnx.to_onnx(model, x[:1].astype(np.float32)).SerializeToString())
    yield _race(
        contest,
        f"SVR, {len(model.support_):,} vectors",
        model,
        rows,
        steps={"ONNX Runtime": runtime},
        goal=12,
    )


def ensemble(contest: Contest) -> Iterator[Row]:
    members, rows = trained_ensemble(contest.data)
    steps = {"scikit-learn": lambda row: sum(member.predict(row) for member in members) / len(members)}
    yield _race(contest, "10 GPs × 2,000 points, mean", members, rows, steps=steps, goal=75)


def gp(contest: Contest) -> Iterator[Row]:
    """This race runs in GPflow's environment."""
    command = [GPFLOW_PYTHON, "-m", __name__, contest.data, contest.scratch, contest.target]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    yield from (Row(**row) for row in json.loads(printed.splitlines()[-1]))


def _race_gp(contest: Contest) -> Iterator[Row]:
    import skl2onnx
    import tensorflow as tf
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF

    x, y, rows = _muscle_data(contest)
    model = example_module("muscle_signals/train_machines.py").gp(x, y)
    posterior = model.posterior()
    points = model.inducing_variable.Z.numpy()
    # The same sum over the same points, for the peers that have no sparse GP.
    kernel = float(model.kernel.variance.numpy()) * RBF(float(model.kernel.lengthscales.numpy()))
    twin = GaussianProcessRegressor(kernel, alpha=1, optimizer=None).fit(points, y[: len(points), 0])
    twin.alpha_ = describe_gpflow(model)["weights"].ravel()
    usual, tuned = (
        peers.onnx_runtime(skl2onnx.to_onnx(twin, points[:1], options=options).SerializeToString())
        for options in ({}, {"optim": "cdist"})
    )
    cached = tf.function(lambda row: posterior.predict_f(row)[0], jit_compile=True)
    steps = {"GPflow": cached, "scikit-learn": twin.predict, "ONNX Runtime": usual}
    yield _race(contest, "GP mean, 500 points", model, rows, steps=steps, goal=200)
    yield _race(
        contest,
        "the same, skl2onnx with `optim='cdist'`",
        model,
        rows,
        steps={"ONNX Runtime": tuned},
        goal=200,
    )


if __name__ == "__main__":
    results = _race_gp(Contest(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]))
    print(json.dumps(list(map(asdict, results))))
