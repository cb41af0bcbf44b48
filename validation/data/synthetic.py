"""Seeded inputs for a build that was given no data."""

import numpy as np

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.interface import Interface, Port, by_port, by_time
from onbeat.compiler.ops import Array, Forest, KernelMachine, Lookup, Permute
from onbeat.compiler.passes.fuse import affine_step
from onbeat.compiler.passes.widen import near_points
from onbeat.compiler.program import Program
from onbeat.compiler.signal.chain import Chain

from .dataset import Data

ROWS = 1000
STATEFUL_ROWS = 300  # the library takes them one by one
MAX_VALUES = 200_000


def synthetic_data(program: Program) -> Data:
    interface, random = program.interface, np.random.default_rng(0)
    if interface.chain:
        return _for_chain(interface, interface.chain, random)
    forest = next((node.op for node in program.windowed.nodes if isinstance(node.op, Forest)), None)
    if forest and interface.window == 1 and [forest.features] == [port.width for port in interface.inputs]:
        return Data("rows on and beside the splits", [threshold_probes(forest, random)], synthetic=True)

    count = int(np.clip(MAX_VALUES // sum(port.size for port in interface.inputs), 16, ROWS))
    count = min(count, STATEFUL_ROWS) if interface.stateful else count
    is_recording = interface.stream or interface.window == 1
    inputs = []
    for port, node in zip(interface.inputs, program.model.graph.inputs, strict=True):
        shape = (interface.window - 1 + count,) if is_recording else (count, port.window)
        noise: Array = random.standard_normal((*shape, port.width + len(port.fixed)))
        # Some models take a root or a logarithm, so half of the rows are positive.
        noise[len(noise) // 2 :] = np.abs(noise[len(noise) // 2 :])
        scale, offset, readers = _own_scaling(program.model.graph, node, port)
        machine = next((reader.op for reader in readers if isinstance(reader.op, KernelMachine)), None)
        if machine and noise.shape[1:] == machine.points.shape[1:]:
            noise = near_points(machine, count, random)  # far from them it is constant
        values: Array = (noise - offset) / scale
        if port.name in program.model.integer_inputs:
            tables = [x.inputs[0].shape[0] for x in program.model.graph.nodes if isinstance(x.op, Lookup)]
            values = random.integers(min(tables, default=2), size=noise.shape) * 1.0
        if program.model.mask_value is not None and port.window > 1:
            # Never two in a row, so that each window keeps a step.
            skipped = (random.random(shape) < 0.3) & (np.arange(shape[-1]) % 2 == 1)
            values[skipped] = program.model.mask_value
        mean, std = port.source_scaling
        inputs.append(port.without_fixed(values * std + mean).astype(np.float32))
    if gate := interface.gate:
        index, place = interface.locate_input(gate.input)
        values = inputs[index][..., place]
        values[::2] = values[::2].clip(*gate.range)
    return Data("seeded noise", inputs, synthetic=True)


def _for_chain(interface: Interface, chain: Chain, random: np.random.Generator) -> Data:
    """Noise, with steady strides in each input that a step takes as contact."""
    strides = [(contact, max(2 * contact.debounce + 1, contact.timeout // 2)) for contact in chain.contacts]
    stride = max((length for _, length in strides), default=0) * chain.decimation
    each = stride * chain.hop if chain.cycles else chain.period
    rows = interface.window + (3 + chain.window * bool(chain.cycles)) * stride + max(6 * each, ROWS)
    names = [channel.name for channel in interface.input_channels]
    mean, std = np.concatenate([port.scaling for port in interface.inputs], axis=1)
    values = random.standard_normal((rows, len(names))) * std + mean
    if (gate := interface.gate) and gate.input in names:
        values[:, names.index(gate.input)] = values[:, names.index(gate.input)].clip(*gate.range)
    for contact, _ in strides:
        if contact.channel in names:
            size, is_down = abs(contact.threshold) or 1, np.arange(rows) % stride < stride // 2
            values[:, names.index(contact.channel)] = np.where(
                is_down, contact.threshold + size, contact.release - size
            )
    return Data("seeded noise", by_port(values.astype(np.float32), interface.inputs), synthetic=True)


def _own_scaling(graph: Graph, node: Node, port: Port) -> tuple[Array, Array, list[Node]]:
    """Each channel's scale and offset where the model starts by normalising, and what reads the result."""
    scale, offset = np.ones(node.size), np.zeros(node.size)
    while len(readers := [other for other in graph.nodes if node in other.inputs]) == 1:
        (node,) = readers
        if (step := affine_step(node)) and step.scale.all():
            factor, shift = (np.broadcast_to(v, node.shape).ravel() for v in (step.scale, step.offset))
            scale, offset = scale * factor, offset * factor + shift
        elif not isinstance(node.op, Permute) or node.view_offset is None:
            break
    newest = by_time(np.stack([scale, offset]), port.source_shape, port.source_time_axis)[
        :, -1, -port.width - len(port.fixed) :
    ]
    return newest[0], newest[1], readers


def threshold_probes(forest: Forest, random: np.random.Generator) -> Array:
    """Rows that reach a split, with its feature on the threshold, one float32 to either side, or missing."""
    splits = np.flatnonzero(~forest.is_leaf & np.isfinite(forest.threshold))
    count = int(np.clip(MAX_VALUES // forest.features, 64, ROWS)) // 4
    rows = np.zeros((count, 4, forest.features), np.float32)
    for feature in np.unique(forest.feature[splits]):
        chosen = random.choice(splits[forest.feature[splits] == feature], count)
        rows[:, :, feature] = np.array([_value_at(forest, node, random) for node in chosen])[:, None]
    parents = np.full(len(forest.left), -1)
    parents[forest.left[splits]] = parents[forest.right[splits]] = splits

    for group, node in zip(rows, random.choice(splits, count) if len(splits) else (), strict=False):
        child = node
        while (parent := parents[child]) >= 0:
            values, threshold = group[:, forest.feature[parent]], forest.threshold[parent]
            if parent not in forest.categories and forest.left[parent] == child:
                values[:] = np.minimum(values, np.nextafter(threshold, np.float32(-np.inf)))
            elif parent not in forest.categories:
                values[:] = np.maximum(values, threshold)
            child = parent
        on = _value_at(forest, node, random)
        below, above = np.nextafter(on, np.array([-np.inf, np.inf], np.float32))
        if node in forest.categories:
            below, above = max(on - 1, 0), on + 1
        group[:, forest.feature[node]] = below, on, above, np.nan
    return rows.reshape(-1, forest.features)


def _value_at(forest: Forest, node: int, random: np.random.Generator) -> np.float32:
    members = forest.categories.get(node)
    return np.float32(random.choice(sorted(members)) if members else forest.threshold[node])
