"""Rules that say filters and wavelet banks in operators that a runtime has."""

from functools import reduce

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.layers import linear
from onbeat.compiler.ops import Window
from onbeat.compiler.ops.signal import LevelledSections, Sections, SlidingBank, Table, WaveletBank


def levelled_sections(node: Node, shared: set[Node]) -> Node | None:
    op = node.op
    if not isinstance(op, LevelledSections):
        return None
    x, state, has_level = node.inputs
    level = t.where(has_level, t.index(state, [-1]), x)
    distance = t.subtract(x, level)
    rows = Node(op.sections, distance, t.index(state, [slice(-1)]))
    next_level = t.add(level, t.multiply(distance, op.pace))
    move = t.expand_dims(t.subtract(next_level, level), [0])  # as it was rounded
    y = t.add(t.index(rows, [0]), t.multiply(level, op.steady_gain))
    state_of_move = t.multiply(move, op.sections.steady_state[:, None])
    next_state = t.subtract(t.index(rows, [slice(1, None)]), state_of_move)
    return t.concat([t.expand_dims(y, [0]), next_state, t.expand_dims(next_level, [0])], 0)


def filter_sections(node: Node, shared: set[Node]) -> Node | None:
    """One step of a recursive filter, in the form that sections.h describes."""
    op = node.op
    if not isinstance(op, Sections):
        return None
    x, state = node.inputs
    next_state = []
    for section, (b0, b1, b2, a1, a2, sign) in enumerate(op.numbers.tolist()):
        first = t.index(state, [2 * section])
        second = t.index(state, [2 * section + 1])
        y = t.add(t.multiply(x, b0), first)
        first_step = t.add(t.subtract(t.multiply(x, b1), t.multiply(y, a1)), second)
        second_step = t.subtract(t.multiply(x, b2), t.multiply(y, a2))
        next_state.append(t.add(t.multiply(first, sign), first_step))
        next_state.append(t.add(t.multiply(second, sign), second_step))
        x = y
    return t.stack([x, *next_state], 0)


def wavelet_bank(node: Node, shared: set[Node]) -> Node | None:
    """A sliding bank is computed anew, from the window without the sample that has left it."""
    op = node.op
    if isinstance(op, SlidingBank):
        return Node(op.bank, t.index(node.inputs[0], [slice(1, None)]))
    if not isinstance(op, WaveletBank):
        return None
    y = _coefficients(op, t.move_axis(node.inputs[0], 1, 0))
    if op.output in ("magnitude", "power"):
        squares = t.multiply(y, y)
        parts = [t.take(squares, 2, range(part, y.shape[2], op.parts)) for part in range(op.parts)]
        y = reduce(t.add, parts)
    if op.output == "magnitude":
        y = t.unary("sqrt", y)
    return t.reshape(t.move_axis(y, 0, 1), node.shape)


def _coefficients(op: WaveletBank, x: Node) -> Node:
    """From [channel, time] to [channel, time, scale and part]. In `x`, the projections follow the window."""
    channels = x.shape[0]
    first_projection = op.length
    scales = []
    for scale in op.scales:
        if isinstance(scale, Table):
            projections = t.take(x, 1, range(first_projection, first_projection + scale.rank))
            first_projection += scale.rank
            flat = linear(projections, scale.values.transpose(2, 1, 0).reshape(scale.rank, -1))
        else:
            window = Window(2 * scale.reach + 1, before=scale.reach, after=scale.reach)
            samples = t.expand_dims(t.take(x, 1, range(op.length)), [2])
            flat = linear(samples, scale.values.T[::-1, None], None, [window])
        scales.append(t.reshape(flat, (channels, op.length, op.parts)))
    return t.concat(scales, 2)
