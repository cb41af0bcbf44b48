"""How a mask travels beside a Keras tensor. It is 1 at the time steps that count, and 0 at the others."""

from functools import partial, reduce

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Permute

from .call import Call, Converter

_PASS_IN_BOTH = """
    Activation ActivityRegularization AlphaDropout BatchNormalization Dense Dropout ELU GaussianDropout
    GaussianNoise GroupNormalization LayerNormalization LeakyReLU PReLU ReLU Softmax SpatialDropout1D
    ThresholdedReLU TimeDistributed UnitNormalization
""".split()
# For each major version, the layers that pass a mask on. Any other drops it, unless its converter sets one.
PASS_MASK = {2: _PASS_IN_BOTH, 3: [*_PASS_IN_BOTH, "Identity", "Normalization", "Rescaling"]}


def drops_masks(version: str) -> bool:
    """Unlike those before it, Keras 3.16 ends a mask at a recurrent or TimeDistributed layer."""
    return version.startswith("3.16.")


def passes_mask(call: Call) -> bool:
    """Whether the layer's result has the mask of its input."""
    if call.kind == "TimeDistributed" and drops_masks(call.version):
        return False
    return call.kind in PASS_MASK[call.keras_major]


def masked(call: Call, x: Node, mask: Node | None) -> Node:
    """`x` with this mask. It becomes a new node, since x may be used elsewhere with another."""
    if call.masks.get(x) is mask:
        return x
    view = Node(Permute(tuple(range(x.ndim))), x)
    if mask is not None:
        call.masks[view] = mask
    return view


def aligned_with(mask: Node, x: Node) -> Node:
    """The mask with axes added at its end, so that it broadcasts against x."""
    return t.expand_dims(mask, range(mask.ndim, x.ndim))


def merged_mask(call: Call) -> Node | None:
    """The mask of a merge layer's result. Keras 2 keeps a step that all inputs keep; Keras 3, one of any."""
    inputs = call.args[0]
    masks = [call.masks.get(x) if isinstance(x, Node) else None for x in inputs]
    present = [mask for mask in masks if mask is not None]
    if not present:
        return None
    function = "minimum" if call.keras_major == 2 else "maximum"
    if call.kind == "Concatenate":
        full_masks = []
        for mask, x in zip(masks, inputs, strict=True):
            full_masks.append(t.broadcast_to(aligned_with(mask or t.as_node(1), x), x.shape))
        return t.reduce(function, t.concat(full_masks, call.get("axis", -1)), [-1], keep=False)
    if call.keras_major != 2 and len(present) < len(masks):
        return None
    return reduce(partial(t.binary, function), present)


def _masking(call: Call) -> Node:
    differs = t.logical_not(t.binary("equal", call.x, call.get("mask_value", 0.0)))
    mask = t.reduce("maximum", differs, [-1], keep=False)
    return masked(call, t.binary("keep_if", call.x, aligned_with(mask, call.x)), mask)


def _embedding(call: Call) -> Node:
    (table,) = call.stored(table=True)
    rows = t.gather(table, t.truncate(call.x))
    mask = t.logical_not(t.binary("equal", call.x, 0)) if call.get("mask_zero") else None
    return masked(call, rows, mask)


LAYERS: dict[str, Converter] = {"Masking": _masking, "Embedding": _embedding}
