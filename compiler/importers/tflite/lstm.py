"""The cell of TFLite's UNIDIRECTIONAL_SEQUENCE_LSTM."""

from functools import partial
from typing import Any

import numpy as np

from onbeat.compiler import loops
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .arguments import constant, fused_activation
from .file import Operator, Tensor
from .rounding import on_grid

# The places of the operator's inputs. Those of weights have one input for each gate.
_KERNELS = slice(1, 5)
_RECURRENT_KERNELS = slice(5, 9)
_PEEPHOLES = slice(9, 12)
_BIASES = slice(12, 16)
_PROJECTION = slice(16, 18)
_STATES = slice(18, 20)
_LAYER_NORMALIZATION = slice(20, None)

# TFLite stores the gates as input, forget, candidate, output, and `lstm_cell` wants the candidate last.
_GATE_ORDER = (0, 1, 3, 2)
_INTEGER_GATE_LIMIT = 8  # an integer gate's input has three bits ahead of the point


def state_tensors(op: Operator) -> tuple[Tensor, Tensor]:
    """The tensors that hold the last output and the memory."""
    output, memory = op.inputs[_STATES]
    assert output and memory
    return output, memory


def lstm_cell(op: Operator, inputs: list[Any]) -> loops.Cell:
    """The cell, which rounds its states where they are quantised."""
    has_coupled_gates = inputs[_KERNELS.start] is None
    unsupported = inputs[_PROJECTION] + inputs[_LAYER_NORMALIZATION]
    if has_coupled_gates or any(value is not None for value in unsupported):
        raise UnsupportedError("coupled gates, a projection or layer normalisation")
    kernel = _joined_gates(inputs[_KERNELS])
    recurrent = _joined_gates(inputs[_RECURRENT_KERNELS])
    bias = _joined_gates(inputs[_BIASES])
    has_peepholes = inputs[_PEEPHOLES.start] is not None
    output, memory = state_tensors(op)
    memory_limit = op.option("CellClip") or np.inf

    def gate(z: Node) -> Node:
        if memory.is_quantized:
            z = t.unary("clip", z, -_INTEGER_GATE_LIMIT, _INTEGER_GATE_LIMIT)
        return t.unary("sigmoid", z)

    def keep_memory(value: Node) -> Node:
        if memory_limit < np.inf:
            value = t.unary("clip", value, -memory_limit, memory_limit)
        return on_grid(value, memory)

    activation = fused_activation(op)
    return loops.lstm_cell(
        kernel=kernel,
        recurrent=recurrent,
        bias=bias,
        gate=gate,
        candidate=activation,
        squash=activation,
        peepholes=np.concatenate(inputs[_PEEPHOLES]) if has_peepholes else None,
        keep=(partial(on_grid, tensor=output), keep_memory),
    )


def _joined_gates(gates: list[Any]) -> Array:
    return np.concatenate([constant(gates[place]) for place in _GATE_ORDER]).T
