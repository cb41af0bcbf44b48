"""What the functions that convert TFLite's operators share.

Each takes its `Operator`, and then its inputs: nodes, arrays for constants, or None for omitted ones. Each
module of them ends in a table `OPERATORS`, by the operator's name. `walker.py` joins these tables.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .file import Operator

Converter = Callable[..., Any]  # returns a node, an array, or a list of them
_FUSED_ACTIVATIONS = ("identity", "relu", "hard_tanh", "relu6", "tanh")  # by their numbers in the schema


def fused_activation(op: Operator) -> Callable[[Node], Node]:
    """The activation that is a part of the operator, which may be the identity."""
    return layers.FUNCTIONS[_FUSED_ACTIVATIONS[op.option("FusedActivationFunction")]]


def constant(value: Any) -> Array:
    """An input that must not depend on the model's input."""
    if isinstance(value, Node):
        raise UnsupportedError("weights, sizes or axes that are computed")
    return value


def integers(value: Any) -> list[int]:
    """A constant input as a list of integers."""
    return [int(item) for item in np.ravel(constant(value))]
