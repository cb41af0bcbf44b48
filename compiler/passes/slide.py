"""Updates a wavelet bank as its window slides, where that is cheaper than computing it anew.

From one sample to the next, each coefficient moves one place, gains the new sample's tap and loses that of
the sample that left. The newest is summed from the window. So none is older than the window, and nothing
drifts.
"""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import (
    Activation,
    Array,
    Carry,
    History,
    Linear,
    Product,
    Raise,
    Stored,
    Unary,
    Window,
)
from onbeat.compiler.ops.signal import SlidingBank, SlidingLayer, WaveletBank

from .fuse import Affine, affine_chain, by_channel

# A sample this many times the size of all that follow leaves rounding errors that outlast it.
SPIKE = 1e4


def choose_sliding(graph: Graph, hop: int) -> Graph:
    """On the windowed graph, so that quantisation sees what will run."""

    def alone(node: Node, shared: set[Node]) -> Node | None:
        if not isinstance(bank := node.op, WaveletBank):
            return None
        # Its state streams through the cache at each sample, which costs about as much as its products.
        is_cheaper = 2 * hop * SlidingBank(bank).multiplies(node.shape) < bank.multiplies(node.shape)
        return Node(SlidingBank(bank), *node.inputs) if is_cheaper or hop == 1 else None

    def with_layer(node: Node, shared: set[Node]) -> Node | None:
        return _fused(node, shared, hop) if isinstance(node.op, Linear) else None

    return rewrite(rewrite(graph, [with_layer]), [alone])


def _fused(node: Node, shared: set[Node], hop: int) -> Node | None:
    layer, (x,) = node.op, node.inputs
    assert isinstance(layer, Linear)
    scaling = affine_chain(x) or Affine(x, np.ones(x.shape), np.zeros(x.shape))
    source, (window,) = scaling.source, layer.windows[:1] or (Window(),)
    if not isinstance(bank := source.op, WaveletBank) or bank.output not in ("real", "complex"):
        return None
    scale = by_channel(scaling.scale, x.shape[-1])
    if (
        scale is None
        or layer.groups > 1
        or len(layer.windows) > 1
        or shared & set(Graph((source,), (x,)).nodes)
    ):
        return None
    if 2 * window.span > bank.length or max(window.before, window.after) >= window.span:
        return None
    rows = (2 * window.span + 2 * window.size * layer.width / source.inputs[0].shape[1]) * source.size
    sliding = min(hop * SlidingBank(bank).multiplies(source.shape), bank.multiplies(source.shape))
    if hop * rows > sliding + layer.multiplies(node.shape):
        return None
    weights = (layer.weights * scale[:, None]).reshape(window.size, *layer.weights.shape[-2:])
    bare = Linear((window,), weights, np.zeros(layer.width))
    # With padding, an offset of the coefficients gives the first and last rows another bias.
    sums = t.add(Node(SlidingLayer(bank, bare), *source.inputs), layer.sums(scaling.offset[None])[0])
    return sums if layer.activation == Activation() else Node(Unary(layer.activation), sums)


def slide(graph: Graph) -> Graph:
    """On a step's graph, whose windows come from ring buffers."""
    effects: list[Node] = []
    copies: dict[Node, Node] = {}
    for node in graph.nodes:
        copies[node] = result = node.reading(copies[source] for source in node.inputs)
        if isinstance(op := node.op, SlidingBank | SlidingLayer):
            (ring,) = result.inputs
            history = ring.op
            assert isinstance(history, History)
            (sample,), clock = ring.inputs, history.clock
            longer = Node(replace(history, count=history.count + 1), sample)
            if isinstance(op, SlidingBank):
                result = Node(replace(op, clock=clock), longer)
            else:
                result, carry = _slide_layer(op, longer, clock)
                effects.append(name_new_nodes(carry, node.name))
            copies[node] = name_new_nodes(result, node.name)
            effects.append(name_new_nodes(_after_a_spike(sample, history), node.name))
    return Graph(graph.inputs, (*(copies[node] for node in graph.outputs), *effects))


def _after_a_spike(sample: Node, history: History) -> Node:
    sizes = Node(replace(history, count=2 * history.count), t.reduce("maximum", t.unary("abs", sample), [0]))
    peaks = t.reduce("maximum", t.reshape(sizes, (2, -1)), [1])
    limit = t.multiply(t.binary("maximum", t.index(peaks, [1]), 1), SPIKE)
    return Node(Raise("SATURATED", history.clock), t.binary("less", limit, t.index(peaks, [0])))


def _slide_layer(op: SlidingLayer, samples: Node, clock: int) -> tuple[Node, Node]:
    """The rows that read no padding slide as coefficients do.

    Those at the ends are computed from the window.
    """
    bank, layer, (window,) = op.bank, op.layer, op.layer.windows
    length, span, channels = bank.length, window.span, samples.shape[1]
    taps = bank.taps.swapaxes(1, 2).reshape(2 * length - 1, -1)

    def at(lags: Array) -> Array:
        return taps[length - 1 + lags]

    def layer_on(times: Array, before: int, after: int) -> Node:
        matrix = at(times[:, None] - np.arange(length)).swapaxes(1, 2).reshape(-1, length)
        flat = _product(matrix, t.take(samples, 0, range(1, length + 1)))
        rows = t.reshape(t.move_axis(t.reshape(flat, (len(times), -1, channels)), 2, 1), (len(times), -1))
        return Node(replace(layer, windows=(replace(window, stride=1, before=before, after=after),)), rows)

    # What the samples that enter and leave give each tap and scale of the layer, for each of its outputs.
    weights = layer.weights.reshape(window.size, channels, -1).swapaxes(0, 1).reshape(channels, -1)
    changes = Node(Linear((), weights, np.zeros(weights.shape[1])), t.take(samples, 0, (0, length)))
    times = np.arange(length - span)[:, None] + np.arange(window.size) * window.dilation
    leaving, entering = (at(lags).reshape(len(times), -1) for lags in (times + 1, times + 1 - length))
    change = _product(np.hstack([-leaving, entering]), t.reshape(changes, (-1, layer.width)))

    state = Stored(np.zeros((length - span, layer.width)))
    rows = t.concat(
        [t.add(Node(state), change), layer_on(np.arange(length - span, length), 0, window.after)], 0
    )
    carry = Node(Carry(state, clock, clears_itself=True), t.take(rows, 0, range(1, length - span + 1)))
    if window.before:
        rows = t.concat([layer_on(np.arange(span - 1), window.before, 0), rows], 0)
    return t.take(rows, 0, range(0, rows.shape[0], window.stride)), carry


def _product(matrix: Array, x: Node) -> Node:
    return Node(Product(matrix.shape[1]), t.as_node(matrix), x)
