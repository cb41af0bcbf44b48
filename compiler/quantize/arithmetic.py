"""The integer form of each operator that has no weights."""

from functools import lru_cache
from math import floor, log2, prod
from typing import NamedTuple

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
from onbeat.compiler.ops.integer import LARGEST, LARGEST_SCORE, SCORE_BITS, SOFTMAX_BITS

from .scaled import Scaled, bits_between, step_for

MOST_TERMS = 2**15  # that a 32-bit sum of values holds, with its rounding
MOST_SHIFT = 30  # of a 32-bit value
TABLE_ERROR = 2  # in steps of the result
MOST_SEGMENTS = 512  # of a table

_MOST_SCORE_SHIFT = 62  # a score is a 64-bit product
_SPARE_BITS = 15  # by which a 16-bit operand can be shifted up within 32 bits
_UP_TO_ONE = ("sigmoid", "tanh", "erf", "sin", "cos")
_STEPPED = ("floor", "truncate", "round")
_COMPARISONS = ("less", "less_equal", "equal")
_TO_SCORE = 2**SCORE_BITS / np.log(2)


def has_integer_form(node: Node) -> bool:
    """Whether `in_integers` takes this node. Any other runs in floats."""
    match node.op:
        case Unary(activation):
            return activation.name not in _STEPPED
        case Binary():
            return not any(x.constant is not None and np.isnan(x.constant).any() for x in node.inputs)
        case Pad(value=value):
            return not np.isnan(value)
        case Reduce(function=function):
            terms = node.inputs[0].size // node.size
            return function in ("add", "minimum", "maximum") and terms <= MOST_TERMS
        case Pool(windows):
            return prod(window.size for window in windows) <= MOST_TERMS
        case Softmax():
            return node.inputs[0].shape[-1] <= MOST_TERMS
        case Attention():
            return node.inputs[1].shape[-1] <= MOST_TERMS
        case Product():
            return True
        case _:
            return False


def in_integers(node: Node, inputs: list[Scaled], wanted: float) -> Scaled:
    """Returns the node on integer inputs. `wanted` is the finest step that holds the result."""
    op, x = node.op, inputs[0]
    match op:
        case Unary(activation):
            return _unary(activation, x, wanted)
        case Binary():
            return _binary(op, x, inputs[1], wanted)
        case Pad():
            return _pad(op, x)
        case Reduce(axis, function):
            shift, step = _narrowing(x.step, wanted)
            return Scaled(Node(ops.IntegerReduce(axis, function, shift), x.node), step)
        case Pool(windows, function):
            shift, step = _narrowing(x.step, wanted)
            return Scaled(Node(ops.IntegerPool(windows, function, shift), x.node), step)
        case Product(depth):
            shift, step = _narrowing(x.step * inputs[1].step, wanted)
            return Scaled(Node(ops.IntegerProduct(depth, shift), x.node, inputs[1].node), step)
        case Softmax(axis):
            multiplier, shift = multiplier_and_shift(x.step * _TO_SCORE, _MOST_SCORE_SHIFT)
            softmax = Node(ops.IntegerSoftmax(axis, multiplier, shift), x.node)
            return Scaled(softmax, np.array(2.0**-SOFTMAX_BITS))
        case Attention():
            return _attention(op, *inputs)
        case _:
            raise AssertionError(f"no integer form of {node}")


def _narrowing(exact_step: float, wanted: float) -> tuple[int, Array]:
    """Returns the shift that takes an exact result nearest to the wanted step, and the step that it gives."""
    shift = min(MOST_SHIFT, max(0, bits_between(wanted, exact_step)))
    return shift, np.array(exact_step * 2**shift)


def _pad(op: Pad, x: Scaled) -> Scaled:
    """The step must hold a finite padding. An infinite one stops just short of saturation."""
    if np.isfinite(op.value):
        x = x.at(max(x.step, float(step_for(abs(op.value)))))
    value = float(np.clip(np.rint(op.value / x.step), 1 - LARGEST, LARGEST - 1))
    return Scaled(Node(Pad(op.axis, op.before, op.after, value), x.node), x.steps)


def _attention(op: Attention, queries: Scaled, keys: Scaled, values: Scaled) -> Scaled:
    to_score = op.scale * queries.step * keys.step * _TO_SCORE
    multiplier, shift = multiplier_and_shift(to_score, _MOST_SCORE_SHIFT)
    bias = np.rint(np.clip(op.bias * _TO_SCORE, -LARGEST_SCORE, LARGEST_SCORE))
    integer = ops.IntegerAttention(multiplier, np.where(np.isinf(op.bias), -np.inf, bias), op.depth, shift)
    return Scaled(Node(integer, queries.node, keys.node, values.node), values.steps)


def multiplier_and_shift(factor: float, most_shift: int) -> tuple[int, int]:
    """Writes a factor as `multiplier / 2^shift`, with a multiplier that fills 16 bits if it can."""
    shift = min(most_shift, max(0, 14 - floor(log2(abs(factor) or 1))))
    return max(-LARGEST, min(LARGEST, round(factor * 2**shift))), shift


class _Operands(NamedTuple):
    """The operands of an integer function, with how far each is shifted up ahead of it."""

    left: Scaled
    right: Scaled
    exact_step: float  # of the result, before it is narrowed
    left_shift: int = 0
    right_shift: int = 0


def _binary(op: Binary, x: Scaled, y: Scaled, wanted: float) -> Scaled:
    operands = _operands(op.function, x, y)
    if op.function in _COMPARISONS:
        shift, step = 0, np.array(1.0)
    else:
        shift, step = _narrowing(operands.exact_step, wanted)
    low = -LARGEST if op.activation.is_identity else 0
    integer = ops.IntegerBinary(op.function, operands.left_shift, operands.right_shift, shift, low)
    return Scaled(Node(integer, operands.left.node, operands.right.node), step)


def _operands(function: str, x: Scaled, y: Scaled) -> _Operands:
    if function == "multiply":
        return _Operands(x, y, x.step * y.step)
    if function == "divide":
        return _Operands(x, y, x.step / y.step / 2**_SPARE_BITS, left_shift=_SPARE_BITS)
    if function == "keep_if":
        return _Operands(x, y, x.step)
    if function == "prelu":
        y = y.at(min(1, max(y.step, 2**-_SPARE_BITS)))
        return _Operands(x, y, x.step * y.step, left_shift=bits_between(1, y.step))
    # All other functions need both on one step.
    common = max(min(x.step, y.step), max(x.step, y.step) / 2**_SPARE_BITS)
    x, y = x.at(max(x.step, common)), y.at(max(y.step, common))
    return _Operands(x, y, common, bits_between(x.step, common), bits_between(y.step, common))


def _unary(activation: Activation, x: Scaled, wanted: float) -> Scaled:
    if activation.is_identity:
        return x
    if activation.name in ("relu", "clip"):
        ends = (0, np.inf) if activation.name == "relu" else (activation.a, activation.b)
        x = x.at(max(x.step, wanted))
        low, high = np.clip(np.rint(np.divide(ends, x.step)), -LARGEST, LARGEST).astype(int).tolist()
        return Scaled(Node(ops.Rescale(low=low, high=high), x.node), x.steps)
    if activation.name == "sqrt":
        shift = 14 + bits_between(x.step, 1) % 2  # so that the root's step is a power of 2 again
        return Scaled(Node(ops.Root(shift), x.node), np.sqrt(x.steps / 2**shift))
    step = 2.0**-14 if activation.name in _UP_TO_ONE else wanted
    return Scaled(Node(_table(activation, x.step, step), x.node), np.array(step))


@lru_cache(256)
def _table(activation: Activation, in_step: float, out_step: float) -> ops.Table:
    """Returns the shortest table that is within a few steps of the function. It leaves out flat ends."""

    def exact(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(activation(x * in_step) / out_step, nan=-LARGEST), -LARGEST, LARGEST)

    every = np.arange(-LARGEST, LARGEST + 1)
    wanted = np.rint(exact(every))
    changes = every[:-1][np.diff(wanted) != 0]
    start, stop = (int(changes[0]), int(changes[-1]) + 2) if len(changes) else (0, 1)
    for shift in range(15, -1, -1):
        knots = np.arange(start >> shift, -(-stop >> shift) + 1) << shift
        values = exact(knots)
        # A chord lies on one side of its curve, and a recurrent layer would add that error up.
        sags = exact(knots[1:] - 2**shift / 2) - (values[1:] + values[:-1]) / 2
        sags = np.clip(sags, -TABLE_ERROR, TABLE_ERROR)
        is_far_from_saturation = np.abs(values[1:-1]) < LARGEST - TABLE_ERROR
        values[1:-1] += np.where(is_far_from_saturation, (sags[1:] + sags[:-1]) / 3, 0)
        table = ops.Table(activation.name, int(knots[0]), shift, tuple(np.rint(values).astype(int).tolist()))
        is_longest = len(knots) > MOST_SEGMENTS // 2 + 2
        if is_longest or np.abs(table.evaluate(every) - wanted).max() <= TABLE_ERROR:
            break
    return table
