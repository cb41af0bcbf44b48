"""Places the values of one type in a scratch array. Values that are never alive together share room."""

from dataclasses import dataclass

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Binary, Carry, Limit, NumberType, Softmax, Unary

BYTES = {"float": 4, "int16_t": 2, "int8_t": 1}


@dataclass(frozen=True)
class MemoryPlan:
    """Offsets and size count values. Values that lie elsewhere, and views of them, have no offset."""

    offsets: dict[Node, int]
    size: int


@dataclass(eq=False)
class _Buffer:
    size: int
    born: int
    last_read: int
    offset: int = 0


def plan_memory(
    graph: Graph, alignment: int, holds_inputs: bool = True, number_type: NumberType | None = "float"
) -> MemoryPlan:
    """Without a type it places all values, and counts in bytes."""
    elsewhere = {node for node in graph.nodes if not node.inputs} - set(graph.inputs if holds_inputs else ())
    for node in graph.nodes:
        if node.view_offset is not None and node.inputs[0] in elsewhere:
            elsewhere.add(node)
    nodes = [node for node in graph.nodes if node not in elsewhere]
    last_read = {node: step for step, node in enumerate(nodes)}
    last_read |= {source: step for step, node in enumerate(nodes) for source in node.inputs}
    last_read |= dict.fromkeys(graph.outputs, len(nodes))

    homes: dict[Node, tuple[_Buffer, int]] = {}
    for step, node in enumerate(nodes):
        if number_type not in (None, node.number_type):
            continue
        each = 1 if number_type else BYTES[node.number_type]
        if (start := node.view_offset) is not None:
            buffer, offset = homes[node.inputs[0]]
            homes[node] = buffer, offset + start * each
        elif donor := _overwritable_input(node, step, homes):
            homes[node] = homes[donor]
        else:
            homes[node] = _Buffer(-(-node.size * each // alignment) * alignment, step, step), 0
        buffer = homes[node][0]
        buffer.last_read = max(buffer.last_read, last_read[node])

    placed: list[_Buffer] = []
    for buffer in sorted(dict.fromkeys(home for home, _ in homes.values()), key=lambda b: -b.size):
        alive = [b for b in placed if b.born <= buffer.last_read and buffer.born <= b.last_read]
        for other in sorted(alive, key=lambda b: b.offset):
            if other.offset >= buffer.offset + buffer.size:
                break
            buffer.offset = max(buffer.offset, other.offset + other.size)
        placed.append(buffer)
    offsets = {node: buffer.offset + offset for node, (buffer, offset) in homes.items()}
    return MemoryPlan(offsets, max((buffer.offset + buffer.size for buffer in placed), default=alignment))


def _overwritable_input(node: Node, step: int, homes: dict[Node, tuple[_Buffer, int]]) -> Node | None:
    """An element-wise result may replace an input that nothing reads again."""
    if not isinstance(node.op, Unary | Binary | Limit | Softmax | Carry):
        return None
    sources = [x for x in node.inputs if x in homes]
    for x in sources:
        buffer = homes[x][0]
        overlaps = any(other is not x and homes[other][0] is buffer for other in sources)
        if x.shape == node.shape and buffer.last_read == step and not overlaps:
            return x
    return None
