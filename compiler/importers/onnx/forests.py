"""ONNX-ML's three forms of tree ensemble."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.forests.trees import Tree, float32_threshold, join_trees

from .call import Call, operator
from .ml import for_each_row, labelled, transformed

MODES = ["BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ", "BRANCH_MEMBER"]
TRANSFORMS = ["NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"]
MAX_NODES = 2**22


@dataclass(frozen=True)
class _Split:
    mode: str
    feature: int
    values: tuple[float, ...]
    if_true: Any
    if_false: Any
    missing_is_true: bool


Nodes = dict[Any, _Split | dict[int, float]]  # a leaf holds its weight for each output


def _tree(nodes: Nodes, root: Any) -> Tree:
    """Nodes that two splits share are copied. A chain of equality tests becomes one set."""
    order, rows, sets = [root], [], {}
    for place, key in enumerate(order):
        if len(order) > MAX_NODES:
            raise ValueError("a tree has a cycle")
        if not isinstance(split := nodes[key], _Split):
            rows.append((0, 0.0, -1, -1, False))
            continue
        threshold, members, otherwise = 0.0, set(split.values), split.if_false
        missing_is_true = split.missing_is_true or split.mode == "BRANCH_NEQ"
        true_is_left = split.mode in ("BRANCH_LEQ", "BRANCH_LT", "BRANCH_NEQ")
        if split.mode in MODES[:4]:
            threshold = float(float32_threshold(split.values[0], split.mode in ("BRANCH_LEQ", "BRANCH_GT")))
        else:
            while isinstance(chained := nodes[otherwise], _Split) and len(members) < len(nodes):
                if (chained.mode, chained.feature, chained.if_true) != (
                    "BRANCH_EQ",
                    split.feature,
                    split.if_true,
                ):
                    break
                if split.mode != "BRANCH_EQ" or chained.values[0] in members:
                    break
                members, otherwise = members | set(chained.values), chained.if_false
                missing_is_true |= chained.missing_is_true
            if any(value % 1 or not 0 <= value < 2**24 for value in members):
                raise UnsupportedError("a test for equality with a value that is not a category")
            sets[place] = frozenset(map(int, members))
        rows.append((split.feature, threshold, len(order), len(order) + 1, missing_is_true == true_is_left))
        order += (split.if_true, otherwise) if true_is_left else (otherwise, split.if_true)
    leaves = [node if isinstance(node := nodes[key], dict) else {} for key in order]
    values = {
        output: np.array([leaf.get(output, 0) for leaf in leaves]) for output in sorted(set().union(*leaves))
    }
    feature, thresholds, left, right, sides = map(np.array, zip(*rows, strict=True))
    return Tree(feature, thresholds, left, right, sides, values, sets)


def _sums(call: Call, nodes: Nodes, roots: list[Any], outputs: int, aggregate: str) -> Node:
    if aggregate not in ("SUM", "AVERAGE"):
        raise UnsupportedError(f"the aggregate {aggregate}")
    forest = join_trees(
        (_tree(nodes, root) for root in roots), call.x.shape[-1], np.zeros(outputs), dialect="onnx"
    )
    total = for_each_row(call.x, lambda row: Node(forest, row))
    return t.divide(total, len(roots)) if aggregate == "AVERAGE" else total


def _listed_nodes(call: Call, prefix: str) -> tuple[Nodes, list[Any]]:
    leaves: dict[Any, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    columns = [call.get(f"{prefix}_{name}") for name in ("treeids", "nodeids", "ids")]
    for tree, node, output, weight in zip(*columns, call.numbers(f"{prefix}_weights").tolist(), strict=True):
        leaves[tree, node][output] += weight
    names = "treeids nodeids modes featureids truenodeids falsenodeids".split()
    columns, values = [call.get(f"nodes_{name}") for name in names], call.numbers("nodes_values").tolist()
    sides = call.get("nodes_missing_value_tracks_true") or [0] * len(values)
    nodes: Nodes = {}
    roots: dict[int, Any] = {}
    for tree, node, mode, feature, yes, no, value, side in zip(*columns, values, sides, strict=True):
        split = _Split(mode.decode(), feature, (value,), (tree, yes), (tree, no), bool(side))
        nodes[roots.setdefault(tree, (tree, node))[0], node] = (
            leaves[tree, node] if mode == b"LEAF" else split
        )
    return nodes, list(roots.values())


@operator("ai.onnx.ml.TreeEnsembleRegressor")
def regressor(call: Call) -> Node:
    total = _sums(
        call, *_listed_nodes(call, "target"), call.get("n_targets"), call.get("aggregate_function", "SUM")
    )
    return transformed(t.add(total, call.numbers("base_values", [0])), call.get("post_transform"))


@operator("ai.onnx.ml.TreeEnsembleClassifier")
def classifier(call: Call) -> list[Node]:
    classes = len(call.get("classlabels_int64s") or call.get("classlabels_strings"))
    total, base = _sums(call, *_listed_nodes(call, "class"), classes, "SUM"), call.numbers("base_values", [0])
    transform = call.get("post_transform", "NONE")
    if classes != 2 or len(set(call.get("class_ids"))) > 1:
        return labelled(call, total := t.add(total, base), transformed(total, transform))
    # One score stands for two classes. It is a probability if no weight is negative, else a margin.
    is_share = call.numbers("class_weights").min() >= 0
    if len(base) > 1 or transform not in ("NONE", "LOGISTIC") or (is_share and transform != "NONE"):
        raise UnsupportedError("this form of binary classifier")
    score = t.add(t.reduce("add", total, [-1]), base)
    both = t.concat([t.subtract(float(is_share), score), score], -1)
    return labelled(call, both, transformed(both, transform))


@operator("ai.onnx.ml.TreeEnsemble")
def ensemble(call: Call) -> Node:
    weights = zip(call.get("leaf_targetids"), call.numbers("leaf_weights").tolist(), strict=True)
    nodes: Nodes = {(1, i): {output: weight} for i, (output, weight) in enumerate(weights)}
    members, sides = call.numbers("membership_values", []), call.get("nodes_missing_value_tracks_true")
    sets = (part[~np.isnan(part)].tolist() for part in np.split(members, np.flatnonzero(np.isnan(members))))
    for i, (mode, value) in enumerate(
        zip(call.numbers("nodes_modes"), call.numbers("nodes_splits").tolist(), strict=True)
    ):
        yes, no = (
            (call.get(f"nodes_{side}leafs")[i], call.get(f"nodes_{side}nodeids")[i])
            for side in ("true", "false")
        )
        values = tuple(next(sets)) if MODES[int(mode)] == "BRANCH_MEMBER" else (value,)
        nodes[0, i] = _Split(
            MODES[int(mode)], call.get("nodes_featureids")[i], values, yes, no, bool(sides and sides[i])
        )
    aggregate = ("AVERAGE", "SUM", "MIN", "MAX")[call.get("aggregate_function", 1)]
    total = _sums(
        call, nodes, [(0, root) for root in call.get("tree_roots")], call.get("n_targets"), aggregate
    )
    return transformed(total, TRANSFORMS[call.get("post_transform", 0)])
