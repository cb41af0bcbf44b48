"""Rules that leave fewer forms of an operator for the kernels, the runtimes and the quantiser to handle."""

from dataclasses import replace

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Insert, Linear, Sliding, Softmax


def split_padding(node: Node, shared: set[Node]) -> Node | None:
    """The kernels read a padded copy, so that their loops have no edge cases."""
    op = node.op
    if not isinstance(op, Sliding) or not op.pads:
        return None
    (x,) = node.inputs
    for axis, window in enumerate(op.windows, op.first_windowed_axis(x.shape)):
        x = t.pad(x, axis, window.before, window.after, value=op.padding_value)
    return Node(replace(op, windows=tuple(replace(window, before=0, after=0) for window in op.windows)), x)


def repeat_depthwise_channels(node: Node, shared: set[Node]) -> Node | None:
    """With each channel repeated for each of its outputs, the depthwise kernel fills its vectors."""
    op = node.op
    if not isinstance(op, Linear) or op.depth > 1 or op.groups in (1, op.width):
        return None
    return Node(replace(op, groups=op.width), t.repeat(node.inputs[0], -1, op.width // op.groups))


def softmax_along_rows(node: Node, shared: set[Node]) -> Node | None:
    """Moves the axis of a softmax to the end."""
    op = node.op
    if not isinstance(op, Softmax) or op.axis == node.ndim - 1:
        return None
    rows = t.move_axis(node.inputs[0], op.axis, -1)
    return t.move_axis(Node(replace(op, axis=node.ndim - 1), rows), -1, op.axis)


def spell_out_insert(node: Node, shared: set[Node]) -> Node | None:
    """Appends the fixed inputs as constants, and then puts all channels in their order."""
    op = node.op
    if not isinstance(op, Insert):
        return None
    (x,) = node.inputs
    constants = op.evaluate(np.zeros((1, *x.shape)))[0].take(op.places, op.axis)
    order = np.argsort([*np.delete(np.arange(node.shape[op.axis]), op.places), *op.places])
    return t.take(t.concat([x, constants], op.axis), op.axis, order)
