"""Seeded inputs for a build that was given no data. They are shaped to reach all parts of the model."""

from typing import NamedTuple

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
FEWEST_ROWS = 16
FEWEST_FOREST_ROWS = 64
STATEFUL_ROWS = 300  # the library takes them one by one
MAX_VALUES = 200_000
FEWEST_CHAIN_RESULTS = 6
MASKED_SHARE = 0.3  # of the steps that may be masked
_PROBES_FOR_A_SPLIT = 4  # below its threshold, on it, above it, and missing


class _Normalisation(NamedTuple):
    """What a model does to an input first: `input * scale + offset`, for each channel."""

    scale: Array
    offset: Array
    readers: list[Node]  # of the result


def synthetic_data(program: Program) -> Data:
    """Noise at the scale of the model's inputs or, for a forest, rows at the thresholds of its splits."""
    interface = program.interface
    random = np.random.default_rng(0)
    if interface.chain:
        return _for_chain(interface, interface.chain, random)
    forest = next((node.op for node in program.windowed.nodes if isinstance(node.op, Forest)), None)
    if forest and interface.window == 1 and [forest.features] == [port.width for port in interface.inputs]:
        return Data("rows on and beside the splits", [threshold_probes(forest, random)], synthetic=True)

    count = int(np.clip(MAX_VALUES // sum(port.size for port in interface.inputs), FEWEST_ROWS, ROWS))
    if interface.stateful:
        count = min(count, STATEFUL_ROWS)
    pairs = zip(interface.inputs, program.model.graph.inputs, strict=True)
    inputs = [_for_input(program, port, node, count, random) for port, node in pairs]
    if interface.gate:  # each second row opens it
        index, channel = interface.locate_input(interface.gate.input)
        values = inputs[index][..., channel]
        values[::2] = values[::2].clip(*interface.gate.range)
    return Data("seeded noise", inputs, synthetic=True)


def _for_input(program: Program, port: Port, node: Node, count: int, random: np.random.Generator) -> Array:
    """The values of one input, for `count` results."""
    interface = program.interface
    model = program.model
    is_recording = interface.stream or interface.window == 1
    shape = (interface.window - 1 + count,) if is_recording else (count, port.window)
    noise: Array = random.standard_normal((*shape, port.width + len(port.fixed)))
    # Some models take a root or a logarithm, so half of the rows are positive.
    noise[len(noise) // 2 :] = np.abs(noise[len(noise) // 2 :])

    scale, offset, readers = _normalisation(model.graph, node, port)
    machine = next((reader.op for reader in readers if isinstance(reader.op, KernelMachine)), None)
    if machine and noise.shape[1:] == machine.points.shape[1:]:
        noise = near_points(machine, count, random)  # far from them it is constant
    values: Array = (noise - offset) / scale
    if port.name in model.integer_inputs:
        lookups = [other for other in model.graph.nodes if isinstance(other.op, Lookup)]
        shortest_table = min((lookup.inputs[0].shape[0] for lookup in lookups), default=2)
        values = random.integers(shortest_table, size=noise.shape).astype(np.float64)
    if model.mask_value is not None and port.window > 1:
        # Never two in a row, so that each window keeps a step.
        is_masked = (random.random(shape) < MASKED_SHARE) & (np.arange(shape[-1]) % 2 == 1)
        values[is_masked] = model.mask_value
    mean, std = port.source_scaling
    return port.without_fixed(values * std + mean).astype(np.float32)


def _normalisation(graph: Graph, node: Node, port: Port) -> _Normalisation:
    """Follow an input through the layers that only scale and shift it."""
    scale = np.ones(node.size)
    offset = np.zeros(node.size)
    while True:
        readers = [other for other in graph.nodes if node in other.inputs]
        if len(readers) != 1:
            break
        node = readers[0]
        step = affine_step(node)
        is_view = isinstance(node.op, Permute) and node.view_offset is not None
        if step and step.scale.all():
            factor = np.broadcast_to(step.scale, node.shape).ravel()
            scale = scale * factor
            offset = offset * factor + np.broadcast_to(step.offset, node.shape).ravel()
        elif not is_view:
            break
    width = port.width + len(port.fixed)
    newest = by_time(np.stack([scale, offset]), port.source_shape, port.source_time_axis)[:, -1, -width:]
    return _Normalisation(scale=newest[0], offset=newest[1], readers=readers)


def _for_chain(interface: Interface, chain: Chain, random: np.random.Generator) -> Data:
    """Noise, with steady strides in each input that a signal step takes as foot contact."""
    stride_lengths = [max(2 * contact.debounce + 1, contact.timeout // 2) for contact in chain.contacts]
    stride = max(stride_lengths, default=0) * chain.decimation
    if chain.cycles:
        lead_in_strides = 3 + chain.window
        rows_for_a_result = stride * chain.hop
    else:
        lead_in_strides = 3
        rows_for_a_result = chain.period
    rows = interface.window + lead_in_strides * stride + max(FEWEST_CHAIN_RESULTS * rows_for_a_result, ROWS)

    names = [channel.name for channel in interface.input_channels]
    mean, std = np.concatenate([port.scaling for port in interface.inputs], axis=1)
    values = random.standard_normal((rows, len(names))) * std + mean
    if interface.gate and interface.gate.input in names:
        column = names.index(interface.gate.input)
        values[:, column] = values[:, column].clip(*interface.gate.range)
    for contact in chain.contacts:
        if contact.channel in names:
            clearance = abs(contact.threshold) or 1
            is_down = np.arange(rows) % stride < stride // 2
            levels = np.where(is_down, contact.threshold + clearance, contact.release - clearance)
            values[:, names.index(contact.channel)] = levels
    return Data("seeded noise", by_port(values.astype(np.float32), interface.inputs), synthetic=True)


def threshold_probes(forest: Forest, random: np.random.Generator) -> Array:
    """Rows that reach a split, with its feature on the threshold, one float32 to either side, or missing."""
    splits = np.flatnonzero(~forest.is_leaf & np.isfinite(forest.threshold))
    count = int(np.clip(MAX_VALUES // forest.features, FEWEST_FOREST_ROWS, ROWS)) // _PROBES_FOR_A_SPLIT
    groups = np.zeros((count, _PROBES_FOR_A_SPLIT, forest.features), np.float32)
    if not len(splits):
        return groups.reshape(-1, forest.features)

    # Each feature starts at one of its thresholds.
    for feature in np.unique(forest.feature[splits]):
        chosen = random.choice(splits[forest.feature[splits] == feature], count)
        groups[:, :, feature] = np.array([_value_at(forest, split, random) for split in chosen])[:, None]
    parents = np.full(len(forest.left), -1)
    parents[forest.left[splits]] = splits
    parents[forest.right[splits]] = splits
    for group, split in zip(groups, random.choice(splits, count), strict=True):
        _steer_to(split, group, forest, parents)
        on = _value_at(forest, split, random)
        if split in forest.categories:
            below, above = np.maximum(on - 1, 0), on + 1
        else:
            below, above = np.nextafter(on, np.array([-np.inf, np.inf], np.float32))
        group[:, forest.feature[split]] = below, on, above, np.nan
    return groups.reshape(-1, forest.features)


def _steer_to(split: int, rows: Array, forest: Forest, parents: Array) -> None:
    """Change the rows so that each threshold above that split sends them towards it."""
    child = split
    while parents[child] >= 0:
        parent = parents[child]
        if parent not in forest.categories:
            values = rows[:, forest.feature[parent]]
            threshold = forest.threshold[parent]
            if forest.left[parent] == child:
                values[:] = np.minimum(values, np.nextafter(threshold, np.float32(-np.inf)))
            else:
                values[:] = np.maximum(values, threshold)
        child = parent


def _value_at(forest: Forest, split: int, random: np.random.Generator) -> np.float32:
    """The split's threshold, or one of its categories."""
    members = forest.categories.get(split)
    return np.float32(random.choice(sorted(members)) if members else forest.threshold[split])
