"""Packs a kernel machine for the kernel in machine.h."""

from math import log

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, KernelMachine
from onbeat.compiler.ops.machine import Factor, balanced_order
from onbeat.targets.c.code import Code, Pointer

LN2 = log(2)
_KINDS = {"tanh": "OB_TANH_DOT"}


def emit_machine(code: Code, node: Node, op: KernelMachine) -> None:
    code.include("reals.h")
    code.include("machine.h")
    c_type = "double" if op.wide else "float"
    vectors = 6 if code.unit.lanes == 8 else 4  # enough to hide the latency of each step
    block = vectors * (code.unit.lanes // (1 + op.wide) if code.unit.files else 1)
    code.macros |= {"OB_WIDE": str(int(op.wide)), "OB_BLOCK": str(block)}
    padding = -len(op.points) % block
    padded = len(op.points) + padding

    def table(role: str, values: Array) -> Pointer | str:
        return code.floats(node, role, values, c_type) if values.size else "NULL"

    def number(value: float) -> str:
        return f"(ob_real){float(value)!r}"

    # A lone term's coefficient goes into the weights, which saves a multiplication for each point.
    is_lone = len(op.kernel) == 1 and not op.variance
    entries = []
    for term in op.kernel:
        for place, factor in enumerate(term.factors, 1):
            degree, numbers = _numbers(factor, term.coefficient if place == 1 and not is_lone else 1)
            sizes = len(factor.columns), int(factor.scale.ndim > 1), int(place == len(term.factors)), degree
            kind = _KINDS.get(factor.kind, f"OB_{factor.kind.upper()}")
            entries.append(f"{{{kind}, {', '.join(map(str, sizes))}, {{{', '.join(map(number, numbers))}}}}}")
    columns, scalings, rows = (
        np.concatenate(parts, axis=-1) for parts in zip(*map(_pack, op.factors), strict=True)
    )
    weights = op.weights * (op.kernel[0].coefficient if is_lone else 1)
    order = np.arange(padded) if op.variance else balanced_order(np.pad(weights[:, 0], (0, padding)), block)
    weights = np.pad(weights, ((0, padding), (0, 0)))[order]
    points = (
        np.pad(rows, ((0, padding), (0, 0)), "edge")[order].reshape(padded // block, block, -1).swapaxes(1, 2)
    )
    trend = op.trend if op.trend[1:].any() else op.trend[:1]
    matrices = (op.variance.explained, op.variance.restored) if op.variance else (np.zeros((0, 0)),) * 2
    trimmed = [
        np.pad(row, (0, padding))[i // block * block :] for matrix in matrices for i, row in enumerate(matrix)
    ]
    plan = code.struct(
        node,
        "plan",
        "ob_machine_plan",
        features=len(trend) - 1,
        factors=len(entries),
        blocks=padded // block,
        outputs=trend.shape[1],
        has_variance=int(bool(op.variance)),
        explained_rows=len(matrices[0]),
        restored_rows=len(matrices[1]),
        point_bytes=2 if op.has_half_points else 8 if op.wide else 4,
        constant=number(sum(term.coefficient for term in op.kernel if not term.factors)),
        added_variance=number(op.variance.added if op.variance else 0),
    )
    code.call(
        "ob_machine",
        code.place(node),
        code.place(node.inputs[0]),
        code.shared_field("machine_input", c_type, len(columns)),
        "NULL" if node.size == 1 else code.shared_field("machine_row", c_type, padded),
        code.table(node, "columns", "int32_t", columns.tolist()),
        len(columns),
        table("scaling", scalings),
        code.weights(node, "points", points, 2) if op.has_half_points else table("points", points),
        table("weights", weights.T),
        table("trend", trend.T),
        table("variance", np.concatenate([[], *trimmed])),
        code.table(node, "factors", "ob_factor", entries, per_line=1),
        plan,
    )


def _numbers(factor: Factor, coefficient: float) -> tuple[int, list[float]]:
    if factor.kind in ("gaussian", "exponential"):
        return len(factor.numbers) - 1, [
            coefficient * c * LN2**power for power, c in enumerate(factor.numbers)
        ]
    first = factor.numbers[0] / (LN2 if factor.kind == "rational" else 1)
    return int(factor.numbers[1]) if factor.kind == "dot" else 0, [first, coefficient]


def _pack(factor: Factor) -> tuple[Array, Array, Array]:
    """The inputs that it reads, their centres and scales, and each point's values."""
    columns = factor.columns
    scale, centre = factor.stored_scale[..., columns], factor.centre[columns]
    points = (factor.points[:, columns] - centre) * scale
    if scale.ndim == 1:
        return columns, np.stack([centre, scale]), points
    return (
        columns,
        np.stack([centre, np.ones(len(columns))]),
        np.stack([points, scale], 2).reshape(len(points), -1),
    )
