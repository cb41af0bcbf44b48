"""Finds the layers in a bundle's C source, to compile it again with something between them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

_COMMENT = re.compile(r" */\* (.*?)(?:: ([^:]*); gives ([\dx]+)(?: at ([\w>+(), -]+))?)? \*/")


@dataclass(frozen=True)
class Layer:
    """`place` is where its `size` values lie afterwards. Both are empty for the step's own work."""

    name: str
    operation: str
    size: int
    place: str


def split_step(source: str, name: str) -> tuple[str, str]:
    """All that is ahead of the step function, and the rest."""
    head, start, body = source.rpartition(f"int {name}_step(")
    return head, start + body


def lines_of(step: str) -> Iterator[tuple[str, Layer | None, bool]]:
    """Each line, the layer that starts with it, and whether it is inside a loop, which counts as
    one layer.
    """
    loop_end = ""
    for line in step.split("\n"):
        if loop_end or line.lstrip().startswith("for (int step"):
            loop_end = "" if line == loop_end else loop_end or line[: -len(line.lstrip())] + "}"
            yield line, None, True
        elif found := _COMMENT.fullmatch(line):
            size = prod(map(int, found[3].split("x"))) if found[3] else 0
            yield line, Layer(found[1], found[2] or "", size, found[4] or ""), False
        else:
            yield line, None, False
