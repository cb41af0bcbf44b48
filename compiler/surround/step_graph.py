"""Joins a chain and its model into the graph of one step."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.interface import Interface, Port
from onbeat.compiler.ops import Carry, History, Input, Stored
from onbeat.compiler.ops.parts import Spread
from onbeat.compiler.signal.chain import Chain, Names
from onbeat.compiler.signal.nodes import Signals
from onbeat.compiler.signal.transforms import transform

from .wrap import gate_condition, limited, node_by_time, node_from_time


def on_window(model: Graph, chain: Chain) -> Graph:
    """The model behind all steps that take a whole window. This is what quantisation works on."""
    if not chain.takes_window:
        return model
    window, signals = Node(Input((chain.window_rows, len(chain.windowed))), name="window"), Signals()
    if link := chain.transform:
        signals.write(chain.transformed, name_new_nodes(transform(link, window), link.label))
    else:
        signals.write(chain.windowed, window)
    for formula in chain.on_window:
        signals.add(formula)
    fed = name_new_nodes(t.reshape(signals.read(chain.fed), model.inputs[0].shape), "window")
    return Graph((window,), tuple(model.apply([fed])))


def whole_step(core: Graph, interface: Interface) -> Graph:
    """`core` takes what reaches the window: one sample where it streams, and else all of the window."""
    chain, model, signals = interface.chain, interface.core, Signals()
    assert chain
    inputs = tuple(
        Node(Input((port.width,) if interface.stream else port.shape), name=port.name)
        for port in interface.inputs
    )
    for x, port in zip(inputs, interface.inputs, strict=True):
        signals.write(_names(port), x if port.time_axis is not None else t.reshape(x, [-1]))
    for name, value in chain.constants.items():
        rows = inputs[0].shape[:-1] if chain.before or chain.takes_window else ()
        signals.write((name,), t.as_node(np.full((*rows, 1), np.float32(value))))
    for link in chain.before:
        signals.add(link)

    groups = [chain.windowed] if chain.takes_window else list(map(_names, model.inputs))
    fed = [signals.cycles(chain.cycles, names) if chain.cycles else signals.read(names) for names in groups]
    fed = [_newest(x, wanted) for x, wanted in zip(fed, core.inputs, strict=True)]
    sample_level = signals.clock
    has_started = signals.tick_when_full(chain.window, chain.hop, chain.spread) if interface.stream else None
    signals.keep_newest()
    core = _spread(core, chain.period, signals.clock) if has_started else core
    outputs = _at_levels(core, sample_level, signals.clock).apply(fed)
    if has_started:
        signals.tick(has_started)

    gate, count = interface.gate, len(model.outputs)
    is_open = gate_condition(gate, signals.read((gate.input,))) if gate else None
    results = [
        node_by_time(y, port.time_axis) for y, port in zip(outputs[:count], model.outputs, strict=True)
    ]
    if chain.changes_results:
        joined = t.index(t.concat(results, 1), [0])
        signals.write(chain.predicted, t.binary("keep_if", joined, is_open) if is_open else joined)
        for link in chain.after:
            signals.add(link)
        results, is_open = [t.expand_dims(signals.read(chain.returned), [0])], None
    returned = [
        name_new_nodes(node_from_time(limited(y, port, is_open), port.shape, port.time_axis), port.name)
        for y, port in zip(results, interface.outputs, strict=True)
    ]
    effects = [name_new_nodes(effect, "schedule") for effect in signals.effects]
    return Graph(inputs, (*returned, *outputs[count:], *effects))


def _names(port: Port) -> Names:
    return tuple(channel.name for channel in port.all_channels)


def _newest(x: Node, wanted: Node) -> Node:
    """An input with a shorter window than the others takes the end of it."""
    x = t.index(x, [slice(-wanted.size // x.shape[-1], None)]) if x.ndim > 1 else x
    return name_new_nodes(t.reshape(x, wanted.shape), "window")


def _spread(core: Graph, steps: int, level: int) -> Graph:
    """All behind the ring buffers, which still take each sample."""
    rings = tuple(node for node in core.nodes if isinstance(node.op, History | Stored))
    early = {node for node in Graph(core.inputs, rings).nodes if node.constant is None}
    read = (*(x for node in core.nodes if node not in early for x in node.inputs), *core.outputs)
    copies = {x: Node(Input(x.shape, x.number_type), name=x.name) for x in read if x in early}
    handed = dict(copies)
    for node in (node for node in core.nodes if node not in early):
        copies[node] = node.reading(copies[x] for x in node.inputs)
    body = Graph(tuple(handed.values()), tuple(copies[y] for y in core.outputs))
    flat, ends = (
        Node(Spread(body, steps, level), *handed, name="spread"),
        np.cumsum([y.size for y in core.outputs]),
    )
    results = (
        name_new_nodes(t.reshape(t.take(flat, 0, range(end - y.size, end)), y.shape), "spread")
        for y, end in zip(core.outputs, ends, strict=True)
    )
    return Graph(core.inputs, tuple(results))


def _at_levels(graph: Graph, for_samples: int, for_results: int) -> Graph:
    """Ring buffers take each sample. The model's own state moves only when it runs."""
    copies: dict[Node, Node] = {}
    for node in graph.nodes:
        inputs = [copies[source] for source in node.inputs]
        if isinstance(op := node.op, History | Carry):
            level = for_samples if isinstance(op, History) else for_results
            copies[node] = Node(replace(op, clock=level), *inputs, name=node.name)
        else:
            copies[node] = node.reading(inputs)
    return Graph(graph.inputs, tuple(copies[node] for node in graph.outputs))
