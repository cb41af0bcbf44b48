"""Simplifies a model around the inputs that a user has fixed."""

from dataclasses import replace
from typing import assert_never

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Binary, Forest, Insert, KernelMachine, Linear, Permute
from onbeat.compiler.ops.machine import Factor


def absorb_fixed_inputs(node: Node, shared: set[Node]) -> Node | None:
    """Moves fixed inputs into the bias of a layer, the splits of a forest or the points of a machine."""
    op = node.op
    if not isinstance(op, Linear | Forest | KernelMachine):
        return None
    (x,) = node.inputs
    axes = x.op.axes if isinstance(x.op, Permute) else range(x.ndim)
    source = x.inputs[0] if isinstance(x.op, Permute) else x
    fixed = source.op
    if not isinstance(fixed, Insert) or axes[-1] != fixed.axis:
        return None
    free = t.permute(source.inputs[0], axes)
    match op:
        case Linear():
            return _layer_without(op, fixed, free)
        case Forest():
            return Node(op.with_fixed(fixed.places, fixed.values), free)
        case KernelMachine():
            return _machine_without(op, fixed, free)
        case _:
            assert_never(op)


def _layer_without(op: Linear, fixed: Insert, free: Node) -> Node | None:
    if op.groups > 1 or op.pads:
        return None
    by_tap = np.array(fixed.values) @ op.weights.take(fixed.places, -2)
    bias = op.bias + by_tap.reshape(-1, op.width).sum(0)
    return Node(replace(op, weights=np.delete(op.weights, fixed.places, -2), bias=bias), free)


def _machine_without(op: KernelMachine, fixed: Insert, free: Node) -> Node | None:
    """The fixed inputs add one number to each point's distance, so one input of zero stands for them all.

    In a plain RBF kernel that number becomes a factor of the point's weight, and needs no input.
    """
    places, values = list(fixed.places), np.array(fixed.values)
    if not all(factor.is_stationary and factor.scale.ndim == 1 for factor in op.factors):
        return None
    is_plain_rbf = _is_plain_rbf(op)
    if len(places) == 1 and not is_plain_rbf:
        return None  # one input would take the place of one

    def fixed_distances(factor: Factor) -> Array:
        differences = (factor.points[:, places] - values) * factor.scale[places]
        return np.linalg.norm(differences, axis=1, keepdims=True)

    def reduced(factor: Factor) -> Factor:
        points, scale = np.delete(factor.points, places, 1), np.delete(factor.scale, places)
        if is_plain_rbf:
            return replace(factor, points=points, scale=scale)
        return replace(factor, points=np.hstack([points, fixed_distances(factor)]), scale=np.append(scale, 1))

    machine = op.with_factors(reduced(factor) for factor in op.factors)
    if not all(len(factor.columns) for factor in machine.factors):
        return None
    intercept, slopes = op.trend[0], op.trend[1:]
    trend = np.vstack([intercept + values @ slopes[places], np.delete(slopes, places, 0)])
    if is_plain_rbf:
        weights = op.weights * np.exp(-(fixed_distances(op.factors[0]) ** 2))
        return Node(replace(machine, trend=trend, weights=weights), free)
    with_zero = Node(Insert(0, (free.size,), (0.0,)), free)
    return Node(replace(machine, trend=np.pad(trend, ((0, 1), (0, 0)))), with_zero)


def _is_plain_rbf(op: KernelMachine) -> bool:
    if op.variance or len(op.kernel) != 1 or len(op.factors) != 1:
        return False
    (factor,) = op.factors
    return factor.kind == "gaussian" and len(factor.numbers) == 1


def sink_fixed_inputs(node: Node, shared: set[Node]) -> Node | None:
    """Moves fixed inputs past a model's own scaler, towards the layer that can absorb them."""
    if not isinstance(node.op, Binary):
        return None
    x, other = node.inputs
    fixed = x.op
    if not isinstance(fixed, Insert) or other.constant is None:
        return None
    if other.size != other.shape[fixed.axis] or x.shape != node.shape:
        return None
    by_channel = np.broadcast_to(other.constant.ravel(), x.shape[fixed.axis])
    values = node.op.evaluate(
        np.array(fixed.values).astype(np.float32), by_channel.take(fixed.places).astype(np.float32)
    )
    later_axes = x.ndim - 1 - fixed.axis
    for_free = np.delete(by_channel, fixed.places).reshape(-1, *[1] * later_axes)
    free = Node(node.op, x.inputs[0], t.expand_dims(t.as_node(for_free), range(fixed.axis)))
    return Node(replace(fixed, values=tuple(values.tolist())), free)
