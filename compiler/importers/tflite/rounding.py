"""Rounds where LiteRT's reference kernels do. The values stay floats, on the grid of their integers."""

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Limit

from .file import Operator, Tensor


def on_grid(y: Node, tensor: Tensor, operator: Operator | None = None, watched: bool = False) -> Node:
    """A `watched` value raises SATURATED when it leaves the range that the model was calibrated on."""
    if not len(tensor.steps):
        return y
    step, zero, limits = tensor.steps[0], tensor.zero_point, np.iinfo(tensor.type)
    exact = t.divide(y, step)
    if operator is None:
        whole = t.unary("round", exact)
    elif operator.kind == "AVERAGE_POOL_2D":  # it averages the integers themselves, so ties are common
        whole = t.subtract(_away_from_zero(t.add(exact, zero), np.array(1e-4)), zero)
    else:
        whole = _away_from_zero(exact, _second_rounding(operator))
    low, high = float(limits.min - zero), float(limits.max - zero)
    if not watched:
        return t.multiply(t.unary("clip", whole, low, high), step)
    rows = t.reshape(whole, (-1, *(whole.shape[-1:] or (1,))))
    limit = Limit((low,) * rows.shape[1], (high,) * rows.shape[1], on_arrival=True)
    return t.multiply(t.reshape(Node(limit, rows), y.shape), step)


def _away_from_zero(x: Node, nudge: Array) -> Node:
    return t.truncate(t.add(x, t.multiply(layers.FUNCTIONS["sign"](x), 0.5 + nudge)))


def _second_rounding(operator: Operator) -> Array:
    """A fixed-point product is rounded, shifted right and rounded again, which moves the point of a tie."""
    if operator.kind not in ("CONV_2D", "DEPTHWISE_CONV_2D", "MUL"):
        return np.array(0.0)
    x, weights = operator.inputs[:2]
    assert x and weights
    shift = np.frexp(x.steps[0] * weights.steps / operator.outputs[0].steps[0])[1]
    return np.where(shift < 0, 2.0 ** (shift - 1), 0)


def quantized_on_the_fly(x: Node, axes: range, asymmetric: bool) -> Node:
    """A layer with int8 weights and float inputs first rounds its inputs to 8 bits of their own range."""
    if asymmetric:
        low = t.binary("minimum", t.reduce("minimum", x, axes), 0)
        step = t.divide(t.subtract(t.binary("maximum", t.reduce("maximum", x, axes), 0), low), 255)
    else:
        step = t.divide(t.reduce("maximum", t.unary("abs", x), axes), 127)
    step = t.where(step, step, 1)
    whole = t.unary("round", t.divide(x, step))
    if asymmetric:
        whole = t.binary("minimum", whole, t.add(t.unary("round", t.divide(low, step)), 255))
    return t.multiply(whole, step)
