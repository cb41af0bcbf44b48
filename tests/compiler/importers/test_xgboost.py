"""XGBoost's models against XGBoost, on and beside the thresholds."""

import json

import numpy as np
import pytest
import xgboost

import onbeat
from onbeat.compiler.importers.forests.xgboost import OBJECTIVES
from tests.support import EMULATED, EXAMPLES, TARGETS, assert_close, command, noise, outputs_of, refusal, slow

X = noise(600, 5)
Y = X[:, 0] * X[:, 1] + np.sin(3 * X[:, 2]) + 5


def train(x=X, y=Y, rounds=6, matrix=None, **parameters):
    data = xgboost.DMatrix(x, y, **(matrix or {}))
    return xgboost.train({"max_depth": 4, "nthread": 1} | parameters, data, rounds)


def with_gaps(x, marker=np.nan):
    return np.where(noise(*x.shape, seed=9) > 1, marker, x).astype(np.float32)


def rows_at_each_split(booster):
    """For each split, rows that reach it and lie on its threshold and on both float32 neighbours."""
    rows = []
    for tree in json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]:
        pending = [(0, np.zeros(booster.num_features(), np.float32))]
        while pending:
            node, row = pending.pop()
            if tree["left_children"][node] < 0:
                continue
            feature = tree["split_indices"][node]
            on = np.float32(tree["split_conditions"][node])
            below, at, above = probes = np.tile(row, (3, 1))
            below[feature], above[feature] = np.nextafter(on, np.float32([-np.inf, np.inf]))
            at[feature] = on
            rows += list(probes)
            pending += [(tree["left_children"][node], below), (tree["right_children"][node], at)]
    return np.array(rows)


@pytest.mark.parametrize("target", [*TARGETS, *EMULATED])
def test_example_takes_the_same_leaves_on_and_beside_every_threshold(build, target):
    path = EXAMPLES["ankle_xgboost"].with_suffix(".ubj")
    booster = xgboost.Booster(model_file=path)
    rows = rows_at_each_split(booster)
    rows = np.concatenate([rows, with_gaps(rows[::10])])
    assert len(rows) > 30_000
    assert (outputs_of(build(path, target), rows)[:, 0] == booster.predict(xgboost.DMatrix(rows))).all()


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("features", "depth", "rounds"),
    [(1, 1, 1), (3, 2, 7), (8, 3, 11), (9, 4, 5), (16, 7, 4), (40, 5, 23), (5, 20, 3)],
)
def test_any_size_of_forest_gives_the_same_bits(build, target, features, depth, rounds):
    x = with_gaps(noise(2000, features))
    booster = train(x, np.nansum(np.sin(3 * x), axis=1), rounds, max_depth=depth, tree_method="exact")
    rows = np.concatenate(
        [rows_at_each_split(booster), x[:200], noise(200, features), np.zeros_like(x[:1]) * -1]
    )
    assert (outputs_of(build(booster, target), rows)[:, 0] == booster.predict(xgboost.DMatrix(rows))).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_each_objective_has_its_link_and_base_score(build, objective):
    kind = objective.partition(":")[0]
    labels = np.abs(Y)
    extra = {}
    if kind in ("binary", "rank"):
        labels = Y > 5.5
    elif kind == "multi":
        labels = np.digitize(Y, [4.5, 5.5])
        extra = {"num_class": 3}
    matrix = {"qid": np.arange(len(X)) // 20} if kind == "rank" else {}
    if objective == "reg:logistic":
        labels = labels / labels.max()
    elif objective == "reg:quantileerror":
        extra = {"quantile_alpha": [0.1, 0.9]}
    elif objective == "survival:aft":
        matrix = {"label_lower_bound": labels, "label_upper_bound": labels + 1}
    booster = train(X, labels, matrix=matrix, objective=objective, **extra)
    assert_close(outputs_of(build(booster), X), booster.predict(xgboost.DMatrix(X)), 1e-5)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"multi_strategy": "multi_output_tree"},
        {"booster": "dart", "rate_drop": 0.5},
        {"num_parallel_tree": 3, "subsample": 0.5},
        {"grow_policy": "lossguide", "max_leaves": 9, "max_depth": 0},
        {"tree_method": "exact", "gamma": 8},
        {"gamma": 1e9},
    ],
    ids=str,
)
@pytest.mark.parametrize("suffix", [slow("json"), "ubj"])
def test_two_targets_keep_their_own_trees_and_base_scores(build, tmp_path, parameters, suffix):
    booster = train(X, np.stack([Y, X[:, 3] - 40], axis=1), **parameters)
    path = tmp_path / f"model.{suffix}"
    booster.save_model(path)
    actual = outputs_of(build(path), X)
    expected = booster.predict(xgboost.DMatrix(X))
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.parametrize("one_hot", [1, 100])
def test_categories_follow_xgboost_also_when_unseen_or_missing(build, one_hot):
    x = X.copy()
    x[:, 0] = np.arange(len(x)) % 70
    kinds = {"feature_types": ["c", "q", "q", "q", "q"], "enable_categorical": True}
    booster = train(with_gaps(x), np.sin(x[:, 0]) + x[:, 1], matrix=kinds, max_cat_to_onehot=one_hot)
    x[:9, 0] = np.nan, -1, -0.5, 3.7, 70, 95, 1e3, 2**24, 1e30
    assert (outputs_of(build(booster), x)[:, 0] == booster.predict(xgboost.DMatrix(x, **kinds))).all()


@pytest.mark.parametrize("target", TARGETS)
def test_a_marker_counts_as_missing(build, tmp_path, target):
    x = with_gaps(X, 0)
    model = xgboost.XGBRegressor(n_estimators=5, missing=0, n_jobs=1).fit(x, Y)
    model.save_model(tmp_path / "model.json")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('[model]\npath = "model.json"\nmissing = 0')
    for source in (model, recipe):
        bundle = build(source, target)
        assert (outputs_of(bundle, x)[:, 0] == model.predict(x)).all()
        assert onbeat.verify(bundle).passed


def test_best_iteration_is_kept_and_reported_unless_all_trees_are_asked_for(build, tmp_path):
    model = xgboost.XGBRegressor(n_estimators=200, learning_rate=0.9, early_stopping_rounds=5, n_jobs=1)
    model.fit(X[:300], Y[:300], eval_set=[(X[300:], Y[300:])], verbose=False)
    path = tmp_path / "model.json"
    model.save_model(path)
    everything = model.get_booster().predict(xgboost.DMatrix(X))
    assert (everything != model.predict(X)).any()

    bundle = build(path)
    assert (outputs_of(bundle, X)[:, 0] == model.predict(X)).all()
    assert onbeat.verify(bundle).passed
    assert "--all-trees" in command("inspect", path, "--no-boards")
    assert (outputs_of(build(path, all_trees=True), X)[:, 0] == everything).all()


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_scaler_flips_no_split(build, tmp_path, precision):
    from sklearn.preprocessing import StandardScaler

    raw = np.round(X * 7.3 + 51.7, 1)
    scaler = StandardScaler().fit(raw)
    mean = scaler.mean_.astype(precision)
    std = scaler.scale_.astype(precision)
    path = tmp_path / "model.json"
    train((raw - mean) / std, rounds=20).save_model(path)
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f"""
        inputs = ["a", "b", "c", "d", "e"]
        model.path = "model.json"
        scale.float32 = {str(precision is np.float32).lower()}
        scale.inputs = {{ mean = {scaler.mean_.tolist()}, std = {scaler.scale_.tolist()} }}
    """)
    rows = np.concatenate([raw, np.nextafter(raw, np.float32(0)), np.nextafter(raw, np.float32(999))])
    expected = xgboost.Booster(model_file=path).predict(xgboost.DMatrix((rows - mean) / std))
    assert (outputs_of(build(recipe), rows)[:, 0] == expected).all()


def test_a_recipe_cannot_reorder_named_features(tmp_path):
    train(matrix={"feature_names": list("abcde")}).save_model(tmp_path / "model.json")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('inputs = ["b", "a", "c", "d", "e"]\nmodel.path = "model.json"')
    assert "model's order: a, b, c" in refusal("inspect", recipe)


def test_an_unknown_objective_is_refused(tmp_path):
    text = train().save_raw("json").replace(b"reg:squarederror", b"reg:unheard")
    path = tmp_path / "model.json"
    path.write_bytes(text)
    assert "reg:unheard" in refusal("inspect", path)


@pytest.mark.parametrize(
    ("field", "value"), [("left_children", 0), ("right_children", 999), ("split_indices", 99)]
)
def test_a_damaged_tree_is_refused(tmp_path, field, value):
    document = json.loads(train().save_raw("json"))
    document["learner"]["gradient_booster"]["model"]["trees"][0][field][1] = value
    path = tmp_path / "model.json"
    path.write_text(json.dumps(document))
    assert "cannot be read" in refusal("inspect", path)
