"""Collects the parts of a generated C file."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Activation, Array, NumberType, Shape
from onbeat.compiler.passes.memory import BYTES, plan_memory
from onbeat.profiles import Profile


@dataclass(frozen=True)
class VectorUnit:
    """What the kernels' tiles and the packing of weights depend on."""

    lanes: int
    registers: int
    files: tuple[str, ...] = ()  # its vector type; without the compiler's support, the plain one takes over
    integer_instruction: str = ""  # the macro of one that only some such cores have


VECTOR_UNITS = {
    "plain": VectorUnit(4, 16),
    "avx2": VectorUnit(8, 16, ("vector_x86.h", "vector_avx2.h")),
    "avx512": VectorUnit(16, 32, ("vector_x86.h", "vector_avx512.h")),
    "neon": VectorUnit(4, 32, ("vector_neon.h",)),
    "cortex-m": VectorUnit(1, 32),
}
_ITEM_BYTES = {
    "uint8_t": 1,
    "int8_t": 1,
    "uint16_t": 2,
    "int16_t": 2,
    "ob_link": 2,
    "ob_test": 10,
    "double": 8,
    "ob_block": 32,
}
SLACK = 4  # an integer layer reads up to three values past a row, and gives them no weight
WIDEST_VECTOR = 16


@dataclass(frozen=True)
class Pointer:
    """A place in an array. `strides` moves it in the loops around a call."""

    array: str
    offset: int = 0
    strides: tuple[int, ...] = ()

    def __add__(self, offset: int) -> "Pointer":
        return replace(self, offset=self.offset + offset)

    def at(self, counter: str, stride: int) -> "Pointer":
        return replace(self, array=f"{self.array} + {counter} * {stride}")

    def moving(self, *strides: int) -> "Pointer":
        return replace(self, strides=strides)


@dataclass(frozen=True)
class Field:
    """An array in the state."""

    c_type: str
    name: str
    count: int

    @property
    def item_bytes(self) -> int:
        return _ITEM_BYTES.get(self.c_type, 4)


def end_of(fields: Sequence[Field]) -> int:
    """The bytes that these take at the start of a struct."""
    end = 0
    for field in fields:
        end += -end % field.item_bytes + field.count * field.item_bytes
    return end


@dataclass(frozen=True)
class Slices:
    """A loop that runs over several slices of a spread model. The table has its step at the start of each."""

    first: int
    starts: str


Argument = Pointer | int | float | str


class Code:
    def __init__(self, profile: Profile, emit_node: Callable[["Code", Node], None]) -> None:
        self.profile, self.unit = profile, _vector_unit(profile)
        self.emit_node = emit_node  # for an operator that holds others
        self.slices: Slices | None = None  # of the next loop
        self.slice_cycles: Sequence[Sequence[float]] = ()  # as in the program
        self.at_the_end: list[Callable[[], None]] = []  # of each step
        self.kernel_files: list[str] = []
        self.macros: dict[str, str] = {}
        self.definitions: list[str] = []
        self.table_bytes: dict[int, int] = {}  # by the table's place in `definitions`
        self.fields: list[Field] = []
        self.statements: list[str] = []
        self.places: dict[Node, Pointer] = {}
        self._loops = 0
        self._blocks: list[int] = []  # where each open one starts
        self._tables: dict[tuple[str, bytes], Pointer] = {}
        self._names: set[str] = set()

    def allocate(self, graph: Graph, owner: Node | None = None) -> None:
        """Scratch room for the step's values, or for those in the graph that `owner` holds."""
        for number_type in sorted({node.number_type for node in graph.nodes}):
            alignment = max(self.unit.lanes, 4 * (number_type != "float"))
            memory = plan_memory(graph, alignment, owner is None, number_type)
            if number_type != "float":
                scratch = self.values(owner or graph.inputs[0], "scratch", number_type, memory.size)
            elif owner:  # a loop's body keeps nothing there from one pass to the next
                scratch = self.shared_field(f"loop{self._loops}_scratch", "float", memory.size)
            else:
                self.fields.append(Field("float", "scratch", memory.size))
                scratch = Pointer("scratch")
            self.places |= {node: scratch + offset for node, offset in memory.offsets.items()}

    def allocate_together(self, graph: Graph, owner: Node) -> None:
        """Floats and integers take turns in one array, so a fence must follow each node."""
        memory = plan_memory(graph, 4 * self.unit.lanes, True, None)
        room = self.shared_field("spread_scratch", "float", memory.size // 4 + SLACK)
        for node, offset in memory.offsets.items():
            whole = Pointer(f"OB_AS({node.number_type}, {room.array})", offset // BYTES[node.number_type])
            self.places[node] = room + offset // 4 if node.number_type == "float" else whole

    def emit_nodes(self, graph: Graph) -> None:
        for node in graph.nodes:
            if node.is_computed:
                self.emit_node(self, node)

    def place(self, node: Node, number_type: NumberType = "float") -> Pointer:
        """Where a node's value is. A constant takes the type that its reader asks for."""
        if node.constant is not None:
            store = self.floats if number_type == "float" else self.integers
            return store(node, "values", node.constant, number_type)
        if node in self.places:
            return self.places[node]
        return self.place(node.inputs[0]) + (node.view_offset or 0)

    def include(self, kernel_file: str) -> None:
        if kernel_file not in self.kernel_files:
            self.kernel_files.append(kernel_file)

    def floats(self, owner: Node, role: str, values: Array, c_type: str = "float") -> Pointer:
        """Equal tables are stored once, so a layer that is used twice costs no more flash."""
        with np.errstate(over="ignore"):
            rounded = np.asarray(values, np.float32 if c_type == "float" else np.float64).ravel()
        if (key := (c_type, rounded.tobytes())) not in self._tables:
            texts = list(map(float_text if c_type == "float" else repr, rounded.tolist()))
            self._tables[key] = self.table(owner, role, c_type, texts)
        return self._tables[key]

    def integers(self, owner: Node, role: str, values: Array, c_type: str) -> Pointer:
        whole = np.asarray(values).astype(np.int64).ravel()
        if (key := (c_type, whole.tobytes())) not in self._tables:
            self._tables[key] = self.table(owner, role, c_type, whole.tolist(), 16)
        return self._tables[key]

    def weights(self, owner: Node, role: str, values: Array, size: int) -> Pointer:
        """As float32, or with a size of 2 as float16."""
        if size == 4:
            return self.floats(owner, role, values)
        halves = np.pad(values.astype(np.float16).ravel(), (0, WIDEST_VECTOR))
        return self.integers(owner, role, halves.view(np.uint16), "uint16_t")

    def table(
        self, owner: Node, role: str, c_type: str, items: Sequence[object], per_line: int = 8
    ) -> Pointer:
        name = self._new_name(owner, role)
        rows = (", ".join(map(str, items[i : i + per_line])) for i in range(0, len(items), per_line))
        aligned = "OB_ALIGNED " * (len(items) >= 16)
        self.table_bytes[len(self.definitions)] = len(items) * _ITEM_BYTES.get(c_type, 4)
        self.definitions.append(
            f"{aligned}static const {c_type} {name}[] = {{\n    " + ",\n    ".join(rows) + "\n};"
        )
        return Pointer(name)

    def struct(self, owner: Node, role: str, c_type: str, **members: int | str) -> str:
        """A pointer to a constant struct. Give the members in the order of their declaration."""
        name = self._new_name(owner, role)
        values = ", ".join(f"/* {member} */ {value}" for member, value in members.items())
        self.definitions.append(f"static const {c_type} {name} = {{\n    {values}\n}};")
        return f"&{name}"

    def field(self, owner: Node, role: str, c_type: str, count: int) -> Pointer:
        """An array in the state, which a reset sets to zero."""
        self.fields.append(Field(c_type, self._new_name(owner, role), count))
        return Pointer(f"state->{self.fields[-1].name}")

    def values(self, owner: Node, role: str, number_type: NumberType, count: int) -> Pointer:
        """A field that layers read. It takes whole words, so that the next one starts at a word too."""
        return self.field(owner, role, number_type, count + (SLACK + -count % 4) * (number_type != "float"))

    def shared_field(self, name: str, c_type: str, count: int) -> Pointer:
        """Room that one kernel after another may use. It comes first in the state, where it is aligned."""
        count = max([count + -count % 16, *(field.count for field in self.fields if field.name == name)])
        self.fields = [Field(c_type, name, count), *(field for field in self.fields if field.name != name)]
        return Pointer(f"state->{name}")

    def comment(self, text: str) -> None:
        self.statements += ["", f"/* {comment_text(text)} */"]

    def call(self, kernel: str, *arguments: Argument, repeat: Shape = (), flags: bool = False) -> None:
        """Call a kernel, in one loop for each count in `repeat`. With `flags`, keep what it returns."""
        loops = [(level, count) for level, count in enumerate(repeat) if count > 1]
        for depth, (level, count) in enumerate(loops):
            self.statements.append("    " * depth + f"for (int i{level} = 0; i{level} < {count}; i{level}++)")
        texts = ", ".join(_argument_text(argument, [level for level, _ in loops]) for argument in arguments)
        self.statements.append("    " * len(loops) + "flags |= " * flags + f"{kernel}({texts});")

    def open_block(self, condition: Argument) -> None:
        """Later statements run only if the condition holds, or if a pointer's first value is not zero."""
        text = f"*({_argument_text(condition, ())}) != 0.0f" if isinstance(condition, Pointer) else condition
        self.statements.append(f"if ({text}) {{")
        self._blocks.append(len(self.statements))

    def close_block(self) -> None:
        start = self._blocks.pop()
        self.statements[start:] = [*(f"    {line}" for line in self.statements[start:]), "}"]

    @property
    def counter(self) -> str:
        """That of the innermost loop that statements now go into, if any."""
        return f"step{self._loops - 1}" if self._loops else ""

    @contextmanager
    def loop(self, count: int, reverse: bool = False) -> Iterator[str]:
        """Puts the statements that are added meanwhile into a loop, and yields its counter."""
        self._loops += 1
        step, start, slices, self.slices = self.counter, len(self.statements), self.slices, None
        yield step
        self._loops -= 1
        head = f"{count - 1}; {step} >= 0; {step}--" if reverse else f"0; {step} < {count}; {step}++"
        if slices:
            first, end = (
                f"{slices.starts}[slice + {offset - slices.first}]".replace("+ -", "- ") for offset in (0, 1)
            )
            backwards = f"{count - 1} - {first}; {step} >= {count} - {end}; {step}--"
            head = backwards if reverse else f"{first}; {step} < {end}; {step}++"
        body = [f"    {line}" for line in self.statements[start:]]
        self.statements[start:] = ["OB_NO_UNROLL", f"for (int {step} = {head}) {{", *body, "}"]

    def _new_name(self, owner: Node, role: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "_", owner.name.lower())[-40:].strip("_")
        name = base = f"{stem}_{role}" if re.match(r"(?!ob_|ob$)[a-z]", stem) else f"layer_{stem}_{role}"
        number = 1
        while name in self._names:
            name = f"{base}{(number := number + 1)}"
        self._names.add(name)
        return name


def _vector_unit(profile: Profile) -> VectorUnit:
    instruction = profile.dot_product
    is_used = profile.kernels == {"smlad": "cortex-m", "sdot": "neon"}.get(instruction)
    return replace(VECTOR_UNITS[profile.kernels], integer_instruction=constant_name(instruction) * is_used)


def comment_text(text: str) -> str:
    """Names come from users' files, and must not end the comment or form a trigraph."""
    plain = text.replace("×", "x").replace("·", ".").replace("°", "deg")
    return re.sub(r"[^ -~]|[*?\\]", "_", plain)


def typed(kernel: str, node: Node) -> str:
    """The name of a kernel that moves such values."""
    return kernel if node.number_type == "float" else f"{kernel}_{node.number_type}"


def constant_name(function: str) -> str:
    return f"OB_{function.upper()}"


def activation_arguments(activation: Activation) -> tuple[str, float, float]:
    return constant_name(activation.name), float(activation.a), float(activation.b)


def strides_of(shape: Shape) -> Shape:
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


def merge_axes(shape: Shape, *strides: Shape) -> tuple[Shape, ...]:
    """Join the axes that each array walks as one. Returns the shape, of one axis or more, and strides."""
    axes: list[Shape] = []
    for size, *steps in zip(shape, *strides, strict=True):
        if size == 1:
            continue
        if axes and all(outer == inner * size for outer, inner in zip(axes[-1][1:], steps, strict=True)):
            size *= axes.pop()[0]
        axes.append((size, *steps))
    return tuple(zip(*(axes or [(1,) * (1 + len(strides))]), strict=True))


def float_text(value: float) -> str:
    """Nine digits bring a float32 back exactly."""
    text = f"{value:.9g}"
    if text[-1] in "fn":
        return {"inf": "OB_INFINITY", "-inf": "-OB_INFINITY", "nan": "OB_NAN"}[text]
    return f"{text}f" if "." in text or "e" in text else f"{text}.0f"


def _argument_text(argument: Argument, loops: Sequence[int]) -> str:
    if isinstance(argument, Pointer):
        terms = [argument.array, *([str(argument.offset)] if argument.offset else [])]
        moves = [(level, argument.strides[level]) for level in loops if argument.strides]
        return " + ".join(terms + [f"i{level} * {stride}" for level, stride in moves if stride])
    if isinstance(argument, float):
        with np.errstate(over="ignore"):
            return float_text(float(np.float32(argument)))
    return str(argument)
