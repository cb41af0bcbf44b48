"""Lays a forest out for the two walks in forest.h: filled up to one depth, or with links between nodes."""

from math import ceil
from typing import TypedDict

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest
from onbeat.compiler.ops.narrow import NarrowForest
from onbeat.targets.c.code import Code
from onbeat.targets.c.syntax import NULL, TYPE_BYTES, Pointer

from .forest_keys import KeyedForest, words_table

# Each tree of a group holds its place in a register, and x86-64 has about this many to spare.
GROUP_SIZE = 10
SMALL_GROUP_SIZE = 5  # on a Cortex-M
LARGEST_FILLED_SLOT = 255
CATEGORY_LIMIT = 2**24  # from here on, float32 skips whole numbers


class _Total(TypedDict):
    """Where an output goes, and how its leaves add up. See `ob_leaf_sum`."""

    out: Pointer
    start: float
    multipliers: Pointer | str


class _Groups(TypedDict):
    """The trees of one output, in groups that are walked in step."""

    roots: Pointer
    depths: Pointer
    groups: int
    group_size: int


def need_link_bits(code: Code, bits: int) -> None:
    """All forests of a model share one type of link."""
    code.macros.raise_to("OB_FOREST_INDEX", bits, "uint{}_t")


def emit_walk(code: Code, node: Node, forest: KeyedForest) -> None:
    """Fill the trees up, unless links take less room."""
    op = forest.op
    split_bytes = forest.bytes_for(forest.words[~op.is_leaf])
    leaf_bytes = forest.bytes_for(forest.words[op.is_leaf])
    filled_bytes = len(op.roots) * 2 ** int(op.depths.max()) * (1 + split_bytes + leaf_bytes)
    linked_bytes = len(op.left) * (TYPE_BYTES["ob_link"] + max(split_bytes, leaf_bytes))
    can_fill = not op.categories and forest.slots.max() <= LARGEST_FILLED_SLOT
    if can_fill and filled_bytes <= linked_bytes:
        _emit_filled(code, node, forest, split_bytes, leaf_bytes)
    else:
        _emit_linked(code, node, forest)


def _emit_filled(code: Code, node: Node, forest: KeyedForest, split_bytes: int, leaf_bytes: int) -> None:
    op = forest.op
    for output in range(len(op.base)):
        is_chosen = op.tree_outputs == output
        depth = int(op.depths[is_chosen].max(initial=0))
        splits, leaves = _filled_trees(op, op.roots[is_chosen], depth)
        bounds = np.where(op.is_leaf[splits], 0, forest.words[splits])
        # The kernel counts the splits from 1. The zero behind the leaves keeps their table from being empty.
        code.call(
            "ob_filled_forest",
            **_total(code, node, op, output),
            keys=forest.keys,
            bounds=words_table(code, node, "bounds", [0, *bounds], split_bytes),
            bound_bytes=split_bytes,
            leaves=words_table(code, node, "leaves", [*forest.words[leaves], 0], leaf_bytes),
            leaf_bytes=leaf_bytes,
            slots=code.constants.table(node, "slots", "uint8_t", [0, *forest.slots[splits].tolist()], 32),
            trees=int(is_chosen.sum()),
            depth=depth,
        )


def _filled_trees(op: Forest, roots: Array, depth: int) -> tuple[Array, Array]:
    """The nodes at the splits and at the leaves, tree by tree. A leaf is its own child, so it fills up."""
    levels = [roots[:, None]]
    for _ in range(depth):
        children = np.stack([op.left[levels[-1]], op.right[levels[-1]]], axis=2)
        levels.append(children.reshape(len(roots), -1))
    splits = np.concatenate(levels, axis=1)[:, : 2**depth - 1]
    return splits.ravel(), levels[-1].ravel()


def _emit_linked(code: Code, node: Node, forest: KeyedForest) -> None:
    op = forest.op
    order = _breadth_first(op)
    # Place 0 holds a leaf of zero, which fills up the last group.
    places = np.zeros(len(op.left), int)
    places[order] = np.arange(1, len(order) + 1)
    words, set_words = _with_category_sets(forest)
    rows = np.stack([words, forest.slots_with_categories, places[op.left] - places], axis=1)[order]
    rows = np.vstack([(0, 0, 0), rows])
    bounds, links = rows[:, 0], rows[:, 1:]

    need_link_bits(code, 8 * np.min_scalar_type(links.max()).itemsize)
    bound_bytes = forest.bytes_for(bounds)
    bounds_table = words_table(code, node, "bounds", bounds, bound_bytes)
    link_entries = [f"{{{slot}, {step}}}" for slot, step in links.tolist()]
    links_table = code.constants.table(node, "links", "ob_link", link_entries)
    sets = words_table(code, node, "sets", set_words) if set_words else NULL
    for output in range(len(op.base)):
        is_chosen = op.tree_outputs == output
        groups = _groups(code, node, places[op.roots[is_chosen]], op.depths[is_chosen])
        fillers = groups["groups"] * groups["group_size"] - int(is_chosen.sum())
        code.call(
            "ob_forest",
            **_total(code, node, op, output, fillers),
            keys=forest.keys,
            features=op.features,
            bounds=bounds_table,
            bytes=bound_bytes,
            links=links_table,
            **groups,
            sets=sets,
        )


def _total(code: Code, node: Node, op: Forest, output: int, fillers: int = 0) -> _Total:
    out = code.place(node) + output
    if not isinstance(op, NarrowForest):
        return {"out": out, "start": float(op.base[output]), "multipliers": NULL}
    multipliers = np.concatenate(
        [[op.base[output]], op.multipliers[op.tree_outputs == output], [0] * fillers]
    )
    table = code.constants.integers(node, "multipliers", multipliers, "int32_t")
    return {"out": out, "start": float(op.steps[output]), "multipliers": table}


def _breadth_first(forest: Forest) -> Array:
    """The nodes that can be reached, tree by tree, with each pair of children side by side."""
    left, right = forest.left.tolist(), forest.right.tolist()
    order = []
    for root in forest.roots.tolist():
        tree = [root]
        for node in tree:  # which grows meanwhile
            if left[node] != node:
                tree += (left[node], right[node])
        order += tree
    return np.array(order)


def _groups(code: Code, node: Node, roots: Array, depths: Array) -> _Groups:
    largest = GROUP_SIZE if code.instruction_set.has_vectors else SMALL_GROUP_SIZE
    count = max(1, ceil(len(roots) / largest))
    size = max(1, ceil(len(roots) / count))
    padding = (0, count * size - len(roots))
    deepest = np.pad(depths, padding).reshape(count, size).max(axis=1)
    return {
        "roots": code.constants.table(node, "roots", "uint32_t", np.pad(roots, padding).tolist()),
        "depths": code.constants.table(node, "depths", "uint32_t", deepest.tolist()),
        "groups": count,
        "group_size": size,
    }


def _with_category_sets(forest: KeyedForest) -> tuple[Array, list[int]]:
    """The forest's words, in which a test for a category has the start of its set; and all those sets."""
    words = forest.words.copy()
    set_words: list[int] = []
    for index, members in forest.op.categories.items():
        words[index] = len(set_words)
        set_words += _bit_set(members, missing_goes_right=not forest.op.missing_goes_left[index])
    return words, set_words


def _bit_set(members: frozenset[int], *, missing_goes_right: bool) -> list[int]:
    """Its length in words, and then its bits. Bit 0 is for a missing value, and categories start at bit 2."""
    bits = sum(1 << (member + 2) for member in members if member < CATEGORY_LIMIT)
    if missing_goes_right:
        bits |= 1
    words = [bits >> shift & 0xFFFFFFFF for shift in range(0, bits.bit_length(), 32)]
    return [len(words), *words]
