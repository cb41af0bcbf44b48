"""Names for the places of the layers' values in the scratch arrays."""

import re

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Input, format_shape

from .names import Names
from .syntax import INDENT, Anchor, Pointer, comment_text


class Offsets:
    """Collects them, to declare one enum for each array."""

    def __init__(self) -> None:
        self._names = Names()
        self._members: dict[str, list[str]] = {}  # by the array

    def anchored(self, place: Pointer, node: Node) -> Pointer:
        """The same place, which is now known by the layer and the operation whose result lies there."""
        name = f"AT_{self._names.new(node, _operation_word(node)).upper()}"
        shape = comment_text(format_shape(node.shape))
        self._members.setdefault(place.array, []).append(f"{name} = {place.offset}, /* {shape} */")
        return Pointer(place.array, place.offset, anchor=Anchor(name, place.offset))

    def text(self) -> str:
        enums = []
        for array, members in self._members.items():
            # Old C++ allows no comma behind the last member.
            *earlier, last = members
            lines = "".join(f"{INDENT}{member}\n" for member in [*earlier, last.replace(",", "", 1)])
            about = f"Where each result lies in {array}, and its shape. Later results reuse the room."
            enums.append(f"/* {about} */\nenum {{\n{lines}}};\n")
        return "\n".join(enums)


def _operation_word(node: Node) -> str:
    if isinstance(node.op, Input):
        return "checked"
    return re.split(r"[^a-z0-9_]", node.op.describe().lower())[0] or "result"
