"""Rough cycles of each operator on a target: to tell a heavy model, and to share its work out evenly."""

from math import prod

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import integer
from onbeat.compiler.ops.parts import Tiled
from onbeat.compiler.ops.signal import WaveletBank
from onbeat.profiles import Profile
from onbeat.targets.c.code import VECTOR_UNITS

DESKTOP_MHZ = 2000  # for a profile that stands for any machine of its kind
SOFT_FLOAT = 30  # times an FPU's cycles

# Cycles on a Cortex-M7 for each multiplication and for each value, from the emulator. The first match counts.
_CYCLES: list[tuple[type[ops.Op] | tuple[type[ops.Op], ...], float, float]] = [
    (integer.IntegerLinear, 1.25, 25),
    (integer.IntegerAttention, 4, 10),
    (WaveletBank, 2.6, 4),
    (ops.Linear, 1.8, 5),
    ((ops.Attention, ops.Product), 4, 5),
    (ops.KernelMachine, 7, 0),
    (ops.Forest, 12, 0),
    ((integer.Table, integer.IntegerBinary, integer.IntegerPool, integer.Quantize), 0, 16),
    ((ops.Unary, ops.Softmax, ops.Reduce, integer.Root), 0, 16),
    (ops.Binary, 0, 6),
    (ops.Op, 3, 3),
]


def cycles_of(graph: Graph, profile: Profile) -> float:
    return sum(cycles(node, profile) for node in graph.nodes)


def cycles(node: Node, profile: Profile) -> float:
    op = node.op
    if not node.is_computed:
        return 0
    if isinstance(op, ops.Scan):
        return op.length * cycles_of(op.body, profile)
    if isinstance(op, Tiled):
        return cycles_of(op.in_tiles, profile)
    for_each_product, for_each_value = next(row[1:] for row in _CYCLES if isinstance(op, row[0]))
    values = max(
        node.size, *(prod(shape) for shape in node.input_shapes[:1] if isinstance(op, ops.Reduce)), 1
    )
    own = for_each_product * op.multiplies(node.shape) + for_each_value * values
    if not profile.is_bare_metal:
        return own / (3 * VECTOR_UNITS[profile.kernels].lanes)
    if not profile.has_fpu:
        own *= SOFT_FLOAT if node.number_type == "float" else 4
    return own * (1 if profile.core == "cortex-m7" else 1.7) + _waiting_for_flash(op, profile)


def _waiting_for_flash(op: ops.Op, profile: Profile) -> float:
    """Each weight is read once. Small tables are in a cache, or in RAM."""
    size = op.weight_count * getattr(op, "bits", 32) / 8 * (2 if isinstance(op, WaveletBank) else 1)
    line = profile.wait_states * profile.cycles_per_wait_state + 12 * (profile.core == "cortex-m7")
    return float(np.ceil(size / profile.line_bytes)) * line * (size > 4096)


def period_cycles(profile: Profile, rate_hz: float) -> float:
    return (profile.clock_mhz or DESKTOP_MHZ) * 1e6 / rate_hz
