"""The calls that keep SATURATED raised after its cause has passed. kernels/faults.h has the details."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from onbeat.compiler.aftermath import Aftermath, Fault, Lasting, fault_in
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Carry
from onbeat.compiler.program import Program

from .code import Code


class Faults:
    """Knows which parts of a step can leave a wrong value behind. A step with none gets no code for them."""

    def __init__(self, code: Code, graph: Graph, program: Program) -> None:
        self._code = code
        aftermath = Aftermath(graph, program)
        self._clock_count = aftermath.clock_count
        self._lasting: dict[Node, Lasting] = {}
        for node in graph.nodes:
            lasting = None
            if isinstance(node.op, Carry):
                lasting = aftermath.of_overflow(node)
            elif node in graph.inputs and program.watched_ranges:
                lasting = aftermath.of_value(node, Fault.BOUNDED)  # clipping raises the flag by itself
            elif fault := fault_in(node):
                lasting = aftermath.of_value(node, fault)
            if lasting:
                self._lasting[node] = lasting
        if self._lasting:
            code.include("faults")
            self._left = code.state.named_field("fault_ticks_left", "uint32_t", self._clock_count)
            self._onward = code.state.named_field("fault_ticks_onward", "uint32_t", self._clock_count)
            code.body.line("int faults = 0; /* flags that must outlast this step */")
            code.body.line("int reached = 0; /* the slowest clock that this step runs */")

    @contextmanager
    def remembered(self, node: Node) -> Iterator[None]:
        """Make a flag that is raised meanwhile last for as long as a wrong value of this node would."""
        lasting = self._lasting.get(node)
        if lasting is None:
            yield
            return
        body = self._code.body
        body.raised_flags = "faults"
        raises_before = body.raise_count
        yield
        body.raised_flags = "flags"
        if body.raise_count > raises_before:
            body.call(
                "ob_remember",
                faults="&faults",
                left=self._left,
                onward=self._onward,
                ticks=self._code.constants.integers(node, "lasts", np.array(lasting.ticks), "int32_t"),
                clock=lasting.clock,
                clocks=self._clock_count,
            )

    def emit_reached(self, clock: str) -> None:
        """Note that the step runs the clock that this C expression gives."""
        if self._lasting:
            self._code.body.line(f"reached = {clock};")

    def emit_recall(self) -> None:
        if not self._lasting:
            return
        self._code.body.comment("SATURATED lasts while a wrong value may be in the window or the state")
        self._code.call(
            "ob_recall",
            left=self._left,
            onward=self._onward,
            clocks=self._clock_count,
            reached="reached",
            flags="flags",
            raises_flags=True,
        )
