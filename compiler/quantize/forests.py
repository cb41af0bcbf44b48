"""Forests with leaves of 8 or 16 bits."""

from dataclasses import fields

import numpy as np

from onbeat.compiler.ops import Forest
from onbeat.compiler.ops.narrow import NarrowForest

LARGEST_SUM = 2**30


def narrow_forest(op: Forest, bits: int) -> NarrowForest:
    """Each tree's own leaves fill the bits, as later trees hold far smaller ones than the first."""
    leaves = np.flatnonzero(op.is_leaf & (op.tree_of_node >= 0))
    trees = op.tree_of_node[leaves]
    values = op.leaf_value[leaves].astype(np.float64)
    low = np.full(len(op.roots), np.inf)
    high = np.full(len(op.roots), -np.inf)
    np.minimum.at(low, trees, values)
    np.maximum.at(high, trees, values)

    # Each tree's lowest leaf moves into the base, so that all leaves are unsigned.
    base = op.base + low @ op.adds_to
    steps = (np.abs(base) + (high - low) @ op.adds_to) / LARGEST_SUM
    steps = np.maximum(steps, 1e-37).astype(np.float32).astype(np.float64)
    tree_steps = steps[op.tree_outputs]
    multipliers = np.maximum(np.ceil((high - low) / (2**bits - 1) / tree_steps), 1)
    whole_leaves = np.zeros(len(op.left))
    whole_leaves[leaves] = np.rint((values - low[trees]) / (multipliers * tree_steps)[trees])

    forest = {field.name: getattr(op, field.name) for field in fields(op)}
    forest |= {"base": np.rint(base / steps), "leaf_value": whole_leaves}
    return NarrowForest(**forest, bits=bits, multipliers=multipliers, steps=steps)
