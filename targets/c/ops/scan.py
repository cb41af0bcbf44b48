"""A loop in C around the calls of its body."""

from dataclasses import replace
from math import prod

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import Activation, Binary, Scan, Unary
from onbeat.compiler.ops.integer import Rescale
from onbeat.targets.c.code import Code
from onbeat.targets.c.lower import lower
from onbeat.targets.c.syntax import Pointer, typed


def emit_scan(code: Code, node: Node, op: Scan) -> None:
    """The body reads its inputs where they lie. The carried values live in the result from the start."""
    body = _lowered_body(op, code.lanes)
    code.allocate(body, loop=node)
    parts = _parts_of_result(code.place(node), op)

    def copy(part: Pointer, value: Node) -> None:
        source = code.place(value, node.number_type)
        code.call(typed("ob_copy", node), out=part, in_=source, count=value.size)

    for part, initial in zip(parts, node.inputs[: op.carried], strict=False):
        if code.body.slices:
            code.body.open_if(f"slice == {code.body.slices.first}")
        copy(part, initial)
        if code.body.slices:
            code.body.close()

    with code.body.loop(op.length, reverse=op.reverse) as counter:
        for index, (inner, outer) in enumerate(zip(body.inputs, node.inputs, strict=True)):
            place = parts[index] if index < op.carried else code.place(outer, node.number_type)
            code.places[inner] = place.at(counter, inner.size) if op.is_sequence(index) else place
        code.emit_nodes(body)
        code.body.comment(f"{node.name}: keep the results of this pass")
        for index, result in enumerate(body.outputs):
            copy(parts[index] if index < op.carried else parts[index].at(counter, result.size), result)


def _parts_of_result(start: Pointer, op: Scan) -> list[Pointer]:
    """The loop's one result holds the carried values and then the stacked ones, one after another."""
    parts = []
    for shape in op.part_shapes:
        parts.append(start)
        start += prod(shape)
    return parts


def _lowered_body(op: Scan, lanes: int) -> Graph:
    body = Graph(op.body.inputs, tuple(_apart_from_inputs(result) for result in op.body.outputs))
    is_recurrent_layer = op.label != Scan.label
    if is_recurrent_layer:
        body = rewrite(body, [_as_gate])
    return lower(body, lanes)


def _as_gate(node: Node, shared: set[Node]) -> Node | None:
    """In a recurrent layer a sigmoid only scales other values, so a quicker form of it is as good."""
    op = node.op
    if isinstance(op, Unary | Binary) and op.activation.name == "sigmoid":
        return Node(replace(op, activation=Activation("gate")), *node.inputs)
    return None


def _apart_from_inputs(result: Node) -> Node:
    """Copy a result that is only a view of an input, as it would change while the results are stored."""
    source = result
    while source.view_offset is not None:
        source = source.inputs[0]
    if source.inputs or source.constant is not None:
        return result
    copy = t.unary("identity", result) if result.number_type == "float" else Node(Rescale(), result)
    return name_new_nodes(copy, result.name)
