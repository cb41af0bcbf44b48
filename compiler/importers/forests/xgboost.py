"""XGBoost's .json and .ubj files."""

import json
import re
from dataclasses import dataclass, replace
from math import isnan
from pathlib import Path
from typing import Any

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.files.isolation import isolated
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.from_file import import_saved_copy, temporary_file
from onbeat.compiler.importers.libraries import Settings
from onbeat.compiler.importers.model import ImportOptions, Model
from onbeat.compiler.ops import Forest

from . import treelite_forest, ubjson

# Each of these is tested against XGBoost. treelite supplies the link function and the base score.
OBJECTIVES = """
    binary:hinge binary:logistic binary:logitraw count:poisson multi:softmax multi:softprob rank:map rank:ndcg
    rank:pairwise reg:absoluteerror reg:gamma reg:linear reg:logistic reg:pseudohubererror reg:quantileerror
    reg:squarederror reg:squaredlogerror reg:tweedie survival:aft survival:cox
""".split()
SUPPORTED = {"objectives": OBJECTIVES}
_UBJSON_START = rb"\{[iUIlL]"  # an object, then the type of its first key's length


@dataclass(frozen=True)
class _EarlyStop:
    """How much of the model counts, where training went on past its best round."""

    rounds: int
    tree_count: int


def import_live_xgboost(source: Any, options: ImportOptions) -> Model:
    """Import a Booster, or an estimator. The latter knows its marker of missing values; its file does not."""
    with temporary_file("model.ubj") as path:
        source.save_model(path)
        marker = getattr(source, "missing", None)
        if options.missing is None and marker is not None and not isnan(marker):
            options = replace(options, missing=float(marker))
        return import_saved_copy(path, options)


def import_xgboost(path: Path, content: bytes, options: ImportOptions) -> Model:
    """Import the file that `save_model` writes."""
    document = _read_document(path, content)
    learner = document["learner"]
    booster = learner["gradient_booster"]
    objective = learner["objective"]["name"]
    trees = booster.get("gbtree", booster)["model"]
    settings = Settings()
    notes = []

    tree_count = len(trees["trees"])
    stop = None if options.given.all_trees else _early_stop(learner, trees)
    if stop:
        notes.append(
            f"The file stores best_iteration = {stop.rounds - 1}, so {stop.tree_count} of {tree_count} trees "
            "are used, as XGBRegressor does. --all-trees uses all of them, as Booster does."
        )
        tree_count = stop.tree_count
        settings["rounds"] = stop.rounds
    missing = _stored_missing_marker(learner) if options.missing is None else options.missing
    if missing is not None and not isnan(missing):
        settings["missing"] = missing
        notes.append(f"An input of {missing:g} counts as missing.")
    if _has_category_names(trees):
        notes.append(
            "Categorical inputs take their codes from training: 0 for the first category, and so on."
        )

    forest, link = _load_with_treelite(document, tree_count, settings.get("missing"), len(content))
    (features,) = options.make_inputs({"features": (1, forest.features)})
    prediction = treelite_forest.LINKS[link](Node(forest, t.squeeze(features, [0]), name="forest"))
    if objective == "multi:softmax":
        prediction = t.reduce("argmax", prediction, [0])
    version = ".".join(map(str, document["version"]))
    return Model(
        library="xgboost",
        description=f"XGBoost {version}, {objective}",
        graph=Graph((features,), (name_new_nodes(t.expand_dims(prediction, [0]), "link"),)),
        output_names=("prediction",),
        feature_names=tuple(learner.get("feature_names", ())),
        takes_missing=True,
        notes=tuple(notes),
        settings=settings,
    )


def _read_document(path: Path, content: bytes) -> dict[str, Any]:
    """The parsed file, if it holds trees with a known objective."""
    document = ubjson.loads(content) if re.match(_UBJSON_START, content) else json.loads(content)
    if not isinstance(document, dict) or "learner" not in document:
        raise InputError(
            f"{path} is JSON, but neither an XGBoost model nor a plain model file.",
            "Save the first with save_model(), not dump_model(). The second needs the field `onbeat_model`.",
        )
    booster = document["learner"]["gradient_booster"]
    objective = document["learner"]["objective"]["name"]
    if booster["name"] not in ("gbtree", "dart"):
        raise UnsupportedError(f"{path} uses the booster {booster['name']!r}.", "Train with gbtree or dart.")
    if objective not in OBJECTIVES:
        raise UnsupportedError(
            f"{path} has the objective {objective!r}, whose link function onbeat does not know.",
            f"Train with one of: {', '.join(OBJECTIVES)}.",
        )
    return document


def _load_with_treelite(
    document: dict[str, Any], tree_count: int, missing: float | None, file_bytes: int
) -> tuple[Forest, str]:
    """The forest and the name of its link function.

    treelite gets JSON that has been parsed once, since its own parsers trust their input.
    """
    import treelite

    def parse() -> tuple[Forest, str]:
        text = json.dumps(document, default=lambda array: array.tolist())
        loaded = treelite.frontend.from_xgboost_json(text, allow_unknown_field=True)
        return treelite_forest.to_forest(loaded, tree_count, missing), treelite_forest.link_name(loaded)

    return isolated(parse, file_bytes)


def _early_stop(learner: dict[str, Any], trees: dict[str, Any]) -> _EarlyStop | None:
    attributes = learner.get("attributes", {})
    if "best_iteration" not in attributes:
        return None
    rounds = int(attributes["best_iteration"]) + 1
    tree_count = _trees_in_rounds(learner, trees, rounds)
    return _EarlyStop(rounds, tree_count) if tree_count < len(trees["trees"]) else None


def _trees_in_rounds(learner: dict[str, Any], trees: dict[str, Any], rounds: int) -> int:
    round_starts = trees.get("iteration_indptr")
    if round_starts is not None:
        return int(round_starts[min(rounds, len(round_starts) - 1)])
    sizes = learner["learner_model_param"]
    outputs = max(int(sizes.get("num_class", 0)), int(sizes.get("num_target", 1)), 1)
    return rounds * outputs * int(trees["gbtree_model_param"].get("num_parallel_tree", 1))


def _stored_missing_marker(learner: dict[str, Any]) -> float | None:
    """Only XGBoost 1 saved the marker."""
    estimator = learner.get("attributes", {}).get("scikit_learn", "{}")
    return json.loads(estimator).get("missing")


def _has_category_names(trees: dict[str, Any]) -> bool:
    encodings = trees.get("cats", {}).get("enc", ())
    return any(len(encoding.get("values", ())) > 0 for encoding in encodings)
