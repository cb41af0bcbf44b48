"""Puts a recipe's scaling, limits and gate around the model's graph."""

from itertools import accumulate, pairwise

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.interface import Gate, Interface, Port, standardized
from onbeat.compiler.ops import Forest, Input, Insert, Limit, Shape, Stored

from .ports import feeds_only_forests


def wrap(model: Graph, interface: Interface) -> Graph:
    inputs = tuple(Node(Input(port.shape), name=port.name) for port in interface.inputs)
    samples = [
        name_new_nodes(node_by_time(node, port.time_axis), port.name)
        for node, port in zip(inputs, interface.inputs, strict=True)
    ]
    in_thresholds = feeds_only_forests(model) and "input" not in interface.settable
    if in_thresholds:
        model = _scale_thresholds(model, interface)
    fed = []
    for x, port, (mean, std) in zip(samples, interface.inputs, _scalers(interface, "input"), strict=True):
        constants = np.array([fixed.value for fixed in port.fixed], np.float32)
        if not in_thresholds:
            x = t.divide(t.subtract(x, mean), std)
            own = np.array([(f.channel.mean, f.channel.std) for f in port.fixed]).reshape(-1, 2).T
            constants = standardized(constants, own[0], own[1], interface.scale_in_float32)
        if port.fixed:
            x = Node(Insert(1, tuple(fixed.place for fixed in port.fixed), tuple(constants.tolist())), x)
        fed.append(
            name_new_nodes(node_from_time(x, port.source_shape, port.source_time_axis), "input_scaling")
        )

    is_open = None
    if gate := interface.gate:
        index, place = interface.locate_input(gate.input)
        is_open = gate_condition(gate, t.index(samples[index], [-1, place]))
    outputs, count = model.apply(fed), len(interface.outputs)
    results = zip(outputs[:count], interface.outputs, _scalers(interface, "output"), strict=True)
    return Graph(
        inputs, (*(_finish(y, port, *scaler, is_open) for y, port, scaler in results), *outputs[count:])
    )


def _scalers(interface: Interface, side: str) -> list[tuple[t.Value, t.Value]]:
    """The mean and standard deviation of each port: constants, or parts of a setting."""
    ports: tuple[Port, ...] = getattr(interface, f"{side}s")
    if side not in interface.settable:
        return [port.scaling for port in ports]
    defaults = np.concatenate([port.scaling for port in ports], axis=1)
    mean, std = (
        Node(Stored(v, name), name=name)
        for v, name in zip(defaults, (f"{side}_mean", f"{side}_std"), strict=True)
    )
    parts = map(range, *zip(*pairwise(accumulate((port.width for port in ports), initial=0)), strict=True))
    return [(t.take(mean, 0, part), t.take(std, 0, part)) for part in parts]


def _finish(result: Node, port: Port, mean: t.Value, std: t.Value, is_open: Node | None) -> Node:
    y = t.index(node_by_time(result, port.source_time_axis), [slice(-port.window, None)])
    y = name_new_nodes(t.add(t.multiply(y, std), mean), "output_scaling")
    return name_new_nodes(node_from_time(limited(y, port, is_open), port.shape, port.time_axis), port.name)


def limited(y: Node, port: Port, is_open: Node | None) -> Node:
    """An output as [time, channel], within its limits and behind the gate."""
    if any(channel.limits for channel in port.channels):
        low, high = zip(*(channel.limits or (-np.inf, np.inf) for channel in port.channels), strict=True)
        if is_open:
            # What the model makes of a gated step must not raise SATURATED.
            y = name_new_nodes(t.where(is_open, y, np.clip(0.0, low, high)), "gate")
        y = Node(Limit(low, high), y, name="limits")
    return name_new_nodes(t.binary("keep_if", y, is_open), "gate") if is_open else y


def gate_condition(gate: Gate, value: Node) -> Node:
    low, high = (float(np.float32(end)) for end in gate.range)
    inside = t.multiply(t.binary("less_equal", low, value), t.binary("less_equal", value, high))
    return name_new_nodes(inside, "gate")


def _scale_thresholds(model: Graph, interface: Interface) -> Graph:
    """A forest takes its scaler into the thresholds, where it costs nothing and cannot flip a split."""
    mean, std = np.tile(interface.inputs[0].source_scaling, interface.inputs[0].window)
    scaled = (mean != 0) | (std != 1)
    done: set[Forest] = set()

    def fold(node: Node, shared: set[Node]) -> Node | None:
        if not isinstance(forest := node.op, Forest) or forest in done:
            return None
        if forest.missing_marker is not None or scaled[forest.feature[list(forest.categories)]].any():
            raise UnsupportedError(
                "a forest cannot take a scaler on a categorical feature, or together with `missing`.",
                "Use mean = 0 and std = 1 for categories, and pass missing values as NaN.",
            )
        moved = forest.behind(lambda x, i: standardized(x, mean[i], std[i], interface.scale_in_float32))
        done.add(moved)
        return Node(moved, *node.inputs)

    return rewrite(model, [fold]) if scaled.any() else model


def node_by_time(x: Node, time_axis: int | None) -> Node:
    x = t.expand_dims(x, [0]) if time_axis is None else t.move_axis(x, time_axis, 0)
    return t.reshape(x, (x.shape[0], -1))


def node_from_time(x: Node, shape: Shape, time_axis: int | None) -> Node:
    if time_axis is None:
        return t.reshape(x, shape)
    others = shape[:time_axis] + shape[time_axis + 1 :]
    return t.move_axis(t.reshape(x, (shape[time_axis], *others)), 0, time_axis)
