"""XGBoost, LightGBM, scikit-learn and GPflow."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .common import Predict, mixture


def open_xgboost(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import xgboost

    if isinstance(model, str):
        with open(model, "rb") as file:
            booster = xgboost.Booster(model_file=bytearray(file.read()))
    else:
        booster = model.get_booster() if hasattr(model, "get_booster") else model

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        rows = xgboost.DMatrix(
            inputs[0][:, 0],
            missing=job.get("missing", np.nan),
            feature_names=booster.feature_names,
            feature_types=booster.feature_types,
            enable_categorical=True,
        )
        return [booster.predict(rows, iteration_range=(0, int(job.get("rounds", 0))))]

    return f"XGBoost {xgboost.__version__}", predict


def open_lightgbm(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import lightgbm

    booster = (
        lightgbm.Booster(model_file=model) if isinstance(model, str) else getattr(model, "booster_", model)
    )
    rounds = -1 if job.get("all_trees") else None
    return f"LightGBM {lightgbm.__version__}", lambda inputs: [
        booster.predict(inputs[0][:, 0], num_iteration=rounds)
    ]


def open_sklearn(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import sklearn

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        rows = inputs[0][:, 0].astype(np.float32 if job["float32"] else np.float64)
        if hasattr(model, "feature_names_in_") and find_spec("pandas"):
            rows = importlib.import_module("pandas").DataFrame(rows, columns=model.feature_names_in_)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if job.get("std"):
                return _mean_and_std(model, rows)
            return [getattr(model, "predict_proba", model.predict)(rows)]

    return f"scikit-learn {sklearn.__version__}", predict


def _mean_and_std(model: Any, rows: Any) -> list[Any]:
    """Most of scikit-learn's wrappers do not pass return_std on."""
    if hasattr(model, "steps"):
        return _mean_and_std(model[-1], model[:-1].transform(rows) if len(model) > 1 else rows)
    if hasattr(model, "best_estimator_"):
        return _mean_and_std(model.best_estimator_, rows)
    if hasattr(model, "regressor_"):
        mean, std = (np.reshape(y, (len(rows), -1)) for y in _mean_and_std(model.regressor_, rows))
        low, high = map(model.transformer_.inverse_transform, (mean, mean + std))
        return [low, high - low]
    if hasattr(model, "estimators_"):
        columns = getattr(model, "estimators_features_", [slice(None)] * len(model.estimators_))
        members = [
            _mean_and_std(member, np.asarray(rows)[:, own]) for member, own in zip(model.estimators_, columns)
        ]
        return mixture(members, getattr(model, "_weights_not_none", None))
    return list(model.predict(rows, return_std=True))


def open_gpflow(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import gpflow

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        mean, variance = model.predict_f(inputs[0][:, 0].astype(gpflow.default_float()))
        return [mean.numpy(), np.sqrt(np.maximum(variance.numpy(), 0))][: 1 + bool(job.get("std"))]

    return f"GPflow {gpflow.__version__}", predict
