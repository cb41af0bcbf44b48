"""Lays a tiny forest out for forest_masks.h, where a walk's time would be all latency."""

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest
from onbeat.targets.c.code import Code, Pointer

MOST_TREES, MOST_LEAVES, MOST_SLOTS, MOST_EDGES, LARGEST_CATEGORY = 16, 32, 12, 64, 100


def suits_masks(op: Forest, slots: Array) -> bool:
    splits = ~op.is_leaf
    if len(op.roots) > MOST_TREES or len(op.base) > MOST_TREES or op.depths.max() >= MOST_LEAVES:
        return False
    return (
        0 < len(set(slots[splits].tolist())) <= MOST_SLOTS
        and splits.sum() - len(op.categories) <= MOST_EDGES
        and all(max(members, default=0) <= LARGEST_CATEGORY for members in op.categories.values())
        and splits.sum() <= MOST_TREES * MOST_LEAVES
        and all(len(_leaves(op, root)) <= MOST_LEAVES for root in op.roots)
    )


def emit_masks(code: Code, node: Node, op: Forest, keys: Pointer, slots: Array, bounds: Array) -> None:
    code.include("forest_masks.h")
    slots = np.where(
        np.isin(np.arange(len(slots)), list(op.categories)), 1 + 2 * op.features + op.feature, slots
    )
    tests, edges, rows = list[str](), list[int](), list[list[int]]()
    for slot in np.unique(slots[~op.is_leaf]).tolist():
        splits = np.flatnonzero(~op.is_leaf & (slots == slot)).tolist()
        if is_category := slot > 2 * op.features:
            own, count = [], 3 + max(max(op.categories[i], default=0) for i in splits)
            sides = [
                {i: key - 2 in op.categories[i] if key else not op.missing_goes_left[i] for i in splits}
                for key in range(count + 1)
            ]
        else:
            count = len(own := np.unique(bounds[splits]).tolist())
            sides = [{i: own.index(bounds[i]) < below for i in splits} for below in range(count + 1)]
        tests.append(f"{{{slot}, {int(is_category)}, {len(edges)}, {count}, {len(rows)}}}")
        edges += own
        rows += [[_open_leaves(op, root, goes_right) for root in op.roots] for goes_right in sides]
    leaves = [np.resize(op.leaf_value[_leaves(op, root)], MOST_LEAVES) for root in op.roots]
    code.call(
        "ob_masked_forest",
        code.place(node),
        code.floats(node, "starts", op.base),
        len(op.base),
        keys,
        code.table(node, "tests", "ob_test", tests),
        len(tests),
        code.table(node, "edges", "uint32_t", [f"{edge:#x}u" for edge in [*edges, 0]]),
        code.table(node, "masks", "uint32_t", [f"{mask:#x}u" for row in rows for mask in row]),
        code.floats(node, "leaves", np.array(leaves)),
        code.integers(node, "outputs", op.tree_outputs, "uint8_t"),
        len(op.roots),
    )


def _leaves(op: Forest, node: int, goes_right: dict[int, bool] | None = None) -> list[int]:
    """Those under a node that stay in reach when some splits are decided."""
    if op.is_leaf[node]:
        return [node]
    children = [op.left[node], op.right[node]]
    children = [children[bool(goes_right[node])]] if goes_right and node in goes_right else children
    return [leaf for child in children for leaf in _leaves(op, int(child), goes_right)]


def _open_leaves(op: Forest, root: int, goes_right: dict[int, bool]) -> int:
    reached = set(_leaves(op, root, goes_right))
    return sum(1 << place for place, leaf in enumerate(_leaves(op, root)) if leaf in reached)
