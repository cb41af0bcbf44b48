"""Builds to an error budget, beside our own float32 and the runtimes' post-training int8."""

from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

import onbeat
from onbeat.compiler.ops import Array
from onbeat.driver.precision.holdout import CHOOSING_SHARE
from onbeat.examples import packaged_recipes

from . import networks, peers
from .arm import CYCLES, M4, MUSCLES
from .contest import Contest, Row, c_pass, speed_row, trained_ensemble, windows_of
from .timing import python_pass, race

MILLION = 10**6


def _auto(contest: Contest, source: Any, data: Any, bound: str = "1%", target: str = "") -> onbeat.Bundle:
    there = replace(contest, target=target or contest.target)
    bundle = there.build(source, precision="auto", max_error=bound, data=data)
    if not onbeat.verify(bundle).passed:
        raise SystemExit(f"{bundle.manifest.name} fails verify on {there.target}.")
    return bundle


def _flash_row(what: str, bundle: onbeat.Bundle, goal: float) -> Row:
    before, after = (cost.flash_bytes for cost in bundle.costs)
    sizes = f"{after / 1e3:.1f} kB", f"float32 {before / 1e3:,.1f} kB", f"{100 * after / before:.1f} %"
    return Row(what, *sizes, f"{goal:g} %", 100 * after / before <= goal)


def _errors(actual: Array, expected: Array) -> tuple[float, float]:
    """The RMS and the largest, in percent of each output's range."""
    shares = 100 * np.abs(actual.reshape(expected.shape) - expected) / np.ptp(expected, axis=0)
    return float(np.sqrt(np.mean(shares**2))), float(shares.max())


def small_tcn(contest: Contest) -> Iterator[Row]:
    recipe = packaged_recipes()["knee_tcn"]
    data = contest.data / "test" / MUSCLES
    start = perf_counter()
    small = contest.build(recipe, precision="auto", max_error="1%", data=data)
    seconds = perf_counter() - start
    yield Row("TCN at 1 %, the whole build", f"{seconds:.1f} s", "", "", "under 30 s", seconds < 30)
    yield _flash_row("TCN at 1 %, flash", small, 32)
    yield from _beside_the_runtimes(contest, small.load(), contest.build(recipe).load())

    bundle = _auto(contest, recipe, data, target=M4)
    yield _flash_row(f"the same on `{M4}`, flash", bundle, 32)
    counted = onbeat.profile(bundle, data, rate=200).instructions
    assert counted
    ratio = counted.worst / bundle.manifest.multiplies
    yield Row(
        f"the same on `{M4}`",
        f"{counted.worst:,} instructions",
        "",
        f"{ratio:.3g} for each MAC",
        "1.7",
        ratio <= 1.7,
    )
    report = onbeat.profile(_auto(contest, recipe, data, target="rp2040"), data, rate=200)
    estimate = f"{report.worst_us / report.margin / 1e3:.3g} ms"
    worst = f"{report.worst_us / 1e3:.3g} ms with the margin"
    yield Row("the same on `rp2040`, estimated", estimate, "", worst, "200 Hz", report.passed)


def _int8_peers(contest: Contest, model: Any, cases: Array) -> tuple[dict[str, peers.Step], Array]:
    """Calibrated on the part of the cases that onbeat chooses on. Returns the other part too."""
    seen, unseen = np.split(cases[:, None], [int(len(cases) * CHOOSING_SHARE)])
    in_onnx = peers.in_int8(peers.to_onnx(model), list(seen), contest.scratch)
    return {
        "LiteRT int8": peers.litert(peers.to_tflite(model, list(seen))),
        "ONNX Runtime int8": peers.onnx_runtime(in_onnx),
    }, unseen


def _error_row(
    model: Any, unseen: Array, outputs: Array, steps: dict[str, peers.Step], goal: float | None
) -> Row:
    """Against Keras. Our `outputs` end with those on the unseen cases."""
    expected = model(unseen[:, 0]).numpy()
    theirs = {
        name: _errors(np.array([step(x).copy() for x in unseen]), expected) for name, step in steps.items()
    }
    ours = _errors(outputs[-len(unseen) :], expected)
    text = "{:.3f} %, {:.2f} %".format
    ratio = theirs["LiteRT int8"][0] / ours[0]
    listed = "; ".join(f"{name} {text(*errors)}" for name, errors in theirs.items())
    wanted, met = ("", None) if goal is None else (f"{goal:g}×", ratio >= goal)
    return Row(
        "its RMS and largest error, of the range", text(*ours), listed, f"{ratio:.1f}× less", wanted, met
    )


def _beside_the_runtimes(contest: Contest, small: onbeat.Runner, full: onbeat.Runner) -> Iterator[Row]:
    recipe = packaged_recipes()["knee_tcn"]
    window = small.manifest.interface.window
    raw, scaled = networks.recipe_columns(contest, recipe)
    model = networks.keras_model(recipe)
    steps, unseen = _int8_peers(contest, model, windows_of(scaled, window))
    yield _error_row(model, unseen, networks.in_model_units(small, small.steps(raw)[0]), steps, 3)

    passes = {name: python_pass(step, list(unseen)) for name, step in steps.items()}
    times = race({"small": c_pass(small, raw), "our float32": c_pass(full, raw)} | passes)
    yield speed_row("TCN at 1 %, streamed", times.pop("small"), times, 1.5)


def small_lstm(contest: Contest) -> Iterator[Row]:
    signals = networks.insole_signals(contest)
    data = contest.scratch / "insole.npz"
    np.savez(data, input_0=signals, trial=np.zeros(len(signals)))
    model = networks.recurrent_baseline("LSTM")
    bundle = _auto(contest, model, data)
    yield _flash_row("LSTM 64 + 32 at 1 %, flash", bundle, 35)
    steps, unseen = _int8_peers(contest, model, windows_of(signals, bundle.manifest.interface.window))
    yield _error_row(model, unseen, bundle.load().steps(unseen.reshape(len(unseen), -1))[0], steps, None)
    yield _flash_row("the same on `stm32h743`", _auto(contest, model, data, target="stm32h743"), 35)

    model = networks.recurrent_baseline("LSTM", stateful=True)
    rows = signals[np.arange(MILLION) % len(signals)]
    small, full = (
        b.load().steps(rows)[0] for b in (_auto(contest, model, data), contest.build(model, data=data))
    )
    first, last = (_errors(small[part], full[part]) for part in (np.s_[:10_000], np.s_[-10_000:]))
    ours = f"RMS {first[0]:.3f} % in the first 10,000, {last[0]:.3f} % in the last"
    worst = _errors(small, full)[1]
    met = worst <= 1 and last[0] <= 1.1 * first[0]
    yield Row("the same with state, a million steps", ours, "", f"at most {worst:.2f} %", "no drift", met)


def small_forest(contest: Contest) -> Iterator[Row]:
    for target in (contest.target, M4):
        bundle = _auto(
            contest, packaged_recipes()["ankle_xgboost"], contest.data / "test" / CYCLES, "0.1%", target
        )
        before, after = (cost.flash_bytes / 1e3 for cost in bundle.costs)
        what = f"XGBoost at 0.1 % on `{bundle.manifest.target.name}`, flash"
        yield Row(what, f"{after:.1f} kB", f"float32 {before:.1f} kB", "", "80 kB", after <= 80)


def small_ensemble(contest: Contest) -> Iterator[Row]:
    members, rows = trained_ensemble(contest.data)
    data = contest.scratch / "stances.npz"
    np.savez(data, input_0=rows)
    small = _auto(contest, members, data)
    full = contest.build(members, data=data)
    yield _flash_row("GP ensemble at 1 %, flash", small, 10)
    times = race({"small": c_pass(small.load(), rows), "our float32": c_pass(full.load(), rows)})
    yield speed_row("the same, one step", times.pop("small"), times, 10)
    report = onbeat.profile(_auto(contest, members, data, target="teensy-4.1"), rate=333)
    worst = f"{report.worst_us / 1e3:.3g} ms with the margin"
    yield Row("the same on `teensy-4.1`, estimated", worst, "", "", "333 Hz", report.passed)
