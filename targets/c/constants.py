"""The constants of a generated file: tables of weights, and the structs that give a kernel its sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array
from onbeat.profiles.instruction_sets import MOST_LANES

from .names import Names
from .syntax import INDENT, LINE_WIDTH, TYPE_BYTES, Pointer, float_text, wrapped

_FEWEST_ALIGNED_ITEMS = 16


@dataclass
class Table:
    """A constant array."""

    c_type: str
    name: str
    items: Sequence[object]  # each prints as its initialiser
    per_line: int
    section_macro: str | None = None  # puts it into a section of the board's

    @property
    def size_bytes(self) -> int:
        return len(self.items) * TYPE_BYTES[self.c_type]

    def declaration(self) -> str:
        return f"{self._head('OB_DECLARED')};"

    def definition(self) -> str:
        starts = range(0, len(self.items), self.per_line)
        rows = (", ".join(map(str, self.items[start : start + self.per_line])) for start in starts)
        return f"{self._head('OB_DEFINED')} = {{\n    " + ",\n    ".join(rows) + "\n};"

    def _head(self, storage: str) -> str:
        words = [storage, self.c_type, f"{self.name}[{len(self.items)}]"]
        if len(self.items) >= _FEWEST_ALIGNED_ITEMS:
            words.insert(0, "OB_ALIGNED")
        if self.section_macro:
            words.insert(0, self.section_macro)
        return " ".join(words)


@dataclass(frozen=True)
class Plan:
    """A constant struct. Its members are in the order of their declaration."""

    c_type: str
    name: str
    members: dict[str, int | str]

    def declaration(self) -> str:
        return f"OB_DECLARED {self.c_type} {self.name};"

    def definition(self) -> str:
        """Comments name the members, as C++ has no designated initialisers before C++20."""
        values = [f"/* {member} */ {value}" for member, value in self.members.items()]
        lines = wrapped(INDENT, values, "", LINE_WIDTH)
        return "\n".join([f"OB_DEFINED {self.c_type} {self.name} = {{", *lines, "};"])


class Constants:
    """Collects them. Each is named after the layer that owns it, and after its role there."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._all: list[Table | Plan] = []
        # Equal numbers are stored once, so a layer that is used twice costs no more flash.
        self._by_content: dict[tuple[str, bytes], Pointer] = {}

    @property
    def tables(self) -> list[Table]:
        return [constant for constant in self._all if isinstance(constant, Table)]

    def floats(self, owner: Node, role: str, values: Array, c_type: str = "float") -> Pointer:
        """A table of floats, or of doubles."""
        is_single = c_type == "float"
        with np.errstate(over="ignore"):
            rounded = np.asarray(values, np.float32 if is_single else np.float64).ravel()
        content = c_type, rounded.tobytes()
        if content not in self._by_content:
            literal = float_text if is_single else repr
            self._by_content[content] = self.table(owner, role, c_type, list(map(literal, rounded.tolist())))
        return self._by_content[content]

    def integers(self, owner: Node, role: str, values: Array, c_type: str) -> Pointer:
        whole = np.asarray(values).astype(np.int64).ravel()
        content = c_type, whole.tobytes()
        if content not in self._by_content:
            self._by_content[content] = self.table(owner, role, c_type, whole.tolist(), per_line=16)
        return self._by_content[content]

    def halves(self, owner: Node, role: str, values: Array) -> Pointer:
        """A table of float16. It is padded, so that a kernel can always load a whole vector."""
        padded = np.pad(values.astype(np.float16).ravel(), (0, MOST_LANES))
        return self.integers(owner, role, padded.view(np.uint16), "uint16_t")

    def table(
        self, owner: Node, role: str, c_type: str, items: Sequence[object], per_line: int = 8
    ) -> Pointer:
        """A table of any type, which no other layer shares."""
        table = Table(c_type, self._names.new(owner, role), items, per_line)
        self._all.append(table)
        return Pointer(table.name)

    def plan(self, owner: Node, role: str, c_type: str, **members: int | str) -> str:
        """The address of a new struct. Give its members in the order of their declaration."""
        plan = Plan(c_type, self._names.new(owner, role), members)
        self._all.append(plan)
        return f"&{plan.name}"

    def declarations(self) -> str:
        return "\n".join(constant.declaration() for constant in self._all)

    def definitions(self) -> str:
        """The plans come first, so that nothing but tables ends the file."""
        plans = [constant for constant in self._all if isinstance(constant, Plan)]
        return "\n\n".join(
            [plan.definition() for plan in plans] + [table.definition() for table in self.tables]
        )
