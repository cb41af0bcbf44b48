"""ONNX's operators that move values."""

from dataclasses import replace
from math import prod

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array

from .call import OPERATORS, Call, operator

OPERATORS.update(
    Concat=lambda call: t.concat(call.inputs, call.get("axis")),
    Expand=lambda call: t.broadcast_to(call.x, call.integers(1, "shape")),
    Flatten=lambda call: t.reshape(call.x, (prod(call.x.shape[: call.get("axis", 1)]), -1)),
    Squeeze=lambda call: t.squeeze(call.x, call.integers(1, "axes") or None),
    Tile=lambda call: t.tile(call.x, call.integers(1, "repeats")),
    Transpose=lambda call: t.transpose(call.x, call.get("perm") or range(call.x.ndim)[::-1]),
    Unsqueeze=lambda call: t.expand_dims(call.x, [int(axis) for axis in np.ravel(call.constant(1, "axes"))]),
)


@operator("Reshape")
def reshape(call: Call) -> Node:
    return t.reshape(
        call.x, [size or call.x.shape[axis] for axis, size in enumerate(call.integers(1, "shape"))]
    )


@operator("Slice")
def slice_(call: Call) -> Node | Array:
    starts, ends = call.integers(1, "starts"), call.integers(2, "ends")
    axes, steps = call.integers(3, "axes", range(len(starts))), call.integers(4, "steps", [1] * len(starts))
    key = [slice(None)] * call.x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        key[axis] = slice(max(start, -call.x.shape[axis]), end, step)
    empty = np.broadcast_to(np.float32(0), call.x.shape)[tuple(key)]
    return t.index(call.x, key) if empty.size else empty


@operator("Gather")
def gather(call: Call) -> Node:
    return t.gather(call.x, call.inputs[1], call.get("axis", 0))


def _places(call: Call) -> Array:
    """Where in the flat input the indices point, for the operators that end in Elements or ND."""
    indices = call.constant(1, "indices")
    if call.kind.endswith("Elements"):
        grid = list(np.indices(indices.shape))
        grid[call.get("axis", 0)] = indices
    else:
        grid = [*np.indices(indices.shape[:-1])[: call.get("batch_dims", 0)], *np.moveaxis(indices, -1, 0)]
    return np.arange(call.x.size).reshape(call.x.shape)[tuple(grid)]


@operator("GatherElements", "GatherND")
def gather_elements(call: Call) -> Node:
    flat, indices, axis = t.reshape(call.x, [-1]), call.inputs[1], call.get("axis", 0)
    if call.kind == "GatherND" or not isinstance(indices, Node):
        return t.gather(flat, _places(call))
    starts, length = _places(replace(call, inputs=[call.x, np.zeros(indices.shape, int)])), call.x.shape[axis]
    along = t.add(indices, t.multiply(t.binary("less", indices, 0), length))
    return t.gather(flat, t.add(t.multiply(along, prod(call.x.shape[axis:][1:])), starts))


@operator("ScatterElements", "ScatterND")
def scatter(call: Call) -> Node:
    if call.get("reduction", "none") != "none":
        raise UnsupportedError("a reduction")
    sources, places = np.arange(call.x.size), _places(call).ravel()
    sources[places] = call.x.size + np.arange(len(places))
    both = t.concat([t.reshape(t.as_node(call.inputs[i]), [-1]) for i in (0, 2)], 0)
    return t.gather(both, sources.reshape(call.x.shape))


@operator("OneHot")
def one_hot(call: Call) -> Node:
    depth, (off, on) = int(call.constant(1, "depth").item()), call.constant(2, "values")
    indices = t.expand_dims(t.truncate(call.x), [-1])
    hits = t.add(*(t.binary("equal", indices, np.arange(depth) - wrap) for wrap in (0, depth)))
    return t.move_axis(t.where(hits, float(on), float(off)), -1, call.get("axis", -1))


@operator("ReverseSequence")
def reverse_sequence(call: Call) -> Node:
    axis, lengths = call.get("time_axis", 0), call.constant(1, "lengths")
    rows = [
        t.take(
            t.take(call.x, 1 - axis, [case]), axis, [*range(length)[::-1], *range(length, call.x.shape[axis])]
        )
        for case, length in enumerate(lengths)
    ]
    return t.concat(rows, 1 - axis)


@operator("Trilu")
def triangle(call: Call) -> Node:
    keep = np.triu if call.get("upper", 1) else np.tril
    return t.binary("keep_if", call.x, keep(np.ones(call.x.shape[-2:]), int(call.constant(1, "k", 0))))


@operator("Split")
def split(call: Call) -> list[Node]:
    axis = call.get("axis", 0)
    length = call.x.shape[axis]
    sizes = call.integers(1, "split") or [-(-length // len(call.wanted))] * len(call.wanted)
    return t.split(call.x, axis, sizes)


@operator("Pad")
def pad(call: Call) -> Node:
    x, widths = call.x, call.integers(1, "pads")
    value = float(np.append(call.constant(2, "value", 0.0), 0.0)[0])
    axes = call.integers(3, "axes", range(x.ndim))
    for axis, before, after in zip(axes, widths[: len(axes)], widths[len(axes) :], strict=True):
        x = t.pad(x, axis, before, after, call.get("mode", "constant"), value)
    return x


@operator("SpaceToDepth")
def space_to_depth(call: Call) -> Node:
    block, (batch, channels, height, width) = call.get("blocksize"), call.x.shape
    x = t.reshape(call.x, (batch, channels, height // block, block, width // block, block))
    order = (0, 3, 5, 1, 2, 4) if call.get("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return t.reshape(t.transpose(x, order), (batch, -1, height // block, width // block))


@operator("DepthToSpace")
def depth_to_space(call: Call) -> Node:
    block, (batch, _, height, width) = call.get("blocksize"), call.x.shape
    if call.get("mode", "DCR") == "DCR":
        x = t.transpose(t.reshape(call.x, (batch, block, block, -1, height, width)), (0, 3, 4, 1, 5, 2))
    else:
        x = t.transpose(t.reshape(call.x, (batch, -1, block, block, height, width)), (0, 1, 4, 2, 5, 3))
    return t.reshape(x, (batch, -1, height * block, width * block))


@operator("Resize", "Upsample")
def resize(call: Call) -> Node:
    x, old_rules, mode = call.x, call.opset < 11, call.get("mode", "nearest")
    if (
        mode == "cubic"
        or call.get("antialias")
        or call.get("keep_aspect_ratio_policy", "stretch") != "stretch"
    ):
        raise UnsupportedError("cubic, antialiased or aspect-keeping interpolation")
    scales, sizes = call.constant(1 if old_rules else 2, "scales"), call.integers(3, "sizes")
    transform = "asymmetric" if old_rules else call.get("coordinate_transformation_mode", "half_pixel")
    for place, axis in enumerate(call.get("axes") or range(x.ndim)):
        length = x.shape[axis]
        scale = np.float32(sizes[place] / length if sizes else scales[place])
        count = sizes[place] if sizes else int(length * scale)
        if scale == 1:
            continue
        at = _source_positions(transform, length, count, scale).clip(0, length - 1)
        if mode == "nearest":
            rounding = ("floor" if scale > 1 else "ceil") if old_rules else call.get("nearest_mode")
            rounded = {"floor": np.floor(at), "ceil": np.ceil(at), "round_prefer_ceil": np.floor(at + 0.5)}
            x = t.take(x, axis, rounded.get(rounding, np.ceil(at - 0.5)))
        else:
            x = t.interpolate(x, axis, at)
    return x


def _source_positions(transform: str, length: int, count: int, scale: np.float32) -> Array:
    steps = np.arange(count, dtype=np.float32)
    match transform:
        case "asymmetric":
            return steps / scale
        case "align_corners":
            return steps * (length - 1) / max(1, count - 1)
        case "tf_half_pixel_for_nn":
            return (steps + 0.5) / scale
        case "pytorch_half_pixel" if count == 1:
            return steps
        case "half_pixel" | "pytorch_half_pixel":
            return (steps + 0.5) / scale - 0.5
    raise UnsupportedError(f"the coordinate transformation {transform}")
