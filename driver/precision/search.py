"""Finds the cheapest format for each layer that keeps an error bound."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.quantize import Choice, Layer, Quantizer
from onbeat.driver.requests import Progress

from .yardstick import Yardstick

Choices = dict[Node, Choice]
LARGEST_ERROR = 1e100  # so that its square is still finite
NARROWER_CHOICES_TO_TRY = 2


@dataclass(frozen=True)
class _Error:
    """Of one choice of formats, where 1 is the bound."""

    largest: float
    squared: float  # the sum of each output's squared RMS error


@dataclass(frozen=True)
class _Upgrade:
    """A wider format for one layer, and how much squared error it removes for each byte that it adds."""

    node: Node
    choice: Choice
    gain_per_byte: float


class Search:
    """Tries choices of formats on the yardstick's cases, and remembers what each gave."""

    def __init__(
        self, quantizer: Quantizer, layers: list[Layer], yardstick: Yardstick, progress: Progress
    ) -> None:
        self.layers = layers
        self.yardstick = yardstick
        self.quantizer = quantizer
        self._progress = progress
        self._known: dict[frozenset[tuple[Node, Choice]], _Error] = {}

    @property
    def cheapest(self) -> Choices:
        return {layer.node: layer.choices[0] for layer in self.layers}

    @property
    def unchanged(self) -> Choices:
        return {layer.node: layer.full for layer in self.layers}

    def choose(self, allowed: float) -> Choices:
        """From the cheapest formats up, each time where a byte buys most. Then down again where that holds.

        `allowed` is a share of the bound. If no choice keeps it, this returns the most exact.
        """
        chosen = self.cheapest
        error = self._try_aloud(chosen)
        while error > allowed:
            upgrade = self._best_upgrade(chosen)
            if upgrade is None:
                finest = {layer.node: layer.choices[-1] for layer in self.layers}
                return finest if self.largest_error(finest) < error else chosen
            chosen[upgrade.node] = upgrade.choice
            error = self._try_aloud(chosen)
        return self._narrowed_again(chosen, allowed)

    def largest_error(self, chosen: Mapping[Node, Choice]) -> float:
        """As a share of the bound."""
        return self._error_of(chosen).largest

    def shares(self, chosen: Choices) -> list[float]:
        """Each layer's part of the squared error, from a graph in which it alone is reduced."""
        errors = np.array([self._squared_error_alone(layer, chosen[layer.node]) for layer in self.layers])
        return (errors / (errors.sum() or 1)).tolist()

    def _narrowed_again(self, chosen: Choices, allowed: float) -> Choices:
        """A later upgrade can make an earlier one needless. The largest layers are tried first."""
        for layer in sorted(self.layers, key=lambda layer: -chosen[layer.node].bytes):
            cheaper = layer.choices[: layer.choices.index(chosen[layer.node])]
            for choice in cheaper[-NARROWER_CHOICES_TO_TRY:]:
                if self.largest_error(chosen | {layer.node: choice}) <= allowed:
                    chosen[layer.node] = choice
                    break
        return chosen

    def _try_aloud(self, chosen: Choices) -> float:
        """The largest error, with a line of progress for a choice that is new."""
        is_new = frozenset(chosen.items()) not in self._known
        error = self.largest_error(chosen)
        if is_new:
            size = sum(choice.bytes for choice in chosen.values())
            self._progress(f"Tried {size:,} B of weights: {100 * error:,.1f} % of the bound")
        return error

    def _best_upgrade(self, chosen: Choices) -> _Upgrade | None:
        upgrades = []
        for layer in self.layers:
            upgrade = self._next_upgrade(layer, chosen[layer.node])
            if upgrade:
                upgrades.append(upgrade)
        return max(upgrades, key=lambda upgrade: upgrade.gain_per_byte, default=None)

    def _next_upgrade(self, layer: Layer, present: Choice) -> _Upgrade | None:
        """The cheapest of the layer's wider formats that lowers its error."""
        for choice in layer.choices[layer.choices.index(present) + 1 :]:
            gain = self._squared_error_alone(layer, present) - self._squared_error_alone(layer, choice)
            if gain > 0:
                # A format of the same size is slower, so it is charged a tenth of the layer.
                added_bytes = max(choice.bytes - present.bytes, 1 + present.bytes / 10)
                return _Upgrade(layer.node, choice, gain / added_bytes)
        return None

    def _squared_error_alone(self, layer: Layer, choice: Choice) -> float:
        if choice == layer.full:
            return 0
        return self._error_of({layer.node: choice}).squared

    def _error_of(self, chosen: Mapping[Node, Choice]) -> _Error:
        key = frozenset(chosen.items())
        if key not in self._known:
            with np.errstate(over="ignore"):
                errors = self.yardstick.errors(self.quantizer.graph(chosen))
                largest = np.minimum(errors.largest / self.yardstick.limits, LARGEST_ERROR)
                rms = np.minimum(errors.rms / self.yardstick.limits, LARGEST_ERROR)
            self._known[key] = _Error(float(largest.max()), float(np.sum(rms**2)))
        return self._known[key]
