"""Hashes that tell which model some expected outputs are for, and which of its layers has changed since."""

from hashlib import sha256

import msgspec
import numpy as np

from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import Interface
from onbeat.compiler.program import Program


def fingerprint(program: Program) -> str | None:
    """Changes with all that decides the expected outputs, so stored ones never serve another model."""
    model, interface = program.model, program.interface
    ports = [
        (port.window, port.width, [(c.mean, c.std, c.limits) for c in port.channels], *port.fixed)
        for port in interface.inputs + interface.outputs
    ]
    facts: list[object] = [model.sha256, model.settings, ports, interface.gate, interface.scale_in_float32]
    facts += [interface.chain, interface.model] * bool(interface.chain)
    weights = [path.read_bytes() for path in model.companions]
    return sha256(b"".join([msgspec.json.encode(facts), *weights])).hexdigest() if model.sha256 else None


def layer_digests(model: Graph, interface: Interface) -> dict[str, str]:
    """Of each layer's weights, in the order of the layers."""
    scalers = [
        np.concatenate([port.scaling for port in ports], axis=1)
        for ports in (interface.core.inputs, interface.core.outputs)
    ]
    arrays = [
        (node.name, value)
        for node in model.all_nodes
        for value in vars(node.op).values()
        if isinstance(value, np.ndarray)
    ]
    digests: dict[str, str] = {}
    for name, values in [("input_scaling", scalers[0]), *arrays, ("output_scaling", scalers[1])]:
        with np.errstate(over="ignore"):  # the last bits may vary with the BLAS
            leading = np.ascontiguousarray(values, np.float32).view(np.uint32) >> 8
        digests[name] = sha256(digests.get(name, "").encode() + leading.tobytes()).hexdigest()[:12]
    return digests
