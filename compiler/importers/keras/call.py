"""One use of a Keras layer, as the functions that convert layers see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .file import Weights

MODELS = ("Sequential", "Functional", "Model")


@dataclass(frozen=True)
class Call:
    kind: str
    config: dict[str, Any]
    weights: Weights
    version: str  # of the Keras that saved it
    args: list[Any]
    kwargs: dict[str, Any]
    masks: dict[Node, Node]  # of the whole model: for a tensor, which of its time steps count
    carries: list[Node]  # of the whole model: the states that it keeps from step to step
    nested: Callable[[dict[str, Any], Weights, list[Any]], list[Any]]  # applies a model that a layer wraps

    @property
    def x(self) -> Node:
        return self.args[0]

    @property
    def keras_major(self) -> int:
        return int(self.version[0])

    @property
    def mask(self) -> Node | None:
        return self.kwargs.get("mask") or self.masks.get(self.x)

    def get(self, key: str, default: Any = None) -> Any:
        value = self.config.get(key)
        return default if value is None else value

    def stored(self, *present: bool) -> list[Any]:
        """The layer's arrays in order, with None for each that its options leave out."""
        arrays: list[Array] = self.weights.own()
        if len(arrays) != sum(present):
            raise ValueError(f"the file holds {len(arrays)} arrays for it, not {sum(present)}")
        remaining = iter(arrays)
        return [next(remaining) if wanted else None for wanted in present]

    def inner(self, kind: str, config: dict[str, Any], weights: Weights, x: Any) -> Any:
        """Apply a layer that this one contains."""
        if kind in MODELS:
            return self.nested({"class_name": kind, "config": config}, weights, [x])[0]
        if kind not in LAYERS:
            raise UnsupportedError(f"an inner {kind}")
        return LAYERS[kind](replace(self, kind=kind, config=config, weights=weights, args=[x], kwargs={}))


Converter = Callable[[Call], Any]
LAYERS: dict[str, Converter] = {}


def layer(*names: str) -> Callable[[Converter], Converter]:
    def register(converter: Converter) -> Converter:
        LAYERS.update(dict.fromkeys(names, converter))
        return converter

    return register


def class_name(entry: dict[str, Any]) -> str:
    """Without the package that a registered class has in front."""
    return str(entry["class_name"]).rpartition(">")[2]
