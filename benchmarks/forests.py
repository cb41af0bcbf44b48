"""The boosted trees against TL2cgen."""

from collections.abc import Iterator

import numpy as np

from onbeat.examples import packaged_recipes
from onbeat.examples.training import read_table, scaled_columns
from onbeat.validation.runner import pointer

from . import peers
from .contest import Contest, Row, c_pass, check_agreement, peer_c_pass, speed_row
from .timing import race


def xgboost(contest: Contest) -> Iterator[Row]:
    recipe = packaged_recipes()["ankle_xgboost"]
    table = read_table(contest.data / "test" / "gait_cycle_ankle.csv")
    rows = np.ascontiguousarray(
        scaled_columns(recipe, table[table["gait_cycle"] <= 70], "inputs"), np.float32
    )
    runner = contest.build(recipe.with_suffix(".ubj")).load()
    built = peers.tl2cgen(recipe.with_suffix(".ubj"), rows, contest.scratch / "tl2cgen")
    for step, _ in built.values():
        theirs = np.zeros((len(rows), 1), np.float32)
        for row, output in zip(rows, theirs, strict=True):
            step(None, pointer(row), pointer(output))
        check_agreement("TL2cgen", runner.steps(rows)[0], theirs)

    times = race(
        {"ours": c_pass(runner, rows)} | {name: peer_c_pass(own[0], rows) for name, own in built.items()}
    )
    yield speed_row("XGBoost 50 × 8", times.pop("ours"), {"TL2cgen": min(times.values())}, 3)
    peer_size = min(size for _, size in built.values())
    size = runner.manifest.flash_bytes
    sizes = f"{size / 1e3:.0f} kB", f"TL2cgen {peer_size / 1e3:.0f} kB", f"{100 * size / peer_size:.0f} %"
    yield Row("XGBoost 50 × 8, size", *sizes, "under 50 %", size < peer_size / 2)
