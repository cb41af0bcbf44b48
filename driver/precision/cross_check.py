"""Proves a choice of formats on each subject or trial, under a calibration that never saw it.

One held-out wearer may be a lucky one. So each fold of the groups is held out in turn, and the same formats
are calibrated anew on the others.
"""

from dataclasses import dataclass

import numpy as np

from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import by_time
from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program
from onbeat.compiler.quantize import Quantizer
from onbeat.compiler.quantize.cases import Cases
from onbeat.validation.data.dataset import Data
from onbeat.validation.reference.schedule import Schedule

from .groups import Group
from .holdout import Fold, cases_of, watched_ranges_of
from .search import Choices, Search
from .yardstick import Errors, Yardstick


@dataclass(frozen=True)
class GroupErrors:
    """How far one subject or trial is off."""

    group: Group
    errors: Errors
    unseen_rows: int  # that were judged under a calibration that never saw the group
    outside_rows: int  # that were not, as their inputs lie so far outside that calibration that it gives up


class FoldCheck:
    """The float graph's outputs on one fold's groups, and a calibration on the other groups."""

    def __init__(
        self,
        program: Program,
        data: Data,
        fold: Fold,
        quantizer: Quantizer | None,
        *,
        rows_of_each: int,
        multiplies_of_each: float,
    ) -> None:
        """`quantizer` is None where the other groups are too little to calibrate on."""
        self._groups = fold.held_out
        self._quantizer = quantizer
        parts = [data.subset(list(group.parts)) for group in fold.held_out]
        by_group = [cases_of(part, program, rows_of_each, multiplies_of_each) for part in parts]
        self._group_of_row = np.repeat(np.arange(len(by_group)), [len(cases) for cases in by_group])
        self._yardstick = Yardstick(program, Cases.joined(by_group))
        self._is_outside = _outside_rows(self._yardstick.cases, fold.choosing(data), program)

    def errors(self, shipped: Program, search: Search, chosen: Choices, headroom: float) -> list[GroupErrors]:
        """Each row counts with the larger of its errors in the build that ships and in this fold's."""
        distances = self._yardstick.distances(shipped.windowed)
        is_outside = np.zeros_like(self._is_outside)
        is_unseen = np.full_like(is_outside, self._quantizer is not None)
        if self._quantizer not in (None, search.quantizer) and chosen != search.unchanged:
            if shipped.watched_ranges:
                is_outside = self._is_outside
                is_unseen = ~is_outside
            unseen_distances = self._yardstick.distances(self._graph(search, chosen, headroom))
            for worst, unseen in zip(distances, unseen_distances, strict=True):
                worst[is_unseen] = np.maximum(worst, unseen)[is_unseen]

        results = []
        for index, group in enumerate(self._groups):
            rows = self._group_of_row == index
            errors = Errors.of([values[rows] for values in distances])
            results.append(
                GroupErrors(group, errors, int(is_unseen[rows].sum()), int(is_outside[rows].sum()))
            )
        return results

    def _graph(self, search: Search, chosen: Choices, headroom: float) -> Graph:
        """The same formats under this fold's calibration, whose layers come in the same order."""
        assert self._quantizer
        pairs = zip(self._quantizer.layers(("f32",)), search.layers, strict=True)
        return self._quantizer.graph({here.node: chosen[there.node] for here, there in pairs}, headroom)


def _outside_rows(cases: Cases, calibrated_on: Data, program: Program) -> Array:
    """A mask of the cases that read an input outside the watched ranges, or whose state has read one."""
    schedule = Schedule.of_each_window(calibrated_on, program.interface)
    low, high = np.transpose(watched_ranges_of(schedule.samples))
    is_outside = np.zeros(len(cases), bool)
    first = 0
    for x, port in zip(cases.inputs, schedule.takes.inputs, strict=True):
        windows = by_time(x, port.shape, port.time_axis)
        channels = slice(first, first + port.width)
        is_outside |= ((windows < low[channels]) | (windows > high[channels])).any(axis=(1, 2))
        first += port.width
    for run in cases.runs:
        is_outside[run.start : run.stop] = np.logical_or.accumulate(is_outside[run.start : run.stop])
    return is_outside
