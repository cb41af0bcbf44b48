"""Simplifies a model around the inputs that a user has fixed."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Binary, Forest, Insert, KernelMachine, Linear, Permute
from onbeat.compiler.ops.machine import Factor


def absorb_fixed_inputs(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, Linear | Forest | KernelMachine):
        return None
    (x,) = node.inputs
    axes = x.op.axes if isinstance(x.op, Permute) else range(x.ndim)
    source = x.inputs[0] if isinstance(x.op, Permute) else x
    if not isinstance(fixed := source.op, Insert) or axes[-1] != fixed.axis:
        return None
    free = t.permute(source.inputs[0], axes)
    if isinstance(op, Forest):
        return Node(op.with_fixed(fixed.places, fixed.values), free)
    if isinstance(op, KernelMachine):
        return _machine_without(op, fixed, free)
    if op.groups > 1 or any(window.pads for window in op.windows):
        return None
    bias = op.bias + (np.array(fixed.values) @ op.weights.take(fixed.places, -2)).reshape(-1, op.width).sum(0)
    return Node(replace(op, weights=np.delete(op.weights, fixed.places, -2), bias=bias), free)


def _machine_without(op: KernelMachine, fixed: Insert, free: Node) -> Node | None:
    """The fixed inputs add one number to each point's distance, so one input of zero stands for them all."""
    places, values = list(fixed.places), np.array(fixed.values)
    is_lone_rbf = (
        not op.variance
        and len(op.kernel) == 1
        and [(f.kind, len(f.numbers)) for f in op.factors] == [("gaussian", 1)]
    )
    if not all(f.is_stationary and f.scale.ndim == 1 for f in op.factors) or (
        len(places) == 1 and not is_lone_rbf
    ):
        return None

    def apart(factor: Factor) -> Array:
        return np.linalg.norm(
            (factor.points[:, places] - values) * factor.scale[places], axis=1, keepdims=True
        )

    def reduced(factor: Factor) -> Factor:
        points, scale = np.delete(factor.points, places, 1), np.delete(factor.scale, places)
        if is_lone_rbf:
            return replace(factor, points=points, scale=scale)
        return replace(factor, points=np.hstack([points, apart(factor)]), scale=np.append(scale, 1))

    kernel = tuple(replace(term, factors=tuple(map(reduced, term.factors))) for term in op.kernel)
    trend = np.vstack([op.trend[0] + values @ op.trend[1:][places], np.delete(op.trend[1:], places, 0)])
    if not all(len(factor.columns) for term in kernel for factor in term.factors):
        return None
    if is_lone_rbf:  # where that number is a factor of the weight
        return Node(
            replace(
                op, kernel=kernel, trend=trend, weights=op.weights * np.exp(-(apart(op.factors[0]) ** 2))
            ),
            free,
        )
    machine = replace(op, kernel=kernel, trend=np.pad(trend, ((0, 1), (0, 0))))
    return Node(machine, Node(Insert(0, (free.size,), (0.0,)), free))


def sink_fixed_inputs(node: Node, shared: set[Node]) -> Node | None:
    """Past a model's own scaler, to the layer that can absorb them."""
    if not isinstance(node.op, Binary):
        return None
    x, other = node.inputs
    if (
        not isinstance(fixed := x.op, Insert)
        or other.constant is None
        or other.size != other.shape[fixed.axis]
    ):
        return None
    if x.shape != node.shape:
        return None
    by_channel = np.broadcast_to(other.constant.ravel(), x.shape[fixed.axis])
    operands = np.array(fixed.values), by_channel.take(fixed.places)
    values = node.op.evaluate(*(operand.astype(np.float32) for operand in operands))
    rest = np.delete(by_channel, fixed.places).reshape(-1, *[1] * (x.ndim - 1 - fixed.axis))
    free = Node(node.op, x.inputs[0], t.expand_dims(t.as_node(rest), range(fixed.axis)))
    return Node(replace(fixed, values=tuple(values.tolist())), free)
