"""Shares the pieces of a spread model out among its slices. Each step runs one slice."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Scan
from onbeat.profiles import Profile

from .cost import cycles, cycles_of
from .pieces import InRows

_LIMITS_TRIED = 4096


def assign_slices(
    graph: Graph, profile: Profile, count: int, measured_cycles: Sequence[Sequence[float]]
) -> dict[Node, Array]:
    """For each computed node, the slice of each of its pieces.

    `measured_cycles` has the cycles of each slice in each earlier build, which correct the rough costs.
    """
    pieces = {node: _piece_cycles(node, profile) for node in graph.nodes if node.is_computed}
    if not pieces:
        return {}
    costs = 1.0 + np.concatenate(list(pieces.values()))
    slices = share_out(costs.tolist(), count)
    for measured in measured_cycles:  # that build had the slices which are chosen at this point
        costs *= np.array(measured)[slices] / np.bincount(slices, costs)[slices]
        slices = share_out(costs.tolist(), count)
    ends = np.cumsum([len(node_pieces) for node_pieces in pieces.values()])
    return dict(zip(pieces, np.split(slices, ends[:-1]), strict=True))


def share_out(costs: Sequence[float], count: int) -> Array:
    """The slice of each piece, in their order, so that the longest slice is as short as it can be."""

    def is_enough(limit: float) -> bool:
        return max(_fill_slices(costs, limit), default=0) < count

    limits = np.geomspace(1 + sum(costs) / count, 2 + sum(costs), _LIMITS_TRIED).tolist()
    lowest = limits[bisect_left(limits, True, key=is_enough)]
    return np.array(_fill_slices(costs, lowest))


def _fill_slices(costs: Sequence[float], limit: float) -> list[int]:
    """The slice of each piece, if a new slice starts whenever the next piece would pass the limit."""
    slices = []
    current = 0
    used = 0.0
    for cost in costs:
        if used and used + cost > limit:
            current += 1
            used = 0.0
        used += cost
        slices.append(current)
    return slices


def _piece_cycles(node: Node, profile: Profile) -> list[float]:
    """Each pass of a loop is a piece. Any other node is one piece."""
    op = node.op
    if isinstance(op, Scan):
        return [cycles_of(op.body, profile)] * op.length
    if isinstance(op, InRows):
        return [cycles(op.piece, profile)] * op.count
    return [cycles(node, profile)]
