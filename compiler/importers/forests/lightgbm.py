"""LightGBM's text files. They are read here, as treelite loses `zero_as_missing` and the band around zero."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Model
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.forest import LIGHTGBM_ZERO

from .trees import Tree, float32_threshold, join_trees

# The bits of a split's decision_type, and the kinds of missing value in the two above them.
CATEGORICAL, DEFAULT_LEFT = 1, 2
NONE, ZERO = 0, 1

_PLAIN = "custom fair huber lambdarank mape quantile rank_xendcg regression regression_l1"
LINKS: dict[str, Callable[[Node], Node]] = {
    **dict.fromkeys(_PLAIN.split(), layers.FUNCTIONS["identity"]),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), layers.FUNCTIONS["exp"]),
    **dict.fromkeys(("binary", "multiclassova", "cross_entropy", "xentropy"), layers.FUNCTIONS["sigmoid"]),
    **dict.fromkeys(("cross_entropy_lambda", "xentlambda"), layers.FUNCTIONS["softplus"]),
    "multiclass": layers.softmax,
}


def import_lightgbm(path: Path, content: bytes, options: ImportOptions) -> Model:
    text = content.decode().replace("\r\n", "\n")
    head, *blocks = text.partition("\nend of trees")[0].split("\nTree=")
    header, trees = _fields(head), list(map(_fields, blocks))
    if "\nend of trees" not in text and "\nfeature importances" not in text:
        raise ValueError("its list of trees has no end")
    objective, *details = header.get("objective", "custom").split()
    if objective not in LINKS:
        raise UnsupportedError(
            f"{path} has the objective {objective!r}, whose link function onbeat does not know.",
            f"Train with one of: {', '.join(LINKS)}.",
        )
    if any(tree.get("is_linear", "0") != "0" for tree in trees):
        raise UnsupportedError(f"{path} has linear models in its leaves.", "Train without linear_tree.")

    outputs = int(header.get("num_tree_per_iteration", header["num_class"]))
    kinds = np.concatenate([_numbers(tree, "decision_type", int) for tree in trees])
    forest = join_trees(
        (_tree(tree, index % outputs) for index, tree in enumerate(trees)),
        int(header["max_feature_idx"]) + 1,
        np.zeros(outputs),
        missing_marker=0.0 if (kinds[kinds & CATEGORICAL == 0] >> 2 == ZERO).any() else None,
        dialect="lightgbm",
    )
    (features,) = options.make_inputs({"features": (1, forest.features)})
    margin = Node(forest, t.squeeze(features, [0]), name="forest")
    if "average_output" in header:
        margin = t.divide(margin, len(trees) // outputs)
    if "sqrt" in details:
        margin = t.multiply(margin, t.unary("abs", margin))
    slope = next((float(detail[8:]) for detail in details if detail.startswith("sigmoid:")), 1.0)
    result = name_new_nodes(t.expand_dims(LINKS[objective](t.multiply(margin, slope)), [0]), "link")
    names = header.get("feature_names", "").split()
    return Model(
        "lightgbm",
        f"LightGBM, {objective}",
        Graph((features,), (result,)),
        output_names=("prediction",),
        feature_names=tuple(names) if names != [f"Column_{i}" for i in range(len(names))] else (),
        takes_missing=True,
        settings={"all_trees": options.all_trees},
        notes=("Categorical inputs take their pandas codes from training.",)
        * ("pandas_categorical:[[" in text),
    )


def _fields(block: str) -> dict[str, str]:
    return {key: value for key, _, value in (line.partition("=") for line in block.splitlines())}


def _numbers(tree: dict[str, str], key: str, kind: type = float) -> Array:
    return np.array(list(map(kind, tree.get(key, "").split())), kind)


def _tree(tree: dict[str, str], output: int) -> Tree:
    """The splits come first, then the leaves."""
    leaves, kinds, exact = (
        _numbers(tree, "leaf_value"),
        _numbers(tree, "decision_type", int),
        _numbers(tree, "threshold"),
    )
    if not len(leaves) == int(tree["num_leaves"]) == len(exact) + 1:
        raise ValueError("a tree is incomplete")
    # LightGBM takes all within 1e-35 of zero as zero, before it compares.
    threshold = float32_threshold(exact, inclusive=True)
    near_zero = np.abs(exact) <= LIGHTGBM_ZERO
    threshold[near_zero] = np.where(
        exact[near_zero] < 0, -LIGHTGBM_ZERO, float32_threshold(LIGHTGBM_ZERO, True)
    )
    missing_goes_left = np.where(kinds >> 2 == NONE, exact >= 0, kinds & DEFAULT_LEFT > 0)
    left, right = (_numbers(tree, f"{side}_child", int) for side in ("left", "right"))
    left, right = (np.where(child < 0, len(exact) + ~child, child) for child in (left, right))

    sets, edges, words = {}, _numbers(tree, "cat_boundaries", int), _numbers(tree, "cat_threshold", int)
    for node in np.flatnonzero(kinds & CATEGORICAL):
        bits = words[edges[int(exact[node])] : edges[int(exact[node]) + 1], None] >> np.arange(32) & 1
        sets[int(node)] = frozenset(np.flatnonzero(bits).tolist())
        left[node], right[node], missing_goes_left[node] = right[node], left[node], True

    splits = _numbers(tree, "split_feature", int), threshold, left, right, missing_goes_left
    feature, threshold, left, right, sides = (
        np.append(values, np.full(len(leaves), -1)) for values in splits
    )
    return Tree(
        feature, threshold, left, right, sides, {output: np.append(np.zeros(len(exact)), leaves)}, sets
    )
