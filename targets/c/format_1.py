"""Recovers the layer map of a bundle whose manifest holds none, as the first bundles of format 1 do.

Their source states each layer in a comment, in a form that can no longer change. This migration is the only
code that reads comments.
"""

import re
from math import prod

from .layer_map import LayerMap, LayerResult, StepLayer

_COMMENT = re.compile(
    r" */\* (?P<name>.*?)"
    r"(?:: (?P<operation>[^:]*); gives (?P<shape>[\dx]+)(?: at (?P<place>[\w>+(), -]+))?)? \*/"
)
_RETURNS = ("    return flags;", "    return ob_finish")  # a bundle has one or the other


def layer_map_from_comments(source: str, name: str) -> LayerMap:
    """`source` is the bundle's NAME.c."""
    step_line = source.count("\n", 0, source.rindex(f"int {name}_step(")) + 1
    lines = dict(enumerate(source.split("\n")[step_line - 1 :], step_line))
    return_line = next(number for number, line in lines.items() if line.startswith(_RETURNS))
    outside_loops = _outside_loops(lines)
    ends = [number for number in outside_loops if _ends_a_layer(lines, number)]
    layers = []
    for number in outside_loops:
        if comment := _COMMENT.fullmatch(lines[number]):
            end = next((end for end in ends if end > number), return_line)
            layers.append(_layer(comment, number, last_line=end - 1))
    return LayerMap(step_line, return_line, tuple(layers))


def _outside_loops(lines: dict[int, str]) -> list[int]:
    """The numbers of the lines that are in no loop over a sequence."""
    numbers = []
    closing_line = None
    for number, line in lines.items():
        if closing_line is not None:
            if line == closing_line:
                closing_line = None
        elif line.lstrip().startswith("for (int step"):
            closing_line = line.removesuffix(line.lstrip()) + "}"
        else:
            numbers.append(number)
    return numbers


def _ends_a_layer(lines: dict[int, str], number: int) -> bool:
    """A blank line does, and in a spread model so does the fence at the end of a block."""
    line = lines[number].strip()
    return not line or (line == "ob_fence();" and lines[number + 1].strip() == "}")


def _layer(comment: re.Match[str], line: int, last_line: int) -> StepLayer:
    if comment["operation"] is None:
        return StepLayer(comment["name"], line)
    place = comment["place"]
    result = None
    if place:
        holds_floats = place.startswith(("scratch ", "state->spread_scratch "))
        result = LayerResult(place, holds_integers=not holds_floats, last_line=last_line)
    return StepLayer(
        name=comment["name"],
        line=line,
        operation=comment["operation"],
        signature=_signature(comment["operation"]),
        size=prod(int(size) for size in comment["shape"].split("x")),
        is_linear="->" in comment["operation"],
        result=result,
    )


def _signature(operation: str) -> str:
    """The operator's title and the sizes of its windows, out of its description in such a file."""
    title, *facts = operation.split(", ")
    return ", ".join([title, *(fact for fact in facts if fact.startswith(("size ", "stride ", "dilation ")))])
