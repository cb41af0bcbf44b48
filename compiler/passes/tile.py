"""Computes a scalogram a few channels and scales at a time, and adds each tile straight into the first layer.

Tiles along time would each need the whole window's transform. So no scalogram stands in RAM, and a spread
model has small pieces to share out.
"""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import Array, Binary, Input, Linear, Scan, Unary
from onbeat.compiler.ops.parts import LinearByStep, Tiled
from onbeat.compiler.ops.signal import Table, WaveletBank

from .approximate import exact_bank


def tile(graph: Graph, most_channels: int, most_multiplies: float) -> Graph:
    """Replaces the graph's wavelet bank and its first layer by a `Tiled`. The limits are for one tile."""
    bank = exact_bank(graph)
    if bank is None:
        return graph
    path = _to_first_layer(graph, bank)
    (window,) = bank.inputs
    x = Node(Input(window.shape), name=bank.name)
    whole = Graph((x,), tuple(Graph((window,), (path[-1],)).apply([x])))
    all_channels = x.shape[1]
    channels = max(count for count in range(1, most_channels + 1) if all_channels % count == 0)
    scale_groups = int(np.ceil(whole.multiplies * channels / all_channels / most_multiplies))
    in_tiles = Graph((x,), (_in_tiles(x, path, channels, scale_groups),))
    tiled = Node(Tiled(whole, in_tiles), window, name=path[-1].name)

    def replace_path(node: Node, shared: set[Node]) -> Node | None:
        return tiled if node is path[-1] else None

    return rewrite(graph, [replace_path])


def _to_first_layer(graph: Graph, bank: Node) -> list[Node]:
    """Returns the bank, the arithmetic on its values, and the layer; or the bank alone if none follows."""
    path = [bank]
    while path[-1] not in graph.shared_nodes and path[-1] not in graph.outputs:
        reader = next(node for node in graph.nodes if path[-1] in node.inputs)
        op = reader.op
        if isinstance(op, Linear) and op.groups == 1:
            return [*path, reader]
        has_constants = all(x is path[-1] or x.constant is not None for x in reader.inputs)
        if not (isinstance(op, Unary | Binary) and has_constants and reader.shape == bank.shape):
            break
        path.append(reader)
    return [bank]


def _in_tiles(x: Node, path: list[Node], channels: int, scale_groups: int) -> Node:
    """Computes the end of the path with one loop for each group of scales, `channels` channels at a time."""
    scalogram, last = path[0], path[-1]
    bank, layer = scalogram.op, last.op
    assert isinstance(bank, WaveletBank)
    tiles = x.shape[1] // channels
    windows = name_new_nodes(t.move_axis(t.reshape(x, (-1, tiles, channels)), 1, 0), scalogram.name)
    groups = _grouped_scales(len(bank.scales), scale_groups)

    if not isinstance(layer, Linear):
        stacks = [_loop(windows, path, scales, sums=None) for scales in groups]
        joined = t.concat([t.reshape(y, (tiles, bank.length, channels, -1)) for y in stacks], 3)
        return name_new_nodes(t.reshape(t.move_axis(joined, 0, 1), scalogram.shape), scalogram.name)
    sums = name_new_nodes(t.broadcast_to(t.as_node(layer.bias), last.shape), last.name)
    for scales in groups:
        sums = t.reshape(_loop(windows, path, scales, sums), last.shape)
    if not layer.activation.is_identity:
        sums = Node(Unary(layer.activation), sums)
    return name_new_nodes(sums, last.name)


def _grouped_scales(count: int, most_groups: int) -> list[range]:
    """An FFT gives two real scales at once, so no group parts a pair."""
    pairs = np.arange(-(-count // 2))
    groups = np.array_split(pairs, min(most_groups, len(pairs)))
    return [range(2 * group[0], min(2 * group[-1] + 2, count)) for group in groups]


def _loop(windows: Node, path: list[Node], scales: range, sums: Node | None) -> Node:
    """Loops over windows of [tile, row, channel]. It adds to `sums` or, without a layer, stacks the tiles."""
    scalogram, last = path[0], path[-1]
    bank = scalogram.op
    assert isinstance(bank, WaveletBank)
    tiles, _, channels = windows.shape
    columns_of_scale = bank.columns // len(bank.scales)
    columns = slice(columns_of_scale * scales.start, columns_of_scale * scales.stop)

    def by_tile(values: Array) -> Array:
        """Turns [..., column of the scalogram] into [tile, ..., column of a tile]."""
        leading = values.shape[:-1]
        whole = np.broadcast_to(values, (*leading, scalogram.shape[1]))
        chosen = whole.reshape(*leading, tiles, channels, -1)[..., columns]
        return np.moveaxis(chosen, -3, 0).reshape(tiles, *leading, -1)

    window = Node(Input(windows.shape[1:]))
    sequences = {window: windows}  # each input of the body, with what the loop takes its rows from
    y = _some_scales(bank, window, scales)
    for node in path[1:-1]:
        operands = []
        for source in node.inputs:
            if source in path:
                operands.append(y)
            elif source.constant is not None and source.shape[-1] > 1:
                constants = t.as_node(by_tile(source.constant))
                row = Node(Input(constants.shape[1:]))
                sequences[row] = constants
                operands.append(row)
            else:
                operands.append(source)
        y = node.reading(operands)

    carried = {}
    if sums is not None:
        layer = last.op
        assert isinstance(layer, Linear)
        weights = by_tile(layer.weights.swapaxes(-1, -2)).swapaxes(-1, -2)
        part_of_layer = LinearByStep(layer.windows, weights[0], np.zeros(layer.width), all_weights=weights)
        sums_so_far = Node(Input(sums.shape))
        carried[sums_so_far] = sums
        y = t.add(sums_so_far, Node(part_of_layer, y))
    body = Graph((*carried, *sequences), (name_new_nodes(y, last.name),))
    loop = Scan(body, tiles, carried=len(carried), sequences=len(sequences))
    name = " and ".join(dict.fromkeys([scalogram.name, last.name]))
    return Node(loop, *carried.values(), *sequences.values(), name=name)


def _some_scales(bank: WaveletBank, window: Node, scales: range) -> Node:
    """Runs a part of a bank, on the window's samples and on the projections that those scales need."""
    ranks = [scale.rank if isinstance(scale, Table) else 0 for scale in bank.scales]
    first_projection = bank.length + sum(ranks[: scales.start])
    projections = range(first_projection, bank.length + sum(ranks[: scales.stop]))
    rows = t.take(window, 0, [*range(bank.length), *projections])
    return Node(replace(bank, scales=bank.scales[scales.start : scales.stop]), rows)
