"""One ONNX node, as the functions that convert operators see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto, numpy_helper

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .kernels import KernelFinder


@dataclass(frozen=True)
class Call:
    kind: str
    inputs: list[Any]  # nodes, arrays for constants, None for omitted ones
    attributes: dict[str, Any]
    opset: int
    wanted: list[bool]  # for each output, whether anything reads it
    run: Callable[[Any, list[Any]], list[Any]]  # a graph among the attributes, on these inputs
    kernels: KernelFinder

    @property
    def x(self) -> Node:
        return t.as_node(self.inputs[0])

    def get(self, name: str, default: Any = None) -> Any:
        value = self.attributes.get(name, default)
        return value.decode() if isinstance(value, bytes) else value

    def numbers(self, name: str, default: Any = None) -> Array:
        """An attribute that is a list or a tensor."""
        value = self.get(f"{name}_as_tensor", self.get(name, default))
        if value is None:
            raise ValueError(f"its attribute {name} is missing")
        return np.array(numpy_helper.to_array(value) if isinstance(value, TensorProto) else value, np.float64)

    def optional(self, place: int, default: Any = None) -> Any:
        return default if place >= len(self.inputs) or self.inputs[place] is None else self.inputs[place]

    def constant(self, place: int, name: str, default: Any = None) -> Any:
        """A parameter that is an input in newer opsets, and the attribute `name` in older ones."""
        value = self.optional(place, self.get(name, default))
        if isinstance(value, Node):
            raise UnsupportedError(f"computed {name}")
        return value

    def integers(self, place: int, name: str, default: Any = None) -> Any:
        value = self.constant(place, name, default)
        return None if value is None else [int(item) for item in value]


Converter = Callable[[Call], Node | Array | list[Node]]
OPERATORS: dict[str, Converter] = {}


def operator(*names: str) -> Callable[[Converter], Converter]:
    def register(converter: Converter) -> Converter:
        OPERATORS.update(dict.fromkeys(names, converter))
        return converter

    return register
