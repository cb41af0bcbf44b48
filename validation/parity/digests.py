"""Hashes of a model's layers, which tell the one that has changed since some outputs were stored."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import Interface, Port
from onbeat.compiler.ops import Array

DIGEST_LENGTH = 12
IGNORED_BITS = 8  # at the end of each float32, as they may vary with the BLAS


def layer_digests(model: Graph, interface: Interface) -> dict[str, str]:
    """A digest of each layer's weights by its name, in the order of the layers. The scalers count too."""
    weights = [("input_scaling", _scaling(interface.core.inputs))]
    for node in model.all_nodes:
        weights += [(node.name, value) for value in vars(node.op).values() if isinstance(value, np.ndarray)]
    weights.append(("output_scaling", _scaling(interface.core.outputs)))

    digests: dict[str, str] = {}
    for name, values in weights:
        with np.errstate(over="ignore"):
            leading_bits = np.ascontiguousarray(values, np.float32).view(np.uint32) >> IGNORED_BITS
        so_far = digests.get(name, "").encode()
        digests[name] = sha256(so_far + leading_bits.tobytes()).hexdigest()[:DIGEST_LENGTH]
    return digests


def _scaling(ports: Sequence[Port]) -> Array:
    return np.concatenate([port.scaling for port in ports], axis=1)
