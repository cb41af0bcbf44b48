"""The body of a step: its inputs, its layers level by level, its outputs and its state."""

from math import prod

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.interface import Interface, Port
from onbeat.compiler.program import Program, Ranges

from .code import Code, Pointer, typed


def emit_step(code: Code, graph: Graph, program: Program) -> None:
    interface = program.interface
    code.allocate(graph)
    carries = {node.op.target: node for node in graph.outputs if isinstance(node.op, ops.Carry)}
    stored = {node.op: node for node in graph.nodes if node.op in carries}
    code.places |= {
        node: code.values(node, "carried", node.number_type, node.size) for node in stored.values()
    }

    given, ranges = Pointer("input"), program.watched_ranges
    for node, port in zip(graph.inputs, interface.inputs, strict=True):
        _emit_input(code, node, port, given, interface, ranges[: port.width])
        given, ranges = given + node.size, ranges[port.width :]
    ticks = sum(isinstance(node.op, ops.Tick) for node in graph.outputs)
    is_clocked = ticks > 0
    if is_clocked:
        code.comment("nothing starts until each input has had a good value")
        code.statements.append("flags |= OB_HELD;")
        code.open_block("!(flags & OB_UNSEEN)")
    elif interface.stream and interface.window > 1:
        samples = code.field(graph.inputs[0], "samples", "uint32_t", 1)
        code.call("ob_warm_up", samples, interface.window, "flags", flags=True)
    code.emit_nodes(graph)

    returned = Pointer("output")
    for node, port in zip(graph.results, interface.outputs, strict=True):
        code.comment(f"output {port.name}")
        code.call("ob_copy", returned, code.place(node), node.size)
        returned += node.size
    code.statements += ["flags &= ~OB_HELD;"] * is_clocked
    # Deeper levels read a state as it was, so each is renewed at the end of its own block.
    for level in range(ticks, -1, -1):
        for op, node in stored.items():
            if graph.levels[carries[op]] == level:
                _emit_carry(code, node, carries[op], 0 if is_clocked else "flags")
        if is_clocked:
            code.close_block()
    for emit_more in code.at_the_end:
        emit_more()
    if is_clocked:
        assert interface.chain
        _emit_hold(code, graph.results[0], interface.output_size * interface.chain.holds)


def _emit_carry(code: Code, state: Node, carry: Node, flags: int | str) -> None:
    assert isinstance(carry.op, ops.Carry)
    places = code.place(state), code.place(carry)
    if carry.op.clears_itself:
        code.call("ob_copy", *places, state.size)
    else:
        code.call(typed("ob_carry", state), *places, state.size, flags, flags=True)


def _emit_hold(code: Code, owner: Node, count: int) -> None:
    held, status = code.field(owner, "held", "float", count or 1), code.field(owner, "status", "uint32_t", 1)
    code.statements.append(f"flags = ob_hold(output, {held.array}, {status.array}, {count}, flags);")


def _emit_input(
    code: Code, node: Node, port: Port, given: Pointer, interface: Interface, ranges: Ranges
) -> None:
    steps = node.size // port.width
    outer = prod(node.shape[: port.time_axis]) if steps > 1 else 1
    channels = port.width // outer
    code.comment(f"input {port.name}")
    code.call(
        "ob_take_input",
        code.place(node).moving(steps * channels),
        given.moving(steps * channels),
        code.field(node, "last_good", "float", port.width).moving(channels),
        code.field(node, "age", "uint32_t", port.width).moving(channels),
        steps,
        channels,
        interface.hold_limit,
        int(interface.nan_is_missing),
        repeat=(outer,),
        flags=True,
    )
    if ranges:
        ends = (code.floats(node, "range", values).moving(channels) for values in np.transpose(ranges))
        values = code.place(node).moving(steps * channels)
        code.call("ob_watch", values, *ends, steps, channels, repeat=(outer,), flags=True)
