"""XGBoost's .json and .ubj files."""

import json
import re
from pathlib import Path
from typing import Any

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.files.isolation import isolated
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Model, Settings
from onbeat.compiler.ops import Forest

from . import treelite_forest, ubjson

# Each of these is tested against XGBoost. treelite supplies the link and the base score.
OBJECTIVES = """
    binary:hinge binary:logistic binary:logitraw count:poisson multi:softmax multi:softprob rank:map rank:ndcg
    rank:pairwise reg:absoluteerror reg:gamma reg:linear reg:logistic reg:pseudohubererror reg:quantileerror
    reg:squarederror reg:squaredlogerror reg:tweedie survival:aft survival:cox
""".split()


def import_xgboost(path: Path, content: bytes, options: ImportOptions) -> Model:
    document = ubjson.loads(content) if re.match(rb"\{[iUIlL]", content) else json.loads(content)
    if not isinstance(document, dict) or "learner" not in document:
        raise InputError(
            f"{path} is JSON, but neither an XGBoost model nor a plain model file.",
            "Save the first with save_model(), not dump_model(). The second needs the field `onbeat_model`.",
        )
    learner = document["learner"]
    booster, objective = learner["gradient_booster"], learner["objective"]["name"]
    if booster["name"] not in ("gbtree", "dart"):
        raise UnsupportedError(f"{path} uses the booster {booster['name']!r}.", "Train with gbtree or dart.")
    if objective not in OBJECTIVES:
        raise UnsupportedError(
            f"{path} has the objective {objective!r}, whose link function onbeat does not know.",
            f"Train with one of: {', '.join(OBJECTIVES)}.",
        )
    trees = booster.get("gbtree", booster)["model"]
    attributes = learner.get("attributes", {})
    settings = Settings()
    notes = []

    tree_count = len(trees["trees"])
    if "best_iteration" in attributes and not options.all_trees:
        rounds = int(attributes["best_iteration"]) + 1
        if (kept := _trees_in_rounds(learner, trees, rounds)) < tree_count:
            notes.append(
                f"The file stores best_iteration = {rounds - 1}, so {kept} of {tree_count} trees are used, "
                "as XGBRegressor does. --all-trees uses all of them, as Booster does."
            )
            tree_count, settings["rounds"] = kept, rounds
    missing = _stored_missing_marker(attributes) if options.missing is None else options.missing
    if missing is not None and missing == missing:
        settings["missing"] = missing
        notes.append(f"An input of {missing:g} counts as missing.")
    if any(len(table.get("values", ())) for table in trees.get("cats", {}).get("enc", ())):
        notes.append(
            "Categorical inputs take their codes from training: 0 for the first category, and so on."
        )

    forest, link = _load_with_treelite(document, tree_count, settings.get("missing"), len(content))
    (features,) = options.make_inputs({"features": (1, forest.features)})
    result = treelite_forest.LINKS[link](Node(forest, t.squeeze(features, [0]), name="forest"))
    if objective == "multi:softmax":
        result = t.reduce("argmax", result, [0])
    return Model(
        "xgboost",
        f"XGBoost {'.'.join(map(str, document['version']))}, {objective}",
        Graph((features,), (name_new_nodes(t.expand_dims(result, [0]), "link"),)),
        output_names=("prediction",),
        feature_names=tuple(learner.get("feature_names", ())),
        takes_missing=True,
        notes=tuple(notes),
        settings=settings,
    )


def _load_with_treelite(document: Any, trees: int, missing: float | None, size: int) -> tuple[Forest, str]:
    """treelite gets JSON that has been parsed once, since its own parsers trust their input."""
    import treelite

    def parse() -> tuple[Forest, str]:
        text = json.dumps(document, default=lambda array: array.tolist())
        loaded = treelite.frontend.from_xgboost_json(text, allow_unknown_field=True)
        return treelite_forest.to_forest(loaded, trees, missing), treelite_forest.link_name(loaded)

    return isolated(parse, size)


def _trees_in_rounds(learner: Any, trees: Any, rounds: int) -> int:
    if (starts := trees.get("iteration_indptr")) is not None:
        return int(starts[min(rounds, len(starts) - 1)])
    sizes = learner["learner_model_param"]
    outputs = max(int(sizes.get("num_class", 0)), int(sizes.get("num_target", 1)), 1)
    return rounds * outputs * int(trees["gbtree_model_param"].get("num_parallel_tree", 1))


def _stored_missing_marker(attributes: dict[str, str]) -> float | None:
    """Only XGBoost 1 saved the marker."""
    return json.loads(attributes.get("scikit_learn", "{}")).get("missing")
