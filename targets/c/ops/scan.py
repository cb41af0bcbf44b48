"""A loop in C around the calls of its body."""

from dataclasses import replace
from itertools import accumulate
from math import prod

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import Activation, Binary, Scan, Unary
from onbeat.compiler.ops.integer import Rescale
from onbeat.targets.c.code import Code, typed
from onbeat.targets.c.lower import lower


def emit_scan(code: Code, node: Node, op: Scan) -> None:
    """The body reads its inputs where they lie. The carried values live in the result from the start."""
    body = Graph(op.body.inputs, tuple(map(_own_copy, op.body.outputs)))
    body = lower(body if op.label == Scan.label else rewrite(body, [_as_gate]), code.unit.lanes)
    code.allocate(body, node)
    copy, number_type = typed("ob_copy", node), node.number_type
    parts = [code.place(node) + start for start in accumulate(map(prod, op.part_shapes), initial=0)]
    for part, first in zip(parts, node.inputs[: op.carried], strict=False):
        code.statements += [f"if (slice == {code.slices.first})"] if code.slices else []
        code.call(copy, part, code.place(first, number_type), first.size)

    with code.loop(op.length, op.reverse) as step:
        for i, (inner, outer) in enumerate(zip(body.inputs, node.inputs, strict=True)):
            place = parts[i] if i < op.carried else code.place(outer, number_type)
            code.places[inner] = place.at(step, inner.size) if op.is_sequence(i) else place
        code.emit_nodes(body)
        for i, result in enumerate(body.outputs):
            part = parts[i] if i < op.carried else parts[i].at(step, result.size)
            code.call(copy, part, code.place(result, number_type), result.size)


def _as_gate(node: Node, shared: set[Node]) -> Node | None:
    """In a recurrent layer a sigmoid only scales other values, so a quicker form of it is as good."""
    if isinstance(op := node.op, Unary | Binary) and op.activation.name == "sigmoid":
        return Node(replace(op, activation=Activation("gate")), *node.inputs)
    return None


def _own_copy(result: Node) -> Node:
    """A result that is only a view of a carried value would change while the results are stored."""
    source = result
    while source.view_offset is not None:
        source = source.inputs[0]
    if source.inputs or source.constant is not None:
        return result
    copy = t.unary("identity", result) if result.number_type == "float" else Node(Rescale(), result)
    return name_new_nodes(copy, result.name)
