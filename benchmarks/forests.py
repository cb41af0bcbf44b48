"""The boosted trees against TL2cgen."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

import onbeat
from onbeat.compiler.ops import Array
from onbeat.examples import packaged_recipes
from onbeat.examples.training import read_table, scaled_columns

from . import peers
from .contest import Contest, Row, check_agreement, peer_c_pass, peer_results, speed_row
from .timing import BundlePass, Time, race


def against_tl2cgen(
    contest: Contest, model: Path, runner: onbeat.Runner, rows: Array
) -> tuple[Time, dict[str, float], int]:
    """Our time, and TL2cgen's best time and size."""
    built = peers.tl2cgen(model, rows, Path(mkdtemp(dir=contest.scratch)))
    ours = runner.steps(rows)[0]
    for step, _ in built.values():
        check_agreement("TL2cgen", ours, peer_results(step, rows, ours.shape[1]))
    passes = {name: peer_c_pass(step, rows, ours.shape[1]) for name, (step, _) in built.items()}
    times = race({"ours": BundlePass(runner, rows)} | passes)
    return times.pop("ours"), {"TL2cgen": min(times.values())}, min(size for _, size in built.values())


def xgboost(contest: Contest) -> Iterator[Row]:
    recipe = packaged_recipes()["ankle_xgboost"]
    table = read_table(contest.data / "test" / "gait_cycle_ankle.csv")
    rows = np.ascontiguousarray(
        scaled_columns(recipe, table[table["gait_cycle"] <= 70], "inputs"), np.float32
    )
    runner = contest.build(recipe.with_suffix(".ubj")).load()
    ours, theirs, peer_size = against_tl2cgen(contest, recipe.with_suffix(".ubj"), runner, rows)
    yield speed_row("XGBoost 50 × 8", ours, theirs, 3)
    size = runner.manifest.flash_bytes
    yield Row(
        "XGBoost 50 × 8, size",
        ours=f"{size / 1e3:.0f} kB",
        peers=f"TL2cgen {peer_size / 1e3:.0f} kB",
        result=f"{100 * size / peer_size:.0f} %",
        goal="under 50 %",
        met=size < peer_size / 2,
    )
