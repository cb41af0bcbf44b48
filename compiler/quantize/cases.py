"""Runs a graph over a user's data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from onbeat.compiler.graph import Graph
from onbeat.compiler.ops import Array, Op, Scan

VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Cases:
    """One row in each of `inputs` for each step. With `runs`, the steps of each follow from a reset."""

    inputs: list[Array]
    runs: tuple[range, ...] = ()

    def __len__(self) -> int:
        return len(self.inputs[0])

    def in_pieces(self, length: int) -> "Cases":
        """Short runs go side by side, and so take less time."""
        pieces = (run[start : start + length] for run in self.runs for start in range(0, len(run), length))
        return replace(self, runs=tuple(pieces))

    def results(self, graph: Graph) -> list[Array]:
        results = [np.zeros((len(self), *node.shape)) for node in graph.results]
        for rows, _, values in self._steps(graph):
            for result, value in zip(results, values, strict=True):
                result[rows] = value
        return results

    def states(self, graph: Graph) -> dict[Op, Array]:
        """What the graph carries into each step."""
        states: dict[Op, Array] = {}
        for rows, state, _ in self._steps(graph) if self.runs else ():
            for op, value in state.items():
                states.setdefault(op, np.zeros((len(self), *value.shape[1:])))[rows] = value
        return states

    def batches(self, graph: Graph) -> list[Array]:
        """The rows, in parts whose values fit in memory."""
        # Python's own time for each step of a loop outweighs the cache.
        most = VALUES_AT_ONCE * (8 if any(isinstance(node.op, Scan) for node in graph.nodes) else 1)
        count = -(-len(self) * sum(node.size for node in graph.nodes if node.inputs) // most)
        return np.array_split(np.arange(len(self)), min(len(self), max(1, count)))

    def _steps(self, graph: Graph) -> Iterator[tuple[Array, dict[Op, Array], list[Array]]]:
        if not self.runs:
            yield from (
                (rows, {}, graph.evaluate([x[rows] for x in self.inputs])) for rows in self.batches(graph)
            )
            return
        runs = sorted(self.runs, key=len, reverse=True)
        starts, lengths = np.array([(run.start, len(run)) for run in runs]).T
        state: dict[Op, Array] = {}
        for step in range(lengths[0]):
            rows = starts[lengths > step] + step
            before = {op: value[: len(rows)] for op, value in state.items()}
            state = dict(before)
            yield rows, before, graph.evaluate([x[rows] for x in self.inputs], state)
