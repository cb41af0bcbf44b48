"""Computes a scalogram a few channels and scales at a time, and adds each tile straight into the first layer.

Tiles along time would each need the whole window's transform. So no scalogram stands in RAM, and a spread
model has small pieces to share out.
"""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import Activation, Array, Binary, Input, Linear, Scan, Unary
from onbeat.compiler.ops.parts import LinearByStep, Tiled
from onbeat.compiler.ops.signal import Table, WaveletBank

from .approximate import exact_bank


def tile(graph: Graph, most_channels: int, most_multiplies: float) -> Graph:
    """The limits are those of one tile."""
    if (bank := exact_bank(graph)) is None:
        return graph
    path = _to_first_layer(graph, bank)
    (window,), x = bank.inputs, Node(Input(bank.inputs[0].shape), name=bank.name)
    whole = Graph((x,), tuple(Graph((window,), (path[-1],)).apply([x])))
    channels = max(n for n in range(1, most_channels + 1) if x.shape[1] % n == 0)
    parts = int(np.ceil(whole.multiplies * channels / x.shape[1] / most_multiplies))
    op = Tiled(whole, Graph((x,), (_in_tiles(x, path, channels, parts),)))
    tiled = Node(op, window, name=path[-1].name)
    return rewrite(graph, [lambda node, _: tiled if node is path[-1] else None])


def _to_first_layer(graph: Graph, bank: Node) -> list[Node]:
    """The bank, the arithmetic on each of its values, and the layer; or just the bank if no layer
    reads it so.
    """
    path = [bank]
    while path[-1] not in graph.shared_nodes and path[-1] not in graph.outputs:
        reader = next(node for node in graph.nodes if path[-1] in node.inputs)
        if isinstance(op := reader.op, Linear) and op.groups == 1:
            return [*path, reader]
        has_constants = all(x is path[-1] or x.constant is not None for x in reader.inputs)
        if not (isinstance(op, Unary | Binary) and has_constants and reader.shape == bank.shape):
            break
        path.append(reader)
    return [bank]


def _in_tiles(x: Node, path: list[Node], channels: int, parts: int) -> Node:
    bank, layer, tiles = path[0].op, path[-1].op, x.shape[1] // channels
    assert isinstance(bank, WaveletBank)
    pairs = np.arange(-(-len(bank.scales) // 2))  # an FFT gives two real scales at once
    groups = [
        range(2 * own[0], min(2 * own[-1] + 2, len(bank.scales)))
        for own in np.array_split(pairs, min(parts, len(pairs)))
    ]
    windows = name_new_nodes(t.move_axis(t.reshape(x, (-1, tiles, channels)), 1, 0), path[0].name)
    if not isinstance(layer, Linear):
        stacks = [_loop(windows, path, scales, None) for scales in groups]
        joined = t.concat([t.reshape(y, (tiles, bank.length, channels, -1)) for y in stacks], 3)
        return name_new_nodes(t.reshape(t.move_axis(joined, 0, 1), path[0].shape), path[0].name)
    sums = name_new_nodes(t.broadcast_to(t.as_node(layer.bias), path[-1].shape), path[-1].name)
    for scales in groups:
        sums = t.reshape(_loop(windows, path, scales, sums), path[-1].shape)
    return name_new_nodes(
        sums if layer.activation.is_identity else Node(Unary(layer.activation), sums), path[-1].name
    )


def _loop(windows: Node, path: list[Node], scales: range, sums: Node | None) -> Node:
    """Over the channels, for these scales. It adds to `sums` or, without a layer, stacks the tiles."""
    bank, (tiles, _, channels) = path[0].op, windows.shape
    assert isinstance(bank, WaveletBank)
    each = bank.columns // len(bank.scales)

    def by_tile(values: Array) -> Array:
        """From [..., column of the scalogram] to [tile, ..., column of a tile]."""
        values = np.broadcast_to(values, (*values.shape[:-1], path[0].shape[1]))
        own = values.reshape(*values.shape[:-1], tiles, channels, -1)[
            ..., each * scales.start : each * scales.stop
        ]
        return np.moveaxis(own, -3, 0).reshape(tiles, *values.shape[:-1], -1)

    sequences = {Node(Input(windows.shape[1:])): windows}
    ends = bank.length + np.cumsum(
        [0, *(scale.rank if isinstance(scale, Table) else 0 for scale in bank.scales)]
    )
    rows = t.take(
        next(iter(sequences)), 0, [*range(bank.length), *range(ends[scales.start], ends[scales.stop])]
    )
    y = Node(replace(bank, scales=bank.scales[scales.start : scales.stop]), rows)
    for node in path[1:-1]:
        operands = []
        for source in node.inputs:
            if (values := source.constant) is not None and values.shape[-1] > 1:
                sequences[source := Node(Input(by_tile(values).shape[1:]))] = t.as_node(by_tile(values))
            operands.append(y if source in path else source)
        y = node.reading(operands)
    carried = {} if sums is None else {Node(Input(sums.shape)): sums}
    if isinstance(layer := path[-1].op, Linear):
        weights = by_tile(layer.weights.swapaxes(-1, -2)).swapaxes(-1, -2)
        own = LinearByStep(
            layer.windows, weights[0], np.zeros(layer.width), 1, Activation(), all_weights=weights
        )
        y = t.add(next(iter(carried)), Node(own, y))
    body = Graph((*carried, *sequences), (name_new_nodes(y, path[-1].name),))
    loop = Scan(body, tiles, len(carried), len(sequences))
    return Node(
        loop,
        *carried.values(),
        *sequences.values(),
        name=" and ".join(dict.fromkeys([path[0].name, path[-1].name])),
    )
