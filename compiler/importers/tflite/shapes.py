"""TFLite's operators that move values, and those that make constants."""

from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .arguments import Converter, constant, integers
from .file import Operator

_MIRROR_MODES = ("reflect", "symmetric")  # by their numbers in the schema


def _reshape(op: Operator, x: t.Value, shape: Any = None) -> Node:
    if shape is None:
        shape = op.option("NewShapeAsNumpy")
    return t.reshape(t.as_node(x), integers(shape))


def _squeeze(op: Operator, x: t.Value) -> Node:
    axes = integers(op.option("SqueezeDimsAsNumpy")) if op.option("SqueezeDimsLength") else None
    return t.squeeze(t.as_node(x), axes)


def _reverse(op: Operator, value: t.Value, axes: Any) -> Node:
    x = t.as_node(value)
    for axis in integers(axes):
        x = t.flip(x, axis)
    return x


def _pad(op: Operator, x: Node, widths: Any, value: Any = 0.0) -> Node:
    mode = _MIRROR_MODES[op.option("Mode")] if op.kind == "MIRROR_PAD" else "constant"
    for axis, (before, after) in enumerate(constant(widths)):
        x = t.pad(x, axis, before, after, mode=mode, value=float(np.ravel(constant(value))[0]))
    return x


def _sliced(x: Node | Array, key: list[Any]) -> Node | Array:
    """A slice of a constant stays an array, and so does an empty one."""
    if isinstance(x, np.ndarray):
        return np.asarray(x[tuple(key)])
    stand_in = np.broadcast_to(np.float32(0), x.shape)[tuple(key)]
    if isinstance(x, Node) and stand_in.size > 0:
        return t.index(x, key)
    return np.asarray(stand_in)


def _slice(op: Operator, x: Any, begins: Any, sizes: Any) -> Node | Array:
    """A size of -1 takes the rest."""
    key = []
    for begin, size in zip(integers(begins), integers(sizes), strict=True):
        key.append(slice(begin, begin + size if size >= 0 else None))
    return _sliced(x, key)


def _strided_slice(op: Operator, x: Any, begins: Any, ends: Any, strides: Any) -> Node | Array:
    """Each mask has one bit for each entry of the key."""
    key: list[Any] = []
    entries = zip(integers(begins), integers(ends), integers(strides), strict=True)
    for place, (begin, end, stride) in enumerate(entries):
        bit = 1 << place
        if op.option("EllipsisMask") & bit:
            key.append(...)
        elif op.option("NewAxisMask") & bit:
            key.append(None)
        elif op.option("ShrinkAxisMask") & bit:
            key.append(begin)
        else:
            if op.option("Offset"):  # the end then counts from the beginning
                end += begin
            start = None if op.option("BeginMask") & bit else begin
            stop = None if op.option("EndMask") & bit else end
            key.append(slice(start, stop, stride))
    return _sliced(x, key)


def _split_evenly(op: Operator, axis: Any, x: t.Value) -> list[Node]:
    return _split(op, t.as_node(x), None, axis)


def _split(op: Operator, x: Node, sizes: Any, axis: Any) -> list[Node]:
    along = integers(axis)[0]
    if sizes is not None:
        return t.split(x, along, integers(sizes))
    count = len(op.outputs)
    return t.split(x, along, [x.shape[along] // count] * count)


def _unpack(op: Operator, x: t.Value) -> list[Node]:
    return [t.gather(x, i, op.option("Axis")) for i in range(len(op.outputs))]


def _gather(op: Operator, x: t.Value, indices: t.Value) -> Node:
    if op.option("BatchDims"):
        raise UnsupportedError("batch axes")
    return t.gather(x, indices, op.option("Axis"))


def _space_to_batch(op: Operator, x: Node, blocks: Any, widths: Any) -> Node:
    """With `_batch_to_space`, this is how TensorFlow writes a dilated convolution."""
    sizes = integers(blocks)
    x = _pad(op, x, [(0, 0), *constant(widths)])
    lengths = [length // size for length, size in zip(x.shape[1:], sizes, strict=False)]
    # Each axis becomes [block, place in the block], and the places go ahead of the batch.
    x = t.reshape(x, (x.shape[0], *np.column_stack([lengths, sizes]).ravel(), -1))
    block_axes = range(1, 2 * len(sizes), 2)
    place_axes = range(2, 2 * len(sizes) + 1, 2)
    x = t.transpose(x, [*place_axes, 0, *block_axes, -1])
    return t.reshape(x, (-1, *lengths, x.shape[-1]))


def _batch_to_space(op: Operator, x: Node, blocks: Any, crops: Any) -> Node:
    sizes = integers(blocks)
    count = len(sizes)
    y = t.reshape(x, (*sizes, -1, *x.shape[1:]))  # [places, batch, blocks, channel]
    order = [count]
    for i in range(count):
        order += [count + 1 + i, i]
    y = t.transpose(y, [*order, -1])
    y = t.reshape(y, (-1, *np.multiply(x.shape[1 : 1 + count], sizes), x.shape[-1]))
    negative_widths = -constant(crops)
    return _pad(op, y, [(0, 0), *negative_widths])


def _resize(op: Operator, x: Node, sizes: Any) -> Node:
    aligns_corners = op.option("AlignCorners")
    centre = 0.5 if op.option("HalfPixelCenters") else 0.0
    for axis, count in enumerate(integers(sizes), 1):
        length = x.shape[axis]
        scale = (length - 1) / (count - 1) if aligns_corners and count > 1 else length / count
        positions = (np.arange(count, dtype=np.float32) + centre) * np.float32(scale)
        if op.kind == "RESIZE_BILINEAR":
            x = t.interpolate(x, axis, (positions - centre).clip(0, length - 1))
        else:
            nearest = np.floor(positions + 0.5) if aligns_corners else np.floor(positions)
            x = t.take(x, axis, nearest.clip(0, length - 1))
    return x


def _range(op: Operator, start: Any, stop: Any, step: Any) -> Array:
    return np.arange(constant(start).item(), constant(stop).item(), constant(step).item())


OPERATORS: dict[str, Converter] = {
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": lambda op, x, shape: t.broadcast_to(t.as_node(x), integers(shape)),
    "CONCATENATION": lambda op, *xs: t.concat(xs, op.option("Axis")),
    "EMBEDDING_LOOKUP": lambda op, indices, table: t.gather(table, indices),
    "EXPAND_DIMS": lambda op, x, axis: t.expand_dims(t.as_node(x), integers(axis)),
    "FILL": lambda op, shape, value: np.full(integers(shape), constant(value)),
    "GATHER": _gather,
    "MIRROR_PAD": _pad,
    "PACK": lambda op, *xs: t.stack(xs, op.option("Axis")),
    "PAD": _pad,
    "PADV2": _pad,
    "RANGE": _range,
    "RESHAPE": _reshape,
    "RESIZE_BILINEAR": _resize,
    "RESIZE_NEAREST_NEIGHBOR": _resize,
    "REVERSE_V2": _reverse,
    "SHAPE": lambda op, x: np.array(x.shape),
    "SLICE": _slice,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPLIT": _split_evenly,
    "SPLIT_V": _split,
    "SQUEEZE": _squeeze,
    "STRIDED_SLICE": _strided_slice,
    "TILE": lambda op, x, times: t.tile(t.as_node(x), integers(times)),
    "TRANSPOSE": lambda op, x, axes: t.transpose(t.as_node(x), integers(axes)),
    "UNPACK": _unpack,
    "ZEROS_LIKE": lambda op, x: np.zeros(x.shape),
}
