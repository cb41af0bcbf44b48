"""Lays a well-filled forest out for forest_blocks.h. A block is three levels of a tree."""

from math import ceil

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest
from onbeat.targets.c.code import Code
from onbeat.targets.c.syntax import float_text, unsigned_text

LEVELS = 3
SPLITS = 2**LEVELS - 1
EXITS = 2**LEVELS
FEATURE_BITS = 4
MOST_FEATURES = 2**FEATURE_BITS
GREATEST_DEPTH = 15
BLOCK_BYTES = 33  # with its byte of sides for missing values
LEAF_BYTES = 4
LINKED_NODE_BYTES = 6
# Filling the trees up may take this many times the room of linked nodes, or else fit the first-level cache.
MOST_GROWTH = 2
SMALL_BYTES = 32_000
_FILLER = -1


def suits_blocks(forest: Forest) -> bool:
    depth = int(forest.depths.max())
    if forest.features > MOST_FEATURES or forest.categories or depth > GREATEST_DEPTH:
        return False
    if forest.dialect == "lightgbm" and forest.missing_marker is not None:
        return False
    for output in range(len(forest.base)):
        if not forest.depths[forest.tree_outputs == output].any():
            return False  # it has no split
    size = len(forest.roots) * 2**depth * (LEAF_BYTES + BLOCK_BYTES / SPLITS)
    return size <= max(MOST_GROWTH * LINKED_NODE_BYTES * len(forest.left), SMALL_BYTES)


def emit_blocks(code: Code, node: Node, op: Forest, marker: float) -> None:
    code.include("forest_blocks")
    # The kernel counts places in fourths of a block.
    exits = code.constants.table(node, "exits", "uint8_t", [4 * _exit(answers) for answers in range(256)])
    for output, base in enumerate(op.base.tolist()):
        is_chosen = op.tree_outputs == output
        depth = int(op.depths[is_chosen].max())
        splits, leaves = _cut_into_blocks(op, op.roots[is_chosen], depth)
        is_split = (splits != _FILLER) & ~op.is_leaf[splits]
        sides = ((is_split & ~op.missing_goes_left[splits]) << np.arange(SPLITS)).sum(axis=1)
        entries = _block_entries(op, splits, is_split)
        blocks_table = code.constants.table(node, "blocks", "ob_block", entries, per_line=1)
        sides_table = code.constants.table(node, "missing_goes_right", "uint8_t", sides.tolist())
        leaves_table = code.constants.floats(node, "leaves", op.leaf_value[leaves])
        plan = code.constants.plan(
            node,
            "plan",
            "ob_block_plan",
            features=op.features,
            trees=int(is_chosen.sum()),
            layers=ceil(depth / LEVELS),
            root_exits=EXITS >> _filler_levels(depth),
        )
        code.call(
            "ob_block_forest",
            out=code.place(node) + output,
            sum=base,
            in_=code.place(node.inputs[0]),
            marker=marker,
            blocks=blocks_table,
            missing_goes_right=sides_table,
            leaves=leaves_table,
            exits=exits,
            plan=plan,
        )


def _block_entries(forest: Forest, splits: Array, is_split: Array) -> list[str]:
    """The initialiser of each `ob_block`."""
    # No value reaches a threshold of NaN, so a filler sends everything left.
    thresholds = np.where(is_split, forest.threshold[splits], np.nan).tolist()
    features = np.where(is_split, forest.feature[splits], 0)
    feature_words = (features << FEATURE_BITS * np.arange(SPLITS)).sum(axis=1).tolist()
    entries = []
    for row, word in zip(thresholds, feature_words, strict=True):
        literals = ", ".join(map(float_text, row))
        entries.append(f"{{{{{literals}}}, {unsigned_text(word)}}}")
    return entries


def _filler_levels(depth: int) -> int:
    """The levels above the root that fill the first block up."""
    return -depth % LEVELS


def _cut_into_blocks(forest: Forest, roots: Array, depth: int) -> tuple[Array, Array]:
    """The nodes of each block, as [block, split]; and the leaves."""
    layers = []
    nodes = roots
    for top in range(-_filler_levels(depth), depth, LEVELS):
        blocks = np.full((len(nodes), SPLITS), _FILLER)
        for level in range(max(0, -top), LEVELS):
            across = nodes.reshape(len(blocks), -1)
            first = 2**level - 1
            blocks[:, first : first + across.shape[1]] = across
            nodes = np.stack([forest.left[nodes], forest.right[nodes]], axis=1).ravel()
        layers.append(blocks)
    return np.concatenate(layers), nodes


def _exit(answers: int) -> int:
    """The exit of a block in which bit i of `answers` says whether split i goes right."""
    split = 0
    for _ in range(LEVELS):
        split = 2 * split + 1 + (answers >> split & 1)
    return split - SPLITS
