"""The small pieces of C text: types, numbers, comments, and pointers into arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Activation

# The size of each type that a table or a field can have. The last three are structs of the forest kernels.
TYPE_BYTES = {
    "int8_t": 1,
    "uint8_t": 1,
    "int16_t": 2,
    "uint16_t": 2,
    "int32_t": 4,
    "uint32_t": 4,
    "float": 4,
    "double": 8,
    "ob_link": 2,
    "ob_test": 10,
    "ob_block": 32,
    "ob_factor": 4,  # counted as one word, as a kernel machine has only a few
}
NULL = "NULL"
_SPECIAL_FLOATS = {"inf": "OB_INFINITY", "-inf": "-OB_INFINITY", "nan": "OB_NAN"}


@dataclass(frozen=True)
class Pointer:
    """A place in an array. Offsets count values.

    `strides` says how far the place moves in each pass of each loop around a call.
    """

    array: str
    offset: int = 0
    strides: tuple[int, ...] = ()

    def __add__(self, offset: int) -> "Pointer":
        return replace(self, offset=self.offset + offset)

    def at(self, counter: str, stride: int) -> "Pointer":
        """The place that lies `stride` further on for each count of this C expression."""
        return replace(self, array=f"{self.array} + {counter} * {stride}")

    def moving(self, *strides: int) -> "Pointer":
        return replace(self, strides=strides)

    def text(self, loops: Sequence[int] = ()) -> str:
        """The C expression, inside the loops that have these numbers."""
        terms = [self.array]
        if self.offset:
            terms.append(str(self.offset))
        if self.strides:
            terms += [f"i{loop} * {self.strides[loop]}" for loop in loops if self.strides[loop]]
        return " + ".join(terms)


# What a kernel can be given. A string is a C expression.
Argument = Pointer | int | float | str


class ActivationArguments(TypedDict):
    """How a kernel is told its activation. Only some activations use `a` and `b`."""

    activation: str
    a: float
    b: float


def activation_arguments(activation: Activation) -> ActivationArguments:
    return {"activation": constant_name(activation.name), "a": float(activation.a), "b": float(activation.b)}


def argument_text(argument: Argument, loops: Sequence[int]) -> str:
    if isinstance(argument, Pointer):
        return argument.text(loops)
    if isinstance(argument, float):
        with np.errstate(over="ignore"):
            return float_text(float(np.float32(argument)))
    if isinstance(argument, bool):
        return str(int(argument))
    return str(argument)


def float_text(value: float) -> str:
    """The literal of a float32. Nine digits bring it back exactly."""
    text = f"{value:.9g}"
    if text in _SPECIAL_FLOATS:
        return _SPECIAL_FLOATS[text]
    return f"{text}f" if "." in text or "e" in text else f"{text}.0f"


def unsigned_text(value: int) -> str:
    return f"{value:#x}u"


def comment_text(text: str) -> str:
    """Names come from users' files, and must not end the comment or form a trigraph."""
    plain = text.replace("×", "x").replace("·", ".").replace("°", "deg")
    return re.sub(r"[^ -~]|[*?\\]", "_", plain)


def constant_name(word: str) -> str:
    """The constant by which the kernels know a function, a flag or a choice."""
    return f"OB_{word.upper()}"


def typed(kernel: str, node: Node) -> str:
    """The variant of a kernel that moves values of the node's type."""
    return kernel if node.number_type == "float" else f"{kernel}_{node.number_type}"
