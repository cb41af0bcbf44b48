"""Updates a wavelet bank as its window slides, where that is cheaper than computing it anew.

From one sample to the next, each coefficient moves one place, gains the new sample's tap and loses that of
the sample that left. The newest is summed from the window. So none is older than the window, and nothing
drifts.
"""

from dataclasses import replace
from math import isqrt

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, name_new_nodes, rewrite
from onbeat.compiler.ops import (
    Activation,
    Array,
    Carry,
    History,
    Linear,
    Op,
    Product,
    Raise,
    Stored,
    Unary,
    Window,
)
from onbeat.compiler.ops.signal import SlidingBank, SlidingLayer, WaveletBank
from onbeat.compiler.ops.state import NO_MEMORY

from .fuse import Affine, affine_chain, by_channel

# A sample this many times the size of all that follow in its channel leaves rounding errors that outlast it.
SPIKE = 100


def choose_sliding(graph: Graph, hop: int) -> Graph:
    """Marks the banks that will slide. It runs on the windowed graph, so that quantisation sees them."""

    def slide_with_layer(node: Node, shared: set[Node]) -> Node | None:
        return _fused(node, shared, hop)

    def slide_alone(node: Node, shared: set[Node]) -> Node | None:
        if not isinstance(node.op, WaveletBank):
            return None
        sliding = SlidingBank(node.op)
        # Its state streams through the cache at each sample, which costs about as much as its products.
        is_cheaper = 2 * hop * sliding.multiplies(node.shape) < node.op.multiplies(node.shape)
        return Node(sliding, *node.inputs) if is_cheaper or hop == 1 else None

    return rewrite(rewrite(graph, [slide_with_layer]), [slide_alone])


def _fused(node: Node, shared: set[Node], hop: int) -> Node | None:
    """Joins a layer with the bank of signed coefficients that it reads, where that is cheaper."""
    layer = node.op
    if not isinstance(layer, Linear) or layer.groups > 1 or len(layer.windows) > 1:
        return None
    (x,) = node.inputs
    scaling = affine_chain(x) or Affine(x, np.ones(x.shape), np.zeros(x.shape))
    scalogram = scaling.source
    bank = scalogram.op
    if not isinstance(bank, WaveletBank) or bank.output not in ("real", "complex"):
        return None
    scale = by_channel(scaling.scale, x.shape[-1])
    if scale is None or not shared.isdisjoint(Graph((scalogram,), (x,)).nodes):
        return None
    window = layer.windows[0] if layer.windows else Window()
    if 2 * window.span > bank.length or max(window.before, window.after) >= window.span:
        return None

    channels = scalogram.inputs[0].shape[1]
    fused_cost = hop * ((2 * window.span + 2 * window.size * layer.width / channels) * scalogram.size)
    bank_cost = min(hop * SlidingBank(bank).multiplies(scalogram.shape), bank.multiplies(scalogram.shape))
    if fused_cost > bank_cost + layer.multiplies(node.shape):
        return None

    weights = (layer.weights * scale[:, None]).reshape(window.size, *layer.weights.shape[-2:])
    without_bias = Linear((window,), weights, np.zeros(layer.width))
    # With padding, an offset of the coefficients gives the first and last rows another bias.
    bias_by_row = layer.sums(scaling.offset[None])[0]
    sums = t.add(Node(SlidingLayer(bank, without_bias), *scalogram.inputs), bias_by_row)
    return sums if layer.activation == Activation() else Node(Unary(layer.activation), sums)


def slide(graph: Graph) -> Graph:
    """Gives the marked banks their state. It runs on a step's graph, whose windows come from ring buffers."""
    effects: list[Node] = []
    copies: dict[Node, Node] = {}
    for node in graph.nodes:
        copies[node] = node.reading(copies[source] for source in node.inputs)
        op = node.op
        if not isinstance(op, SlidingBank | SlidingLayer):
            continue
        (ring,) = copies[node].inputs
        history = ring.op
        assert isinstance(history, History)
        (sample,) = ring.inputs
        with_leaving_sample = Node(replace(history, count=history.count + 1), sample)
        if isinstance(op, SlidingBank):
            result = Node(op, with_leaving_sample)
        else:
            result, carry = _slide_layer(op, with_leaving_sample, history.clock)
            effects.append(name_new_nodes(carry, node.name))
        copies[node] = name_new_nodes(result, node.name)
        effects.append(name_new_nodes(_after_a_spike(sample, history, with_leaving_sample.op), node.name))
    return Graph(graph.inputs, (*(copies[node] for node in graph.outputs), *effects))


def _after_a_spike(sample: Node, history: History, about: Op) -> Node:
    """Raises SATURATED while the window before this one holds a sample that dwarfs all in this one.

    It compares each channel only with itself, so no unit matters.
    """
    present_peaks = _peaks_in_window(t.unary("abs", sample), history)
    earlier_peaks = t.index(Node(replace(history, count=1, delay=history.count), present_peaks), [0])
    is_dwarfed = t.binary("less", t.multiply(present_peaks, SPIKE), earlier_peaks)
    return Node(Raise("SATURATED", history.clock, about), t.reduce("maximum", is_dwarfed, [0]))


def _peaks_in_window(sizes: Node, history: History) -> Node:
    """Takes the peak of a short run of samples, and then that of such runs, which reads far fewer values."""
    spacing = isqrt(history.count)
    runs, left_over = divmod(history.count, spacing)
    newest_run = Node(replace(history, count=spacing + left_over), sizes)
    run_peaks = t.reduce("maximum", newest_run, [0], keep=False)
    return t.reduce(
        "maximum", Node(replace(history, count=runs, spacing=spacing), run_peaks), [0], keep=False
    )


def _slide_layer(op: SlidingLayer, samples: Node, clock: int) -> tuple[Node, Node]:
    """Returns the layer's sums, and the effect that keeps them for the next sample.

    The rows that read no padding slide as coefficients do. Those at the ends are computed from the window.
    """
    (window,) = op.layer.windows
    length = op.bank.length
    sliding_rows = length - window.span
    state = Stored(np.zeros((sliding_rows, op.layer.width)))
    moved = t.add(Node(state), _change_of_sums(op, samples))
    newest = _sums_from_window(op, samples, np.arange(sliding_rows, length), before=0, after=window.after)
    rows = t.concat([moved, newest], 0)
    kept_rows = t.take(rows, 0, range(1, sliding_rows + 1))
    carry = Node(Carry(state, clock, clears_itself=True, memory=NO_MEMORY), kept_rows)
    if window.before:
        oldest = _sums_from_window(op, samples, np.arange(window.span - 1), before=window.before, after=0)
        rows = t.concat([oldest, rows], 0)
    return t.take(rows, 0, range(0, rows.shape[0], window.stride)), carry


def _change_of_sums(op: SlidingLayer, samples: Node) -> Node:
    """Returns what each sliding row gains from the sample that enters, less that from the one that leaves."""
    (window,) = op.layer.windows
    length, channels = op.bank.length, samples.shape[1]
    # What each of the two samples gives each tap and scale of the layer, for each of its outputs.
    weights = op.layer.weights.reshape(window.size, channels, -1).swapaxes(0, 1).reshape(channels, -1)
    shares = Node(Linear((), weights, np.zeros(weights.shape[1])), t.take(samples, 0, (0, length)))
    times = np.arange(length - window.span)[:, None] + np.arange(window.size) * window.dilation
    leaving = _taps_at(op.bank, times + 1).reshape(len(times), -1)
    entering = _taps_at(op.bank, times + 1 - length).reshape(len(times), -1)
    return _product(np.hstack([-leaving, entering]), t.reshape(shares, (-1, op.layer.width)))


def _sums_from_window(op: SlidingLayer, samples: Node, times: Array, before: int, after: int) -> Node:
    """Computes the coefficients at these times afresh, and runs the layer on them with this padding."""
    (window,) = op.layer.windows
    length, channels = op.bank.length, samples.shape[1]
    matrix = _taps_at(op.bank, times[:, None] - np.arange(length)).swapaxes(1, 2).reshape(-1, length)
    flat = _product(matrix, t.take(samples, 0, range(1, length + 1)))
    by_scale = t.reshape(flat, (len(times), -1, channels))
    coefficients = t.reshape(t.move_axis(by_scale, 2, 1), (len(times), -1))
    padded = replace(window, stride=1, before=before, after=after)
    return Node(replace(op.layer, windows=(padded,)), coefficients)


def _taps_at(bank: WaveletBank, lags: Array) -> Array:
    """Returns the taps at these lags, with one more axis over each part of each scale."""
    taps = bank.taps.swapaxes(1, 2).reshape(2 * bank.length - 1, -1)
    return taps[bank.length - 1 + lags]


def _product(matrix: Array, x: Node) -> Node:
    return Node(Product(matrix.shape[1]), t.as_node(matrix), x)
