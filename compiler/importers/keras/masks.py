"""How a mask of time steps travels beside a Keras tensor."""

from functools import partial, reduce

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Permute

from .call import Call, layer

# Any other layer drops the mask, unless its converter sets one.
_PASS_IN_BOTH = """
    Activation ActivityRegularization AlphaDropout BatchNormalization Dense Dropout ELU GaussianDropout
    GaussianNoise GroupNormalization LayerNormalization LeakyReLU PReLU ReLU Softmax SpatialDropout1D
    ThresholdedReLU TimeDistributed UnitNormalization
""".split()
PASS_MASK = {2: _PASS_IN_BOTH, 3: [*_PASS_IN_BOTH, "Identity", "Normalization", "Rescaling"]}


def drops_masks(version: str) -> bool:
    """Unlike those before it, Keras 3.16 ends a mask at a recurrent or TimeDistributed layer."""
    return version.startswith("3.16.")


def passes_mask(call: Call) -> bool:
    return call.kind in PASS_MASK[call.keras_major] and not (
        call.kind == "TimeDistributed" and drops_masks(call.version)
    )


def masked(call: Call, x: Node, mask: Node | None) -> Node:
    """`x` with this mask. It becomes a node of its own, since x may be used elsewhere with another."""
    if call.masks.get(x) is mask:
        return x
    own = Node(Permute(tuple(range(x.ndim))), x)
    if mask is not None:
        call.masks[own] = mask
    return own


def any_along_last(x: Node) -> Node:
    return t.reduce("maximum", x, [-1], keep=False)


def spread_over(mask: Node, x: Node) -> Node:
    return t.expand_dims(mask, range(mask.ndim, x.ndim))


def merged_mask(call: Call) -> Node | None:
    masks = [call.masks.get(x) if isinstance(x, Node) else None for x in call.args[0]]
    present = [mask for mask in masks if mask is not None]
    if not present:
        return None
    if call.kind == "Concatenate":
        whole = [
            t.broadcast_to(spread_over(m or t.as_node(1), x), x.shape)
            for m, x in zip(masks, call.args[0], strict=True)
        ]
        return t.reduce(
            "minimum" if call.keras_major == 2 else "maximum",
            t.concat(whole, call.get("axis", -1)),
            [-1],
            False,
        )
    if call.keras_major == 2:
        return reduce(partial(t.binary, "minimum"), present)
    return reduce(partial(t.binary, "maximum"), present) if len(present) == len(masks) else None


def refuse_mask(call: Call) -> None:
    if call.mask is not None:
        raise UnsupportedError("a mask")


@layer("Masking")
def masking(call: Call) -> Node:
    mask = any_along_last(t.logical_not(t.binary("equal", call.x, call.get("mask_value", 0.0))))
    return masked(call, t.binary("keep_if", call.x, spread_over(mask, call.x)), mask)


@layer("Embedding")
def embedding(call: Call) -> Node:
    indices = t.truncate(call.x)
    rows = t.gather(call.stored(True)[0], indices)
    return masked(call, rows, t.logical_not(t.binary("equal", call.x, 0)) if call.get("mask_zero") else None)
