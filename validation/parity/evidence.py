"""Counts what a comparison rested on, and says when that is too little to pass."""

import numpy as np

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array
from onbeat.validation.data.dataset import Data

from .flags import RowKind, row_kinds
from .report import ParityReport, RowCounts

FEWEST_RESULTS = 5
FEWEST_IN_A_SPOT_CHECK = 3
# Fewer results than this are also too few if their rows are only a sliver of the data.
MANY_RESULTS = 100
SMALLEST_SHARE = 0.1
MOST_LOST_SHARE = 0.5  # of rows that are stale or left out


def count_rows(data: Data, interface: Interface, left_out: Array) -> RowCounts:
    """`left_out` are rows of the data that have a result, but no expected output to compare it with."""
    kinds = row_kinds(data, interface)
    is_left_out = np.zeros(len(data), bool)
    is_left_out[left_out] = True

    def count(kind: RowKind) -> int:
        return int(np.count_nonzero((kinds == kind) & ~is_left_out))

    return RowCounts(
        total=len(data),
        results=count(RowKind.FRESH),
        held=count(RowKind.HELD),
        warming_up=count(RowKind.WARMING_UP),
        stale=count(RowKind.STALE),
        gated=count(RowKind.GATED),
        left_out=len(left_out),
    )


def why_too_thin(report: ParityReport, interface: Interface, is_spot_check: bool) -> str | None:
    """Why this comparison cannot show that the model is right, or None if it can.

    A spot check may be of a handful of cases, provided that most of them have a result.
    """
    rows = report.rows
    assert rows
    after_warm_up = rows.total - rows.warming_up
    with_result = rows.results + rows.held
    compared = min(rows.results, report.rows_compared)  # a file may have outputs for only some rows
    is_handful_of_cases = is_spot_check and 2 * compared >= rows.total
    fewest = FEWEST_IN_A_SPOT_CHECK if is_spot_check else FEWEST_RESULTS
    too_few = compared < fewest and not is_handful_of_cases
    if too_few or is_sliver(rows.results, with_result, after_warm_up):
        results = "1 result" if compared == 1 else f"{compared:,} results"
        return f"The model gave only {results} that could be compared: {rows.shares}. {_remedy(rows)}"

    # A wearer who stands still makes a model of strides stale, and that is no fault of the data.
    may_stand = bool(interface.chain and interface.chain.contacts)
    lost = rows.left_out if may_stand else rows.left_out + rows.stale
    if lost > MOST_LOST_SHARE * after_warm_up:
        return f"Most rows could not be compared: {rows.shares}. {_remedy(rows)}"
    return None if is_spot_check else _why_outputs_show_nothing(report, with_result)


def _why_outputs_show_nothing(report: ParityReport, with_result: int) -> str | None:
    """An output that sits at a limit, or never moves, would be the same for many a wrong model."""
    saturated = report.flags.get("SATURATED", 0)
    free = max(0, with_result - saturated)
    if saturated and (free < FEWEST_RESULTS or is_sliver(free, free, with_result)):
        return (
            f"{saturated:,} of {with_result:,} results raise SATURATED, so they show little of the model. "
            "Give data in the range that it was trained on, or correct its scaling or its limits."
        )
    if all(output.range == 0 for output in report.outputs):
        return "The expected outputs never vary on these data. Give a recording in which the wearer moves."
    return None


def is_sliver(count: int, rows: int, all_rows: int) -> bool:
    """Whether `count` values on `rows` rows are too small a part of all the rows to speak for them."""
    return count < MANY_RESULTS and rows < SMALLEST_SHARE * all_rows


def _remedy(rows: RowCounts) -> str:
    """The way out for whatever took the most rows."""
    remedies = [
        (rows.warming_up + rows.held, "Give a longer recording."),
        (rows.stale, "Give a recording in which each sensor works, and the wearer moves."),
        (rows.gated, "Give a recording in which the gate opens, or correct its `range`."),
        (rows.left_out, "Give data without wild samples, on which the expected outputs are finite."),
    ]
    return max(remedies, key=lambda entry: entry[0])[1]
