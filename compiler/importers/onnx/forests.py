"""ONNX-ML's three forms of tree ensemble."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.forests.trees import NO_CHILD, Tree, float32_threshold, join_trees

from .call import ML, Call, Converter
from .ml import for_each_row, labelled, transformed

# The older forms name these choices, and TreeEnsemble numbers them in this order.
_MODES = ("BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ", "BRANCH_MEMBER")
_TRANSFORMS = ("NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT")
_AGGREGATES = ("AVERAGE", "SUM", "MIN", "MAX")

_THRESHOLD_MODES = ("BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT")
_MAX_NODES = 2**22
_MAX_CATEGORY = 2**24  # float32 holds each whole number below this

# Names a node: by its tree and its number or, in a TreeEnsemble, by whether it is a leaf and its number.
_Key = tuple[int, int]
_IS_SPLIT = 0
_IS_LEAF = 1


@dataclass(frozen=True, kw_only=True)
class _Split:
    """A test of one feature, as ONNX states it."""

    mode: str
    feature: int
    values: tuple[float, ...]  # the threshold, or the members of a set
    if_true: _Key
    if_false: _Key
    missing_is_true: bool


_Leaf = dict[int, float]  # its weight for each output
_Nodes = dict[_Key, _Split | _Leaf]


class _Row(NamedTuple):
    """One node, as `Tree` holds it. The defaults are those of a leaf."""

    feature: int = 0
    threshold: float = 0.0
    left: int = NO_CHILD
    right: int = NO_CHILD
    missing_goes_left: bool = False


def _tree(nodes: _Nodes, root: _Key) -> Tree:
    """The tree from this root, breadth first. Nodes that two splits share are copied."""
    order = [root]  # grows as it is walked
    rows = []
    categories = {}
    for place, key in enumerate(order):
        if len(order) > _MAX_NODES:
            raise ValueError("a tree has a cycle")
        split = nodes[key]
        if not isinstance(split, _Split):
            rows.append(_Row())
            continue
        threshold = 0.0
        if split.mode in _THRESHOLD_MODES:
            equal_goes_left = split.mode in ("BRANCH_LEQ", "BRANCH_GT")
            threshold = float(float32_threshold(split.values[0], inclusive=equal_goes_left))
        else:
            split = _with_chained_tests(split, nodes)
            categories[place] = _as_categories(split.values)
        true_goes_left = split.mode in ("BRANCH_LEQ", "BRANCH_LT", "BRANCH_NEQ")
        missing_is_true = split.missing_is_true or split.mode == "BRANCH_NEQ"
        rows.append(
            _Row(split.feature, threshold, len(order), len(order) + 1, missing_is_true == true_goes_left)
        )
        order += [split.if_true, split.if_false] if true_goes_left else [split.if_false, split.if_true]
    return Tree(
        feature=np.array([row.feature for row in rows]),
        threshold=np.array([row.threshold for row in rows]),
        left=np.array([row.left for row in rows]),
        right=np.array([row.right for row in rows]),
        missing_goes_left=np.array([row.missing_goes_left for row in rows]),
        values=_leaf_values([nodes[key] for key in order]),
        categories=categories,
    )


def _with_chained_tests(split: _Split, nodes: _Nodes) -> _Split:
    """Exporters write a set as a chain of tests for equality that all lead to one node. This joins them."""
    members = set(split.values)
    if_false = split.if_false
    missing_is_true = split.missing_is_true
    while True:
        following = nodes[if_false]
        if not isinstance(following, _Split) or len(members) >= len(nodes):
            break
        continues_chain = (
            split.mode == following.mode == "BRANCH_EQ"
            and following.feature == split.feature
            and following.if_true == split.if_true
            and following.values[0] not in members
        )
        if not continues_chain:
            break
        members.update(following.values)
        if_false = following.if_false
        missing_is_true = missing_is_true or following.missing_is_true
    return replace(split, values=tuple(members), if_false=if_false, missing_is_true=missing_is_true)


def _as_categories(values: tuple[float, ...]) -> frozenset[int]:
    if not all(value % 1 == 0 and 0 <= value < _MAX_CATEGORY for value in values):
        raise UnsupportedError("a test for equality with a value that is not a category")
    return frozenset(int(value) for value in values)


def _leaf_values(nodes: list[_Split | _Leaf]) -> dict[int, np.ndarray]:
    """For each output that a leaf names, its weight at each node."""
    leaves = [{} if isinstance(node, _Split) else node for node in nodes]
    outputs = sorted(set().union(*leaves))
    return {output: np.array([leaf.get(output, 0) for leaf in leaves]) for output in outputs}


def _aggregated(call: Call, nodes: _Nodes, roots: list[_Key], outputs: int, aggregate: str) -> Node:
    """The sum or the mean of the trees, for each row of the input."""
    if aggregate not in ("SUM", "AVERAGE"):
        raise UnsupportedError(f"the aggregate {aggregate}")
    trees = (_tree(nodes, root) for root in roots)
    forest = join_trees(trees, call.x.shape[-1], np.zeros(outputs), dialect="onnx")
    total = for_each_row(call.x, lambda row: Node(forest, row))
    return t.divide(total, len(roots)) if aggregate == "AVERAGE" else total


def _listed_leaves(call: Call, prefix: str) -> dict[_Key, _Leaf]:
    leaves: dict[_Key, _Leaf] = defaultdict(lambda: defaultdict(float))
    for tree, node, output, weight in zip(
        call.get(f"{prefix}_treeids"),
        call.get(f"{prefix}_nodeids"),
        call.get(f"{prefix}_ids"),
        call.numbers(f"{prefix}_weights").tolist(),
        strict=True,
    ):
        leaves[tree, node][output] += weight
    return leaves


def _listed_nodes(call: Call, leaf_prefix: str) -> tuple[_Nodes, list[_Key]]:
    """The nodes and the roots of the two older forms. A tree's root is the first of its nodes."""
    leaves = _listed_leaves(call, leaf_prefix)
    values = call.numbers("nodes_values").tolist()
    nodes: _Nodes = {}
    roots: dict[int, _Key] = {}
    for tree, node, mode, feature, if_true, if_false, value, missing_is_true in zip(
        call.get("nodes_treeids"),
        call.get("nodes_nodeids"),
        call.get("nodes_modes"),
        call.get("nodes_featureids"),
        call.get("nodes_truenodeids"),
        call.get("nodes_falsenodeids"),
        values,
        call.get("nodes_missing_value_tracks_true") or [0] * len(values),
        strict=True,
    ):
        roots.setdefault(tree, (tree, node))
        if mode == b"LEAF":
            nodes[tree, node] = leaves[tree, node]
        else:
            nodes[tree, node] = _Split(
                mode=mode.decode(),
                feature=feature,
                values=(value,),
                if_true=(tree, if_true),
                if_false=(tree, if_false),
                missing_is_true=bool(missing_is_true),
            )
    return nodes, list(roots.values())


def _regressor(call: Call) -> Node:
    nodes, roots = _listed_nodes(call, "target")
    total = _aggregated(call, nodes, roots, call.get("n_targets"), call.get("aggregate_function", "SUM"))
    return transformed(t.add(total, call.numbers("base_values", [0])), call.get("post_transform"))


def _classifier(call: Call) -> list[Node]:
    classes = len(call.get("classlabels_int64s") or call.get("classlabels_strings"))
    nodes, roots = _listed_nodes(call, "class")
    total = _aggregated(call, nodes, roots, classes, "SUM")
    base = call.numbers("base_values", [0])
    transform = call.get("post_transform", "NONE")
    if classes != 2 or len(set(call.get("class_ids"))) > 1:
        scores = t.add(total, base)
        return labelled(call, scores, transformed(scores, transform))

    # One score stands for two classes. It is a probability if no weight is negative, else a margin.
    is_probability = call.numbers("class_weights").min() >= 0
    allowed_transforms = ("NONE",) if is_probability else ("NONE", "LOGISTIC")
    if len(base) > 1 or transform not in allowed_transforms:
        raise UnsupportedError("this form of binary classifier")
    second = t.add(t.reduce("add", total, [-1]), base)
    first = t.subtract(1.0 if is_probability else 0.0, second)
    scores = t.concat([first, second], -1)
    return labelled(call, scores, transformed(scores, transform))


def _membership_sets(call: Call) -> Iterator[tuple[float, ...]]:
    """The sets of the BRANCH_MEMBER splits, in their order. A NaN ends each."""
    members = call.numbers("membership_values", [])
    for part in np.split(members, np.flatnonzero(np.isnan(members))):
        yield tuple(part[~np.isnan(part)].tolist())


def _ensemble_nodes(call: Call) -> _Nodes:
    nodes: _Nodes = {}
    leaves = zip(call.get("leaf_targetids"), call.numbers("leaf_weights").tolist(), strict=True)
    for i, (output, weight) in enumerate(leaves):
        nodes[_IS_LEAF, i] = {output: weight}
    sets = _membership_sets(call)
    missing_is_true = call.get("nodes_missing_value_tracks_true")
    splits = zip(call.numbers("nodes_modes"), call.numbers("nodes_splits").tolist(), strict=True)
    for i, (mode_number, threshold) in enumerate(splits):
        mode = _MODES[int(mode_number)]
        nodes[_IS_SPLIT, i] = _Split(
            mode=mode,
            feature=call.get("nodes_featureids")[i],
            values=next(sets) if mode == "BRANCH_MEMBER" else (threshold,),
            if_true=(call.get("nodes_trueleafs")[i], call.get("nodes_truenodeids")[i]),
            if_false=(call.get("nodes_falseleafs")[i], call.get("nodes_falsenodeids")[i]),
            missing_is_true=bool(missing_is_true and missing_is_true[i]),
        )
    return nodes


def _ensemble(call: Call) -> Node:
    nodes = _ensemble_nodes(call)
    aggregate = _AGGREGATES[call.get("aggregate_function", _AGGREGATES.index("SUM"))]
    roots = [(_IS_SPLIT, root) for root in call.get("tree_roots")]
    total = _aggregated(call, nodes, roots, call.get("n_targets"), aggregate)
    return transformed(total, _TRANSFORMS[call.get("post_transform", 0)])


OPERATORS: dict[str, Converter] = {
    ML + "TreeEnsemble": _ensemble,
    ML + "TreeEnsembleClassifier": _classifier,
    ML + "TreeEnsembleRegressor": _regressor,
}
