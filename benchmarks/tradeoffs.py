"""Quantises each example in several ways, verifies each build, and shows its error against size and time."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import onbeat
from onbeat.examples import packaged_recipes
from onbeat.profiles import host_cpu
from onbeat.validation.data.read import read_data
from onbeat.validation.timing.costs import cost_of

from .arm import CYCLES, MUSCLES
from .contest import trained_ensemble

BOARD = "stm32h743"  # whose flash and RAM hold a build of each example
LOWEST_SHOWN = 1e-5  # a forest in float32 has no error, and the axis is logarithmic
# Each is a precision and its bound.
FLOAT = ("f32", "0.01%")
FORMATS = [FLOAT, ("f16", "1%"), ("int16", "1%"), ("int8", "1%"), ("int8x8", "10%")]
LEAVES = [FLOAT, ("int16", "0.1%"), ("int8", "1%")]
POINTS = [FLOAT, ("f16", "0.1%"), ("f16", "1%"), ("f16", "5%")]


@dataclass(frozen=True)
class Point:
    """One way to build an example. The board's figures are None where it does not fit."""

    precision: str
    bound: str
    error: float  # the largest, in percent of the range
    host_kb: float
    host_us: float | None
    board_kb: float | None = None
    board_us: float | None = None


def examples(data: Path, network: Path, scratch: Path) -> dict[str, tuple[Any, Path, list[tuple[str, str]]]]:
    recipes = packaged_recipes()
    muscles = data / "test" / MUSCLES
    members, rows = trained_ensemble(data)
    stances = scratch / "stances.npz"
    np.savez(stances, input_0=rows)
    return {
        "ankle_xgboost": (recipes["ankle_xgboost"], data / "test" / CYCLES, LEAVES),
        **{name: (recipes[name], muscles, FORMATS) for name in ("ankle_ffnn", "knee_tcn", "knee_arx")},
        **{name: (recipes[name], muscles, POINTS) for name in ("ankle_gp", "ankle_svr", "knee_narx")},
        "gp_ensemble": (members, stances, POINTS),
        "cwt_bilstm": (network / "cwt_bilstm.keras", network / "test_inputs.npz", FORMATS),
    }


def verified(source: Any, target: str, scratch: Path, **options: Any) -> tuple[onbeat.Bundle, float]:
    """With its largest error. A quantised bundle's own rows are those that it was not calibrated on."""
    bundle = onbeat.build(source, target, mkdtemp(dir=scratch), **options)
    report = onbeat.verify(bundle)
    if not report.passed or report.self_reference:
        raise SystemExit(f"{bundle.manifest.name} fails verify on {target} with {options}.")
    return bundle, max(100 * output.max_error / output.range for output in report.outputs)


def points(source: Any, data: Path, builds: list[tuple[str, str]], scratch: Path) -> Iterator[Point]:
    for precision, bound in builds:
        options = {"precision": precision, "max_error": bound, "data": data}
        try:
            host, error = verified(source, "host", scratch, **options)
        except onbeat.BoundNotMetError:
            continue
        golden = read_data(host.path / "golden.npz", host.manifest.interface)
        cost = cost_of(host.manifest, host.library, golden)
        point = Point(precision, bound, error, host_kb=cost.flash_bytes / 1e3, host_us=cost.step_us)
        try:
            board, board_error = verified(source, BOARD, scratch, **options)
        except onbeat.DoesNotFitError:
            yield point
            continue
        yield replace(
            point,
            error=max(error, board_error),
            board_kb=board.manifest.flash_bytes / 1e3,
            board_us=onbeat.profile(board).worst_us,
        )


def plot(results: dict[str, list[Point]], path: Path) -> None:
    titles = {
        "host_kb": "flash on x86-64, kB",
        "host_us": "a step on x86-64, µs, measured",
        "board_us": f"the worst tick on {BOARD}, µs, estimated",
    }
    markers = {"f32": "o", "f16": "s", "int16": "D", "int8": "^", "int8x8": "v"}
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "onbeat", "font.size": 9})
    figure, panels = plt.subplots(1, 3, sharey=True, figsize=(11, 4.6), layout="constrained")
    for panel, (field, title) in zip(panels, titles.items(), strict=True):
        panel.set(xscale="log", yscale="log", xlabel=title)
        panel.grid(color="0.9")
        for number, (name, builds) in enumerate(results.items()):
            shown = [point for point in builds if getattr(point, field)]
            costs = [getattr(point, field) for point in shown]
            errors = [max(point.error, LOWEST_SHOWN) for point in shown]
            panel.plot(costs, errors, f"C{number}", linewidth=1, label=name)
            for point, cost, error in zip(shown, costs, errors, strict=True):
                panel.plot(cost, error, f"C{number}{markers[point.precision]}", markersize=5)
    for name, marker in markers.items():
        panels[0].plot([], [], f"k{marker}", markersize=5, label=name)
    panels[0].set_ylabel(f"largest error, % of the range; at least {LOWEST_SHOWN:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, metadata={"Date": None})


def text(value: float | None) -> str:
    if value is None:
        return "does not fit"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main(data: Path, network: Path, picture: Path) -> None:
    print(f"{host_cpu()}, {onbeat.list_targets()['host'].name}\n")
    headings = f"x86-64, kB | time against f32 | `{BOARD}`, kB | µs, estimated"
    print(f"| example | precision | bound | error, % | {headings} |")
    print("|---" * 8 + "|")
    results = {}
    with TemporaryDirectory(prefix="onbeat-") as folder:
        for name, example in examples(data, network, Path(folder)).items():
            results[name] = list(points(*example, Path(folder)))
            for number, point in enumerate(results[name]):
                title = f"`{name}`" if number == 0 else ""
                # The times themselves belong to `make bench`, and would differ from run to run.
                relative_time = f"{point.host_us / results[name][0].host_us:.2f}"
                costs = text(point.host_kb), relative_time, text(point.board_kb), text(point.board_us)
                cells = title, point.precision, point.bound, f"{point.error:.2g}", *costs
                print("|", " | ".join(cells), "|", flush=True)
    plot(results, picture)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
