"""Finds the loops that are a standard LSTM or GRU. ONNX's own operators run those several times faster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.loops import reorder_gates
from onbeat.compiler.ops import Array, Linear, Op, Scan, Shape
from onbeat.compiler.ops.narrow import NarrowLinear

_STANDARD_FUNCTIONS = {"identity", "sigmoid", "tanh", "add", "subtract", "multiply"}
_TRIAL_CASES = 4
_TRIAL_TOLERANCE = 1e-9
_sigmoid = ops.Activation("sigmoid")


def _lstm_step(states: list[Array], from_input: list[Array], from_state: list[Array]) -> list[Array]:
    entering, forgetting, leaving = (_sigmoid(from_input[i] + from_state[i]) for i in range(3))
    memory = forgetting * states[1] + entering * np.tanh(from_input[3] + from_state[3])
    return [leaving * np.tanh(memory), memory]


def _gru_step(states: list[Array], from_input: list[Array], from_state: list[Array]) -> list[Array]:
    update, reset = (_sigmoid(from_input[i] + from_state[i]) for i in range(2))
    return [update * states[0] + (1 - update) * np.tanh(from_input[2] + reset * from_state[2])]


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One of ONNX's recurrent operators."""

    operator: str
    states: int
    gate_order: tuple[int, ...]  # for each of ONNX's gates, its place in onbeat's order
    # The next states, from the present ones and from each gate's two products.
    step: Callable[[list[Array], list[Array], list[Array]], list[Array]]
    attributes: dict[str, int]


# By the label of the loop.
_CELLS = {
    "LSTM": Cell(operator="LSTM", states=2, gate_order=(0, 2, 1, 3), step=_lstm_step, attributes={}),
    "GRU": Cell(
        operator="GRU", states=1, gate_order=(0, 1, 2), step=_gru_step, attributes={"linear_before_reset": 1}
    ),
}


@dataclass(frozen=True, eq=False)
class Recurrent(Op):
    """Stands for a loop that is a standard cell. It takes the states and the unprojected sequence.

    The layers have ONNX's order of gates, and a first axis for their one direction.
    """

    loop: Scan
    cell: Cell
    on_input: Linear
    on_state: Linear

    def result_shape(self, *shapes: Shape) -> Shape:
        return (sum(map(prod, self.loop.part_shapes)),)


def standard_cell(node: Node, shared: set[Node]) -> Node | None:
    loop = node.op
    if not isinstance(loop, Scan) or loop.label not in _CELLS or len(node.inputs) != loop.carried + 1:
        return None
    cell = _CELLS[loop.label]
    projection = node.inputs[-1].behind_views
    inner_layers = [inner.op for inner in loop.body.nodes if isinstance(inner.op, Linear)]
    if len(inner_layers) != 1 or not isinstance(projection.op, Linear):
        return None
    on_input, on_state = projection.op, inner_layers[0]
    if not (_has_form_of(cell, loop, on_input, on_state) and _gives_results_of(cell, loop, on_state)):
        return None
    states = [t.reshape(state, (1, 1, -1)) for state in node.inputs[:-1]]
    sequence = t.reshape(projection.inputs[0], (loop.length, 1, -1))
    op = Recurrent(loop, cell, _reordered(on_input, cell.gate_order), _reordered(on_state, cell.gate_order))
    return Node(op, *states, sequence)


def _has_form_of(cell: Cell, loop: Scan, on_input: Linear, on_state: Linear) -> bool:
    size = on_state.depth
    width = len(cell.gate_order) * size
    functions = set()
    for node in loop.body.nodes:
        functions.add(getattr(node.op, "activation", ops.Activation()).name)
        if isinstance(node.op, ops.Binary):
            functions.add(node.op.function)
    return (
        all(
            not layer.windows and layer.groups == 1 and layer.width == width for layer in (on_input, on_state)
        )
        and on_input.activation.is_identity
        and functions <= _STANDARD_FUNCTIONS
        and [x.shape for x in loop.body.inputs] == [(size,)] * cell.states + [(width,)]
        and all(y.shape == (size,) for y in loop.body.outputs)
    )


def _gives_results_of(cell: Cell, loop: Scan, on_state: Linear) -> bool:
    """Try one pass of the loop on random values."""
    given = [
        np.random.default_rng(seed).standard_normal((_TRIAL_CASES, *x.shape))
        for seed, x in enumerate(loop.body.inputs)
    ]
    *states, projected = given
    gates = len(cell.gate_order)
    from_state = states[0] @ on_state.weights + on_state.bias
    wanted = cell.step(states, np.split(projected, gates, axis=1), np.split(from_state, gates, axis=1))
    stacked_outputs = len(loop.body.outputs) - loop.carried
    wanted += [wanted[0]] * stacked_outputs
    pairs = zip(loop.body.evaluate(given), wanted, strict=True)
    return all(np.allclose(found, expected, rtol=0, atol=_TRIAL_TOLERANCE) for found, expected in pairs)


def _reordered(layer: Linear, order: Shape) -> Linear:
    if isinstance(layer, NarrowLinear) and layer.steps is not None:
        layer = replace(layer, steps=reorder_gates(layer.steps, order), ranges=None)
    return replace(
        layer, weights=reorder_gates(layer.weights, order)[None], bias=reorder_gates(layer.bias, order)
    )
