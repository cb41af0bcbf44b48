"""The TCN and the FFNN against ONNX Runtime and LiteRT."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import onbeat
from onbeat.compiler.ops import Array
from onbeat.examples import packaged_recipes
from onbeat.examples.training import raw_columns, read_table, scaled_columns

from . import peers
from .contest import Contest, Row, c_pass, check_agreement, microseconds, speed_row, windows_of
from .timing import Pass, python_pass, race

TABLE = "emg_angles_moments.csv"
PEER_ROWS = 1000


def runtimes(model: Any) -> dict[str, peers.Step]:
    return {"ONNX Runtime": peers.onnx_runtime(peers.to_onnx(model)), "LiteRT": peers.litert(model)}


def peer_passes(model: Any, cases: Sequence[Array], expected: Array) -> dict[str, Pass]:
    """Each runtime on the model, and on a model that does next to nothing, which shows the call's cost."""
    import keras

    passes = {}
    for name, step in runtimes(model).items():
        check_agreement(name, expected, np.array([step(case).copy() for case in cases]))
        passes[name] = python_pass(step, cases)
    idle = keras.Sequential([keras.Input((1,)), keras.layers.ReLU()])
    for name, step in runtimes(idle).items():
        passes[f"{name} call"] = python_pass(step, [np.zeros((1, 1), np.float32)] * PEER_ROWS)
    return passes


def without_calls(times: dict[str, float]) -> dict[str, float]:
    return {name: times[name] - times[f"{name} call"] for name in times if f"{name} call" in times}


def tcn(contest: Contest) -> Iterator[Row]:
    recipe = packaged_recipes()["knee_tcn"]
    raw, scaled = recipe_columns(contest, recipe)
    streamed, whole = (contest.build(recipe, stream=stream).load() for stream in (True, False))
    window = whole.manifest.interface.window
    windows, cases = (windows_of(x, window)[:PEER_ROWS] for x in (raw, scaled))
    expected = in_model_units(whole, whole.steps(windows)[0])
    in_stream = in_model_units(streamed, streamed.steps(raw)[0])
    check_agreement("the stream", expected, in_stream[window - 1 :][:PEER_ROWS])

    ours = {"streamed": c_pass(streamed, raw), "whole": c_pass(whole, windows)}
    times = race(ours | peer_passes(keras_model(recipe), list(cases[:, None]), expected))
    yield speed_row("TCN, streamed", times["streamed"], without_calls(times), 25)
    yield speed_row("TCN, whole window", times["whole"], without_calls(times), 4)
    calls = "; ".join(f"{name} {microseconds(times[f'{name} call'])}" for name in without_calls(times))
    yield Row("a peer's Python call, left out above", "", calls, "", "", None)


def ffnn(contest: Contest) -> Iterator[Row]:
    recipe = packaged_recipes()["ankle_ffnn"]
    raw, scaled = recipe_columns(contest, recipe)
    runner = contest.build(recipe).load()
    expected = in_model_units(runner, runner.steps(raw)[0])
    ours = {"C": c_pass(runner, raw), "Python": python_pass(runner.step, list(raw))}
    times = race(ours | peer_passes(keras_model(recipe), list(scaled[:, None]), expected))
    from_python = {name: times[name] for name in without_calls(times)}
    yield speed_row("FFNN from C; peers from Python", times["C"], from_python, 1)
    yield speed_row("FFNN, all from Python", times["Python"], from_python, 1)


def insole_signals(contest: Contest) -> Array:
    """32 real channels, standardised."""
    table = read_table(contest.data / "test/insole_imu_moments_walk.csv")
    signals = np.column_stack([table[name] for name in table.dtype.names[4:36]])
    return ((signals - signals.mean(axis=0)) / signals.std(axis=0)).astype(np.float32)


def recurrent_baseline(name: str, stateful: bool = False) -> Any:
    """The CWT-BiLSTM paper's LSTM or GRU, with random weights, on 303 samples or with state on one."""
    import tf_keras  # its layers export as ONNX's own LSTM and GRU; Keras 3's GRU would be a slow loop

    tf_keras.utils.set_random_seed(0)
    layers, kind = tf_keras.layers, getattr(tf_keras.layers, name)
    start = tf_keras.Input(batch_shape=(1, 1, 32)) if stateful else tf_keras.Input((303, 32))
    stack = [kind(64, return_sequences=True, stateful=stateful), kind(32, stateful=stateful)]
    return tf_keras.Sequential([start, *stack, layers.Dense(128, "relu"), layers.Dense(3)])


def recurrent(contest: Contest) -> Iterator[Row]:
    import onnx

    windows = windows_of(insole_signals(contest)[:340], 303)
    for name in ("LSTM", "GRU"):
        model = recurrent_baseline(name)
        if name.upper() not in {
            node.op_type for node in onnx.load_from_string(peers.to_onnx(model)).graph.node
        }:
            raise SystemExit(f"The export has no {name} operator, which would slow ONNX Runtime.")
        runner = contest.build(model).load()
        passes = peer_passes(model, list(windows[:, None]), runner.steps(windows)[0])
        times = race({"ours": c_pass(runner, windows)} | passes)
        yield speed_row(f"{name} 64 + 32, whole window", times["ours"], without_calls(times), 1.5)


def recipe_columns(contest: Contest, recipe: Path) -> tuple[Array, Array]:
    """The peers get their inputs ready scaled; onbeat scales them in its step."""
    table = read_table(contest.data / "test" / TABLE)
    raw, scaled = raw_columns(recipe, table, "inputs"), scaled_columns(recipe, table, "inputs")
    return np.ascontiguousarray(raw), np.ascontiguousarray(scaled, np.float32)


def in_model_units(runner: onbeat.Runner, outputs: Array) -> Array:
    mean, std = runner.manifest.interface.outputs[0].scaling
    return (outputs - mean) / std


def keras_model(recipe: Path) -> Any:
    import keras

    return keras.models.load_model(recipe.with_suffix(".keras"))
