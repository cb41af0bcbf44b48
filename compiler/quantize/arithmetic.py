"""The integer form of each operator that has no weights."""

from functools import lru_cache
from math import floor, log2, prod

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import (
    Activation,
    Array,
    Attention,
    Binary,
    Pad,
    Pool,
    Product,
    Reduce,
    Softmax,
    Unary,
)
from onbeat.compiler.ops import integer as ops
from onbeat.compiler.ops.integer import LARGEST, LARGEST_SCORE, SCORE_BITS

from .scaled import Scaled, bits_between, step_for

MOST_TERMS = 2**15  # that a 32-bit sum of values holds, with its rounding
TABLE_ERROR, MOST_SEGMENTS = 2, 512
_UP_TO_ONE = ("sigmoid", "tanh", "erf", "sin", "cos")
_STEPPED = ("floor", "truncate", "round")
_COMPARISONS = ("less", "less_equal", "equal")
_TO_SCORE = 2**SCORE_BITS / np.log(2)


def has_integer_form(node: Node) -> bool:
    match op := node.op:
        case Unary(activation):
            return activation.name not in _STEPPED
        case Binary():
            return not any(x.constant is not None and np.isnan(x.constant).any() for x in node.inputs)
        case Pad():
            return not np.isnan(op.value)
        case Reduce(_, function):
            return (
                function in ("add", "minimum", "maximum") and node.inputs[0].size // node.size <= MOST_TERMS
            )
        case Pool():
            return prod(window.size for window in op.windows) <= MOST_TERMS
        case Softmax() | Attention():
            return node.inputs[1 if isinstance(op, Attention) else 0].shape[-1] <= MOST_TERMS
    return isinstance(op, Product)


def in_integers(node: Node, inputs: list[Scaled], wanted: float) -> Scaled:
    """`wanted` is the finest step that holds the result."""
    x, nodes = inputs[0], [given.node for given in inputs]

    def coarser(natural: float) -> tuple[int, Array]:
        shift = min(30, max(0, bits_between(wanted, natural)))
        return shift, np.array(natural * 2**shift)

    match op := node.op:
        case Unary(activation):
            return _unary(activation, x, wanted)
        case Binary():
            left, right, shifts, natural = _operands(op.function, *inputs)
            shift, step = (0, np.array(1.0)) if op.function in _COMPARISONS else coarser(natural)
            low = -LARGEST if op.activation.is_identity else 0
            return Scaled(
                Node(ops.IntegerBinary(op.function, *shifts, shift, low), left.node, right.node), step
            )
        case Pad(axis, before, after, value):
            x = x.at(max(x.step, float(step_for(abs(value))))) if np.isfinite(value) else x
            filler = float(np.clip(np.rint(value / x.step), 1 - LARGEST, LARGEST - 1))
            return Scaled(Node(Pad(axis, before, after, filler), x.node), x.steps)
        case Reduce(axis, function):
            shift, step = coarser(x.step)
            return Scaled(Node(ops.IntegerReduce(axis, function, shift), x.node), step)
        case Pool():
            shift, step = coarser(x.step)
            return Scaled(Node(ops.IntegerPool(op.windows, op.function, shift), x.node), step)
        case Product(depth):
            shift, step = coarser(x.step * inputs[1].step)
            return Scaled(Node(ops.IntegerProduct(depth, shift), *nodes), step)
        case Softmax(axis):
            softmax = ops.IntegerSoftmax(axis, *multiplier_and_shift(x.step * _TO_SCORE, 62))
            return Scaled(Node(softmax, x.node), np.array(2.0**-14))
        case Attention():
            multiplier, shift = multiplier_and_shift(op.scale * x.step * inputs[1].step * _TO_SCORE, 62)
            bias = np.rint(np.clip(op.bias * _TO_SCORE, -LARGEST_SCORE, LARGEST_SCORE))
            attention = ops.IntegerAttention(
                multiplier, np.where(np.isinf(op.bias), -np.inf, bias), op.depth, shift
            )
            return Scaled(Node(attention, *nodes), inputs[2].steps)
    raise AssertionError(f"no integer form of {node}")


def multiplier_and_shift(factor: float, most: int) -> tuple[int, int]:
    shift = min(most, max(0, 14 - floor(log2(abs(factor) or 1))))
    return max(-LARGEST, min(LARGEST, round(factor * 2**shift))), shift


def _operands(function: str, x: Scaled, y: Scaled) -> tuple[Scaled, Scaled, tuple[int, int], float]:
    """With the shift of each, and the step of the exact result."""
    if function == "multiply":
        return x, y, (0, 0), x.step * y.step
    if function == "divide":
        return x, y, (15, 0), x.step / y.step / 2**15
    if function == "keep_if":
        return x, y, (0, 0), x.step
    if function == "prelu":
        y = y.at(min(1, max(y.step, 2**-15)))
        return x, y, (bits_between(1, y.step), 0), x.step * y.step
    common = max(min(x.step, y.step), max(x.step, y.step) / 2**15)
    x, y = x.at(max(x.step, common)), y.at(max(y.step, common))
    return x, y, (bits_between(x.step, common), bits_between(y.step, common)), common


def _unary(activation: Activation, x: Scaled, wanted: float) -> Scaled:
    if activation.is_identity:
        return x
    if activation.name in ("relu", "clip"):
        ends = (0, np.inf) if activation.name == "relu" else (activation.a, activation.b)
        x = x.at(max(x.step, wanted))
        low, high = np.clip(np.rint(np.divide(ends, x.step)), -LARGEST, LARGEST).astype(int).tolist()
        return Scaled(Node(ops.Rescale(low=low, high=high), x.node), x.steps)
    if activation.name == "sqrt":
        shift = 14 + bits_between(x.step, 1) % 2
        return Scaled(Node(ops.Root(shift), x.node), np.sqrt(x.steps / 2**shift))
    step = 2.0**-14 if activation.name in _UP_TO_ONE else wanted
    return Scaled(Node(_table(activation, x.step, step), x.node), np.array(step))


@lru_cache(256)
def _table(activation: Activation, in_step: float, out_step: float) -> ops.Table:
    """The shortest that is within a few steps of the function. It leaves out the flat ends."""

    def exact(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(activation(x * in_step) / out_step, nan=-LARGEST), -LARGEST, LARGEST)

    every = np.arange(-LARGEST, LARGEST + 1)
    changes = every[:-1][np.diff(wanted := np.rint(exact(every))) != 0]
    start, stop = (int(changes[0]), int(changes[-1]) + 2) if len(changes) else (0, 1)
    for shift in range(15, -1, -1):
        knots = np.arange(start >> shift, -(-stop >> shift) + 1) << shift
        values = exact(knots)
        # A chord lies on one side of its curve, and a recurrent layer would add that error up.
        sags = np.clip(
            exact(knots[1:] - 2**shift / 2) - (values[1:] + values[:-1]) / 2, -TABLE_ERROR, TABLE_ERROR
        )
        values[1:-1] += (sags[1:] + sags[:-1]) / 3 * (np.abs(values[1:-1]) < LARGEST - TABLE_ERROR)
        table = ops.Table(activation.name, int(knots[0]), shift, tuple(np.rint(values).astype(int).tolist()))
        if len(knots) > MOST_SEGMENTS // 2 + 2 or np.abs(table.evaluate(every) - wanted).max() <= TABLE_ERROR:
            break
    return table
