"""Forests with leaves of 8 or 16 bits."""

from dataclasses import fields

import numpy as np

from onbeat.compiler.ops import Forest
from onbeat.compiler.ops.narrow import NarrowForest

LARGEST_SUM = 2**30


def narrow_forest(op: Forest, bits: int) -> NarrowForest:
    """Each tree spreads its own leaves over the bits, as later trees hold far smaller ones."""
    trees, levels = op.tree_of_node, 2**bits - 1
    leaves = np.flatnonzero(op.is_leaf & (trees >= 0))
    owners, values = trees[leaves], op.leaf_value[leaves].astype(np.float64)
    low, high = np.full(len(op.roots), np.inf), np.full(len(op.roots), -np.inf)
    np.minimum.at(low, owners, values)
    np.maximum.at(high, owners, values)

    base = op.base + low @ op.adds_to
    steps = (np.abs(base) + (high - low) @ op.adds_to) / LARGEST_SUM
    steps = np.maximum(steps, 1e-37).astype(np.float32).astype(np.float64)
    multipliers = np.maximum(np.ceil((high - low) / levels / steps[op.tree_outputs]), 1)
    whole = np.zeros(len(trees))
    whole[leaves] = np.rint((values - low[owners]) / (multipliers * steps[op.tree_outputs])[owners])
    same = {field.name: getattr(op, field.name) for field in fields(op)}
    changed = {"base": np.rint(base / steps), "leaf_value": whole}
    return NarrowForest(**same | changed, bits=bits, multipliers=multipliers, steps=steps)
