"""Lays a well-filled forest out for the kernel in forest_blocks.h."""

from math import nan

import numpy as np

from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, Forest
from onbeat.targets.c.code import Code, VectorUnit, float_text

MAX_FEATURES = 16
BLOCK_BYTES, LEAF_BYTES, LINKED_NODE_BYTES = 33, 4, 6
# Filling the trees up may take this much more room than linked nodes, or else fit the first-level cache.
MAX_GROWTH, SMALL_BYTES = 2, 32_000


def suits_blocks(forest: Forest, unit: VectorUnit) -> bool:
    depth = int(forest.depths.max())
    if unit.lanes < 8 or forest.features > MAX_FEATURES or forest.categories or depth > 15:
        return False
    if forest.dialect == "lightgbm" and forest.missing_marker is not None:
        return False
    size = len(forest.roots) * 2**depth * (LEAF_BYTES + BLOCK_BYTES / 7)
    each_has_a_split = all(forest.depths[forest.tree_outputs == i].any() for i in range(len(forest.base)))
    return each_has_a_split and size <= max(MAX_GROWTH * LINKED_NODE_BYTES * len(forest.left), SMALL_BYTES)


def emit_blocks(code: Code, node: Node, op: Forest) -> None:
    code.include("forest_blocks.h")
    marker = nan if op.missing_marker is None else float(op.missing_marker)
    exits = code.table(node, "exits", "uint8_t", [4 * _exit(answers) for answers in range(256)])
    for output, base in enumerate(op.base.tolist()):
        trees = op.tree_outputs == output
        depth = int(op.depths[trees].max())
        splits, leaves = _cut_into_blocks(op, op.roots[trees], depth)
        is_split = (splits >= 0) & ~op.is_leaf[splits]
        # No value reaches a threshold of NaN, so a filler sends everything left.
        thresholds = np.where(is_split, op.threshold[splits], np.nan).tolist()
        features = (op.feature[splits] * is_split << 4 * np.arange(7)).sum(axis=1).tolist()
        missing_goes_right = ((is_split & ~op.missing_goes_left[splits]) << np.arange(7)).sum(axis=1)
        blocks = [
            f"{{{{{', '.join(map(float_text, row))}}}, {word:#x}u}}"
            for row, word in zip(thresholds, features, strict=True)
        ]
        tables = (
            code.table(node, "blocks", "ob_block", blocks, per_line=1),
            code.table(node, "missing_goes_right", "uint8_t", missing_goes_right.tolist()),
            code.floats(node, "leaves", op.leaf_value[leaves]),
        )
        sizes = {"trees": int(trees.sum()), "layers": -(-depth // 3), "root_exits": 8 >> -depth % 3}
        plan = code.struct(node, "plan", "ob_block_plan", features=op.features, **sizes)
        row = code.place(node.inputs[0])
        code.call("ob_block_forest", code.place(node) + output, base, row, marker, *tables, exits, plan)


def _cut_into_blocks(forest: Forest, roots: Array, depth: int) -> tuple[Array, Array]:
    """The seven nodes of each block, with -1 for a filler, and the leaves."""
    layers, nodes = [], roots
    for top in range(-(-depth % 3), depth, 3):
        block = np.full((len(nodes), 7), -1)
        for level in range(max(0, -top), 3):
            across = nodes.reshape(len(block), -1)
            block[:, 2**level - 1 :][:, : across.shape[1]] = across
            nodes = np.stack([forest.left[nodes], forest.right[nodes]], axis=1).ravel()
        layers.append(block)
    return np.concatenate(layers), nodes


def _exit(answers: int) -> int:
    split = 0
    for _ in range(3):
        split = 2 * split + 1 + (answers >> split & 1)
    return split - 7
