"""Finds the cheapest format for each layer that keeps an error bound."""

from collections.abc import Callable, Mapping

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.interface import by_time
from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program
from onbeat.compiler.quantize import Choice, Layer, Quantizer
from onbeat.compiler.quantize.cases import Cases

Choices = dict[Node, Choice]
Progress = Callable[[str], object]


class Yardstick:
    """Holds a graph against the float one on some cases. An error of 1 is the bound."""

    def __init__(self, program: Program, cases: Cases, spans: list[Array] | None = None) -> None:
        """A percentage is of each output's range here or in `spans`, whichever is smaller."""
        self.cases, self._ports = cases, program.interface.core.outputs
        self._expected, limits, ranges = self._results(program.windowed), [], []
        for i, (port, y) in enumerate(zip(self._ports, self._expected, strict=True)):
            own = np.fmin.reduce(y, (0, 1)), np.fmax.reduce(y, (0, 1))
            span = spans[i] if spans else np.array(own)
            low, high = np.where((own[1] > own[0]) & (own[1] - own[0] < span[1] - span[0]), own, span)
            limits.append(program.max_error.in_units(low, high, port.output_step))
            ranges.append(high - low)
        self.limits, self.ranges = np.maximum(np.concatenate(limits), 1e-300), np.concatenate(ranges)

    def errors(self, graph: Graph) -> tuple[Array, Array]:
        """The largest and the RMS error of each output channel, in its units."""
        pairs = zip(self._results(graph), self._expected, strict=True)
        with np.errstate(invalid="ignore"):
            errors = [np.where(np.isnan(b), 0, np.nan_to_num(np.abs(a - b), nan=1e30)) for a, b in pairs]
        largest = np.concatenate([e.max(axis=(0, 1)) for e in errors])
        return largest, np.concatenate([np.sqrt(np.mean(e**2, axis=(0, 1))) for e in errors])

    def _results(self, graph: Graph) -> list[Array]:
        results = zip(self.cases.results(graph), self._ports, strict=True)
        return [by_time(np.where(np.isfinite(y), y, np.nan), p.shape, p.time_axis) for y, p in results]


class Search:
    def __init__(
        self, quantizer: Quantizer, layers: list[Layer], yardstick: Yardstick, progress: Progress
    ) -> None:
        self._quantizer, self.layers, self.yardstick, self._progress = quantizer, layers, yardstick, progress
        self._known: dict[frozenset[tuple[Node, Choice]], tuple[float, float]] = {}

    def choose(self, allowed: float) -> Choices:
        """From the cheapest formats up, each time where a byte buys most. Then down again where that holds.

        If no choice keeps this share of the bound, returns the most exact.
        """
        chosen = {layer.node: layer.choices[0] for layer in self.layers}
        while (error := self._report(chosen)) > allowed:
            offers = [
                offer for layer in self.layers if (offer := self._next_offer(layer, chosen[layer.node]))
            ]
            if not offers:
                finest = {layer.node: layer.choices[-1] for layer in self.layers}
                return finest if self.largest_error(finest) < error else chosen
            _, node, choice = max(offers, key=lambda offer: offer[0])
            chosen[node] = choice
        for layer in sorted(self.layers, key=lambda layer: -chosen[layer.node].bytes):
            cheaper = layer.choices[: layer.choices.index(chosen[layer.node])]
            for choice in cheaper[-2:]:
                if self.largest_error(chosen | {layer.node: choice}) <= allowed:
                    chosen[layer.node] = choice
                    break
        return chosen

    def largest_error(self, chosen: Mapping[Node, Choice]) -> float:
        return self._measure(chosen)[0]

    def shares(self, chosen: Choices) -> list[float]:
        """Each layer's part of the squared error, from a graph in which it alone is reduced."""
        own = np.array([self._alone(layer, chosen[layer.node]) for layer in self.layers])
        return (own / (own.sum() or 1)).tolist()

    def _report(self, chosen: Choices) -> float:
        is_new = frozenset(chosen.items()) not in self._known
        error, size = self.largest_error(chosen), sum(choice.bytes for choice in chosen.values())
        if is_new:
            self._progress(f"Tried {size:,} B of weights: {100 * error:,.1f} % of the bound")
        return error

    def _next_offer(self, layer: Layer, present: Choice) -> tuple[float, Node, Choice] | None:
        for choice in layer.choices[layer.choices.index(present) + 1 :]:
            if (gain := self._alone(layer, present) - self._alone(layer, choice)) > 0:
                return gain / max(choice.bytes - present.bytes, 1 + present.bytes / 10), layer.node, choice
        return None

    def _alone(self, layer: Layer, choice: Choice) -> float:
        return self._measure({layer.node: choice})[1] if choice != layer.full else 0

    def _measure(self, chosen: Mapping[Node, Choice]) -> tuple[float, float]:
        if (key := frozenset(chosen.items())) not in self._known:
            with np.errstate(over="ignore"):
                errors = (
                    np.array(self.yardstick.errors(self._quantizer.graph(chosen))) / self.yardstick.limits
                )
            largest, rms = np.minimum(errors, 1e100)
            self._known[key] = float(largest.max()), float(np.sum(rms**2))
        return self._known[key]
