"""What each benchmark is given, and what it returns."""

import ctypes
import runpy
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import onbeat
from onbeat.compiler.ops import Array
from onbeat.validation.stopwatch import Stopwatch

from .timing import Pass


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    peers: str
    result: str
    goal: str
    met: bool | None  # None for a row that has no goal


@dataclass(frozen=True)
class Contest:
    data: Path
    scratch: Path
    target: str

    def build(self, source: Any, **options: Any) -> onbeat.Bundle:
        return onbeat.build(source, self.target, mkdtemp(dir=self.scratch), **options)


def example_module(path: str) -> SimpleNamespace:
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / path)))


def trained_ensemble(data: Path) -> tuple[list[Any], Array]:
    """The example's members, and its test inputs."""
    example = example_module("gp_ensemble/models.py")
    training, test = example.scaled_stances(data)
    return example.ensemble(training), test[:, :-1]


def windows_of(recording: Array, length: int) -> Array:
    return np.ascontiguousarray(sliding_window_view(recording, length, axis=0).swapaxes(1, 2))


def c_pass(runner: onbeat.Runner, rows: Array) -> Pass:
    outputs = runner.manifest.interface.output_size
    stopwatch = Stopwatch(runner.step_function, runner.state_pointer, rows.reshape(len(rows), -1), outputs)
    return lambda: runner and stopwatch.mean()  # the runner owns the state


def peer_c_pass(step: Any, rows: Array) -> Pass:
    return Stopwatch(step, ctypes.c_void_p(), rows, 1).mean


def check_agreement(name: str, ours: Array, theirs: Array) -> None:
    """A race means nothing unless both compute the same."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    if not np.abs(ours - theirs).max() <= 1e-4 * np.ptp(theirs):
        raise SystemExit(f"{name} and onbeat give different outputs.")


def microseconds(value: float) -> str:
    return f"{value:,.0f} µs" if value >= 100 else f"{value:.3g} µs"


def speed_row(what: str, ours: float, peers: dict[str, float], goal: float | None) -> Row:
    ratio = min(peers.values()) / ours
    listed = "; ".join(f"{name} {microseconds(time)}" for name, time in peers.items())
    wanted = "" if goal is None else f"{goal:g}×" if goal > 1 else "faster"
    met = None if goal is None else ratio >= goal
    return Row(what, microseconds(ours), listed, f"{ratio:,.1f}× faster", wanted, met)
