"""A model whose work is cut into slices of even cost, of which each step runs one."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Array, Scan
from onbeat.compiler.ops.parts import Spread
from onbeat.targets.c.code import Code, Slices, typed
from onbeat.targets.c.lower import lower
from onbeat.targets.scheduling.cost import cycles, cycles_of
from onbeat.targets.scheduling.fit import PIECES_IN_A_SLICE
from onbeat.targets.scheduling.pieces import InRows, in_pieces


def emit_spread(code: Code, node: Node, op: Spread) -> None:
    """Takes the last run's results and starts the next. The slices go to `code.at_the_end`."""
    whole = lower(op.body, code.unit.lanes, in_one_piece=False)
    body = in_pieces(whole, code.profile, cycles_of(whole, code.profile) / (PIECES_IN_A_SLICE * op.steps))
    code.include("spread.h")
    code.allocate_together(body, node)
    left, raised = (f"{code.field(node, role, 'uint32_t', 1).array}[0]" for role in ("slices_left", "flags"))
    result = code.place(node)
    for y in body.outputs:
        code.call("ob_copy", result, code.place(y), y.size)
        result += y.size
    code.statements.append("ob_fence();")
    for inner, outer in zip(body.inputs, node.inputs, strict=True):
        code.call(
            typed("ob_copy", inner), code.place(inner), code.place(outer, inner.number_type), inner.size
        )
    code.statements += [f"flags |= (int){raised};", f"{raised} = 0;", f"{left} = {op.steps};"]

    def emit_slices() -> None:
        code.comment("this step's slice of the model; its flags come with its result")
        code.open_block(f"{left} > 0")
        code.statements += [f"const int slice = {op.steps} - (int){left}--, own_flags = flags;", "flags = 0;"]
        _emit_nodes(code, body, op.steps)
        code.statements += [f"{raised} |= (uint32_t)flags;", "flags = own_flags;"]
        code.close_block()

    code.at_the_end.append(emit_slices)


def _emit_nodes(code: Code, body: Graph, count: int) -> None:
    nodes = [node for node in body.nodes if node.is_computed]
    if not nodes:
        return
    pieces = [_pieces(code, node) for node in nodes]
    costs = np.array([1 + cost for own in pieces for cost in own])
    slices = share_out(costs.tolist(), count)
    for measured in code.slice_cycles:  # each is of a build that had these slices
        costs *= np.array(measured)[slices] / np.bincount(slices, costs)[slices]
        slices = share_out(costs.tolist(), count)
    for node, own in zip(nodes, np.split(slices, np.cumsum(list(map(len, pieces)))), strict=False):
        first, last = int(own[0]), int(own[-1])
        code.open_block(f"slice == {first}" if first == last else f"slice >= {first} && slice <= {last}")
        if first < last:
            starts = code.integers(node, "starts", np.searchsorted(own, range(first, last + 2)), "int32_t")
            code.slices = Slices(first, starts.array)
        code.emit_node(code, node)
        code.slices = None
        code.statements.append("ob_fence();")
        code.close_block()


def _pieces(code: Code, node: Node) -> list[float]:
    if isinstance(op := node.op, Scan):
        return [cycles_of(op.body, code.profile)] * op.length
    return (
        [cycles(op.piece, code.profile)] * op.count
        if isinstance(op, InRows)
        else [cycles(node, code.profile)]
    )


def share_out(costs: Sequence[float], count: int) -> Array:
    """The slice of each piece, in their order, so that the longest slice is as short as it can be."""

    def filled_to(most: float) -> list[int]:
        slices, number, used = [], 0, 0.0
        for cost in costs:
            number, used = (number + 1, cost) if used and used + cost > most else (number, used + cost)
            slices.append(number)
        return slices

    limits = np.geomspace(1 + sum(costs) / count, 2 + sum(costs), 4096).tolist()
    return np.array(
        filled_to(limits[bisect_left(limits, True, key=lambda most: max(filled_to(most), default=0) < count)])
    )


def emit_in_rows(code: Code, node: Node, op: InRows) -> None:
    """The last run overlaps the one before it."""
    rows = op.piece.shape[0]
    with code.loop(op.count) as step:
        first = f"ob_smaller({step} * {rows}, {op.rows - rows})"
        for inner, outer, stride in zip(op.piece.inputs, node.inputs, op.strides, strict=True):
            code.places[inner] = code.place(outer, inner.number_type).at(first, stride)
        code.places[op.piece] = code.place(node).at(first, node.size // op.rows)
        code.emit_node(code, op.piece)
