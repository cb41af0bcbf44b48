"""What the float graph's values are on a user's data."""

from collections import defaultdict
from functools import partial

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, KernelMachine, Linear, Op, Scan

from .cases import Cases

SAMPLES, SAMPLED_VALUES = 6000, 2**23  # for each layer


class Calibration:
    def __init__(self, graph: Graph, cases: Cases) -> None:
        self._extremes: dict[Node, tuple[Array, Array]] = {}
        self._samples: dict[Node, list[Array]] = defaultdict(list)
        self._random, self._cases = np.random.default_rng(0), len(cases)
        states = cases.states(graph)
        for rows in cases.batches(graph):
            state = {op: value[rows] for op, value in states.items()}
            self._observe(graph, [x[rows] for x in cases.inputs], state)
        carries = graph.next_states
        for node in graph.all_nodes:
            if node.op in carries:
                self._join(node, carries[node.op])
            elif isinstance(op := node.op, Scan):
                for pair in zip(op.body.inputs[: op.carried], op.body.outputs, strict=False):
                    self._join(*pair)

    def pool(self, uses: list[Node]) -> None:
        """For the uses of one set of weights. They then round alike, and so are stored once."""
        for nodes in (uses, [node.inputs[0] for node in uses]):
            for node in nodes[1:]:
                self._widen(nodes[0], np.stack(self._extremes[node]))
            self._extremes |= dict.fromkeys(nodes, self._extremes[nodes[0]])
        samples = [np.concatenate(self._samples[node])[place :: len(uses)] for place, node in enumerate(uses)]
        self._samples |= dict.fromkeys(uses, samples)

    def extremes(self, node: Node) -> tuple[Array, Array]:
        """The lowest and highest finite value at each place along the last axis."""
        low, high = self._extremes[node]
        return np.where(low <= high, low, 0), np.where(low <= high, high, 0)

    def magnitude(self, node: Node) -> float:
        return float(np.abs(self.extremes(node)).max())

    def samples(self, layer: Node) -> Array:
        """Of a linear layer, what one result reads, as [sample, tap, channel]. Of a machine, its input."""
        samples = np.concatenate(self._samples[layer])
        return samples[np.isfinite(samples.reshape(len(samples), -1)).all(axis=1)]

    def _observe(
        self, graph: Graph, inputs: list[Array], state: dict[Op, Array], repeats: int = 1
    ) -> list[Array]:
        values = {node: np.asarray(x, np.float64) for node, x in zip(graph.inputs, inputs, strict=True)}
        for node in graph.nodes:
            given = [values[source] for source in node.inputs]
            with np.errstate(all="ignore"):
                if isinstance(op := node.op, Scan):
                    body = partial(self._observe, op.body, state={}, repeats=repeats * op.length)
                    values[node] = op.run(body, *given)
                elif node not in values:
                    values[node] = state[op] if op in state else op.evaluate(*given)
            self._widen(node, values[node].reshape(-1, *node.shape[-1:] or [1]))
            if isinstance(op, Linear):
                self._sample(node, [read for _, read in op.taps(given[0])], repeats)
            elif isinstance(op, KernelMachine):
                self._samples[node].append(given[0])
        return [np.broadcast_to(values[node], (len(inputs[0]), *node.shape)) for node in graph.results]

    def _widen(self, node: Node, rows: Array) -> None:
        low, high = self._extremes.get(node, (np.inf, -np.inf))
        rows = rows if np.isfinite(rows).all() else np.where(np.isfinite(rows), rows, np.nan)
        self._extremes[node] = np.fmin(low, np.fmin.reduce(rows)), np.fmax(high, np.fmax.reduce(rows))

    def _join(self, state: Node, successor: Node) -> None:
        """Then both get one step, and nothing is rounded on the way back."""
        self._widen(state, np.stack(self._extremes[successor]))
        self._extremes[successor] = self._extremes[state]

    def _sample(self, layer: Node, taps: list[Array], repeats: int) -> None:
        positions, channels = taps[0].shape[:-1], taps[0].shape[-1]
        wanted = min(SAMPLES, SAMPLED_VALUES // (len(taps) * channels))
        count = min(int(np.prod(positions)), 1 + wanted * positions[0] // (self._cases * repeats))
        chosen = np.unravel_index(self._random.choice(np.prod(positions), count, replace=False), positions)
        self._samples[layer].append(np.stack([tap[chosen] for tap in taps], axis=1))
