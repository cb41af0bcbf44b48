"""The adapters of XGBoost, LightGBM, scikit-learn and GPflow."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .common import Job, Opened, feature_rows, mixture
from .missing import sklearn_takes_missing


def open_xgboost(model: Any, job: Job) -> Opened:
    """Predict with the Booster, up to its best round unless all trees were asked for."""
    import xgboost

    if isinstance(model, str):
        with open(model, "rb") as file:
            booster = xgboost.Booster(model_file=bytearray(file.read()))
    elif hasattr(model, "get_booster"):
        booster = model.get_booster()
    else:
        booster = model
    best_round = booster.attr("best_iteration")
    rounds = 0 if job["all_trees"] or best_round is None else int(best_round) + 1  # 0 stands for all
    marker = getattr(model, "missing", None)
    if job["states_missing"] or marker is None:
        marker = job.get("missing", np.nan)

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        rows = xgboost.DMatrix(
            feature_rows(inputs),
            missing=marker,
            feature_names=booster.feature_names,
            feature_types=booster.feature_types,
            enable_categorical=True,
        )
        return [booster.predict(rows, iteration_range=(0, rounds))]

    names = booster.feature_names or ()
    return Opened(f"XGBoost {xgboost.__version__}", predict, takes_missing=True, feature_names=names)


def open_lightgbm(model: Any, job: Job) -> Opened:
    """Predict with the Booster, up to its best round unless all trees were asked for."""
    import lightgbm

    if isinstance(model, str):
        booster = lightgbm.Booster(model_file=model)
    else:
        booster = getattr(model, "booster_", model)
    rounds = -1 if job["all_trees"] else None

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        return [booster.predict(feature_rows(inputs), num_iteration=rounds)]

    names = booster.feature_name()
    return Opened(f"LightGBM {lightgbm.__version__}", predict, takes_missing=True, feature_names=names)


def open_sklearn(model: Any, job: Job) -> Opened:
    """Predict with a live estimator. A classifier gives its probabilities."""
    import sklearn

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        rows = feature_rows(inputs).astype(np.float32 if job["float32"] else np.float64)
        if hasattr(model, "feature_names_in_") and find_spec("pandas"):
            rows = importlib.import_module("pandas").DataFrame(rows, columns=model.feature_names_in_)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if job.get("std"):
                return _mean_and_std(model, rows)
            return [getattr(model, "predict_proba", model.predict)(rows)]

    ((_, feature_count),) = job["source_shapes"].values()
    takes_missing = sklearn_takes_missing(predict, feature_count)
    names = list(getattr(model, "feature_names_in_", ()))
    return Opened(f"scikit-learn {sklearn.__version__}", predict, takes_missing, feature_names=names)


def _mean_and_std(model: Any, rows: Any) -> list[Any]:
    """Most of scikit-learn's wrappers do not pass return_std on, so they are opened here."""
    if hasattr(model, "steps"):
        if len(model) > 1:
            rows = model[:-1].transform(rows)
        return _mean_and_std(model[-1], rows)
    if hasattr(model, "best_estimator_"):
        return _mean_and_std(model.best_estimator_, rows)
    if hasattr(model, "regressor_"):
        scaled_mean, scaled_std = _mean_and_std(model.regressor_, rows)
        scaled_mean = np.reshape(scaled_mean, (len(rows), -1))
        scaled_std = np.reshape(scaled_std, (len(rows), -1))
        mean = model.transformer_.inverse_transform(scaled_mean)
        return [mean, model.transformer_.inverse_transform(scaled_mean + scaled_std) - mean]
    if hasattr(model, "estimators_"):
        all_columns = [slice(None)] * len(model.estimators_)
        members = []
        for member, columns in zip(model.estimators_, getattr(model, "estimators_features_", all_columns)):
            members.append(_mean_and_std(member, np.asarray(rows)[:, columns]))
        return mixture(members, getattr(model, "_weights_not_none", None))
    return list(model.predict(rows, return_std=True))


def open_gpflow(model: Any, job: Job) -> Opened:
    """Predict with a live model's `predict_f`."""
    import gpflow

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        mean, variance = model.predict_f(feature_rows(inputs).astype(gpflow.default_float()))
        if job.get("std"):
            return [mean.numpy(), np.sqrt(np.maximum(variance.numpy(), 0))]
        return [mean.numpy()]

    return Opened(f"GPflow {gpflow.__version__}", predict, takes_missing=False)
