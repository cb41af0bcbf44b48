"""Lays a forest out for the kernel in forest.h."""

from collections.abc import Iterable
from math import nan

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest
from onbeat.compiler.ops.forest import float_order
from onbeat.compiler.ops.narrow import NarrowForest
from onbeat.targets.c.code import Argument, Code, Pointer, constant_name

from .forest_blocks import emit_blocks, suits_blocks
from .forest_masks import emit_masks, suits_masks

# Each tree of a group holds its place in a register, and x86-64 has about this many to spare.
GROUP_SIZE = 10
SMALL_GROUP_SIZE = 5  # on a Cortex-M
LINK_BYTES = 2


def emit_forest(code: Code, node: Node, op: Forest) -> None:
    if not isinstance(op, NarrowForest) and suits_blocks(op, code.unit):
        return emit_blocks(code, node, op)
    code.include("forest.h")
    code.macros.setdefault("OB_FOREST_INDEX", "uint8_t")
    keys = code.field(node, "keys", "uint32_t", 1 + (3 if op.categories else 2) * op.features)
    marker = nan if op.missing_marker is None else float(op.missing_marker)
    rules = int(bool(op.categories)), marker, constant_name(op.dialect)
    code.call("ob_forest_keys", keys, code.place(node.inputs[0]), op.features, *rules)

    slots = np.where(op.is_leaf, 0, 1 + op.feature + op.features * ~op.missing_goes_left)
    bounds = 0x80000000 + float_order(op.threshold) - 1
    if not isinstance(op, NarrowForest) and code.unit.lanes > 1 and suits_masks(op, slots):
        return emit_masks(code, node, op, keys, slots, bounds)
    if isinstance(op, NarrowForest):
        bounds = np.where(op.is_leaf, op.leaf_value, _emit_bins(code, node, op, keys, bounds)).astype(
            np.int64
        )
    else:
        bounds = np.where(op.is_leaf, op.leaf_value.view(np.uint32), bounds)
    split_bytes, leaf_bytes = (_word_bytes(op, bounds[part]) for part in (~op.is_leaf, op.is_leaf))
    filled_bytes = len(op.roots) * 2 ** int(op.depths.max()) * (1 + split_bytes + leaf_bytes)
    linked_bytes = len(op.left) * (LINK_BYTES + max(split_bytes, leaf_bytes))
    fills = not op.categories and slots.max() <= 0xFF and filled_bytes <= linked_bytes
    (_emit_filled if fills else _emit_linked)(code, node, op, keys, slots, bounds)


def _emit_bins(code: Code, node: Node, op: Forest, keys: Pointer, bounds: Array) -> Array:
    """Each split's place among its feature's thresholds, which sends each value the same way."""
    is_numeric = ~op.is_leaf & ~np.isin(np.arange(len(bounds)), list(op.categories))
    edges, places = np.unique(
        op.feature[is_numeric].astype(np.int64) << 32 | bounds[is_numeric], return_inverse=True
    )
    counts = np.bincount(edges >> 32, minlength=op.features)
    tables = _words(code, node, "edges", [*(edges & 0xFFFFFFFF), 0]), _words(code, node, "counts", counts)
    code.call("ob_bin_keys", keys, op.features, *tables)
    bins = np.zeros(len(bounds), np.int64)
    bins[is_numeric] = places - (np.cumsum(counts) - counts)[op.feature[is_numeric]]
    return bins


def _word_bytes(op: Forest, words: Array) -> int:
    return np.min_scalar_type(words.max(initial=0)).itemsize if isinstance(op, NarrowForest) else 4


def _sum(code: Code, node: Node, op: Forest, output: int, padding: int = 0) -> tuple[Argument, ...]:
    """Where an output goes, and how its leaves add up."""
    if not isinstance(op, NarrowForest):
        return code.place(node) + output, float(op.base[output]), "NULL"
    multipliers = np.concatenate(
        [[op.base[output]], op.multipliers[op.tree_outputs == output], [0] * padding]
    )
    return (
        code.place(node) + output,
        float(op.steps[output]),
        code.integers(node, "multipliers", multipliers, "int32_t"),
    )


def _emit_filled(code: Code, node: Node, op: Forest, keys: Pointer, slots: Array, bounds: Array) -> None:
    split_bytes, leaf_bytes = (_word_bytes(op, bounds[part]) for part in (~op.is_leaf, op.is_leaf))
    for output in range(len(op.base)):
        levels = [op.roots[op.tree_outputs == output, None]]
        for _ in range(depth := int(op.depths[op.tree_outputs == output].max(initial=0))):
            levels.append(
                np.stack([op.left[levels[-1]], op.right[levels[-1]]], 2).reshape(len(levels[0]), -1)
            )
        splits = np.concatenate(levels, axis=1)[:, : 2**depth - 1].ravel()
        code.call(
            "ob_filled_forest",
            *_sum(code, node, op, output),
            keys,
            _words(code, node, "bounds", [0, *bounds[splits] * ~op.is_leaf[splits]], split_bytes),
            split_bytes,
            _words(code, node, "leaves", [*bounds[levels[-1]].ravel(), 0], leaf_bytes),
            leaf_bytes,
            code.table(node, "slots", "uint8_t", [0, *slots[splits].tolist()], 32),
            len(levels[0]),
            depth,
        )


def _emit_linked(code: Code, node: Node, op: Forest, keys: Pointer, slots: Array, bounds: Array) -> None:
    order = _breadth_first(op)
    # Place 0 holds a leaf of zero, which fills up the last group.
    places = np.zeros(len(op.left), int)
    places[order] = np.arange(1, len(order) + 1)
    set_words: list[int] = []
    for index, members in op.categories.items():
        slots[index], bounds[index] = 1 + 2 * op.features + op.feature[index], len(set_words)
        set_words += _bit_set(members, missing_goes_right=not op.missing_goes_left[index])
    rows = np.stack([bounds, slots, places[op.left] - places], axis=1)[order]
    rows = np.vstack([(0, 0, 0), rows])
    bits = max(8 * np.min_scalar_type(rows[:, 1:].max()).itemsize, int(code.macros["OB_FOREST_INDEX"][4:-2]))
    code.macros["OB_FOREST_INDEX"] = f"uint{bits}_t"
    nodes = (
        _words(code, node, "bounds", rows[:, 0], size := _word_bytes(op, rows[:, 0])),
        size,
        code.table(node, "links", "ob_link", [f"{{{slot}, {step}}}" for slot, step in rows[:, 1:].tolist()]),
    )
    sets = _words(code, node, "sets", set_words) if set_words else "NULL"
    for output in range(len(op.base)):
        trees = op.tree_outputs == output
        groups = _groups(code, node, places[op.roots[trees]], op.depths[trees])
        total = _sum(code, node, op, output, groups[2] * groups[3] - int(trees.sum()))
        code.call("ob_forest", *total, keys, op.features, *nodes, *groups, sets)


def _words(code: Code, node: Node, role: str, words: Iterable[int], size: int = 4) -> Pointer:
    return code.table(node, role, f"uint{8 * size}_t", [f"{word:#x}u" for word in words])


def _breadth_first(forest: Forest) -> Array:
    """The nodes that can be reached, tree by tree, with each pair of children side by side."""
    left, right = forest.left.tolist(), forest.right.tolist()
    order = []
    for root in forest.roots.tolist():
        tree = [root]
        for node in tree:
            if left[node] != node:
                tree += (left[node], right[node])
        order += tree
    return np.array(order)


def _groups(code: Code, node: Node, roots: Array, depths: Array) -> tuple[Pointer, Pointer, int, int]:
    count = max(1, -(-len(roots) // (GROUP_SIZE if code.unit.lanes > 1 else SMALL_GROUP_SIZE)))
    size = max(1, -(-len(roots) // count))
    roots, depths = (np.pad(values, (0, count * size - len(values))) for values in (roots, depths))
    deepest = depths.reshape(count, size).max(axis=1)
    tables = (
        code.table(node, role, "uint32_t", v.tolist()) for role, v in (("roots", roots), ("depths", deepest))
    )
    return next(tables), next(tables), count, size


def _bit_set(members: frozenset[int], missing_goes_right: bool) -> list[int]:
    bits = sum(4 << member for member in members if member < 2**24) + missing_goes_right
    words = [bits >> shift & 0xFFFFFFFF for shift in range(0, bits.bit_length(), 32)]
    return [len(words), *words]
