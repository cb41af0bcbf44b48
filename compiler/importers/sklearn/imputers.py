"""scikit-learn's imputers, and what an estimator makes of NaN."""

import warnings
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.missing import places_that_are_tested, with_answers_of
from onbeat.compiler.importers.model import Model
from onbeat.compiler.ops import Array

from .classes import sklearn_class

IMPUTERS = ("SimpleImputer", "MissingIndicator")
_OTHER_VALUES = (-1000.0, 0.0, 1.0, 1000.0)  # to tell a column that is read from one that is dropped


def apply_imputer(step: Any, x: Node) -> Node:
    """Fills the missing values in, and appends the marks of `add_indicator`."""
    is_missing = _is_missing(step, x)
    if sklearn_class(step) == "MissingIndicator":
        return t.take(is_missing, 0, step.features_)
    # It drops a column in which training saw no value, unless it was told to keep those.
    statistics = np.asarray(step.statistics_, np.float64)
    filled = t.where(is_missing, np.nan_to_num(statistics), x)
    parts = [t.take(filled, 0, np.flatnonzero(~np.isnan(statistics)))]
    if step.add_indicator and len(step.indicator_.features_):
        parts.append(t.take(is_missing, 0, step.indicator_.features_))
    return t.concat(parts, 0)


def _is_missing(step: Any, x: Node) -> Node:
    marker = step.missing_values
    if not isinstance(marker, int | float | np.number):
        marker = np.nan  # None, or pandas' NA
    if np.isnan(marker):
        return t.logical_not(t.binary("equal", x, x))
    return t.binary("equal", x, float(np.float32(marker)))


def with_answers_on_nan(model: Model, estimator: Any) -> Model:
    """Asks the estimator itself, since scikit-learn refuses a NaN that has no meaning."""

    def gives_numbers(cases: Array) -> Array:
        return np.array([np.isfinite(_prediction(estimator, row)).all() for row in cases])

    model = with_answers_of(model, gives_numbers, _columns_with_a_meaning(model, estimator))
    if model.takes_missing:
        _check_on_nan(model, estimator)
    return model


def _columns_with_a_meaning(model: Model, estimator: Any) -> Iterator[int]:
    """A column that the estimator drops may hold NaN too, but that has no meaning."""
    tested = set(places_that_are_tested(model.graph))
    size = model.graph.inputs[0].size
    for column in range(size):
        is_column = np.arange(size) == column
        on_nan = _prediction(estimator, np.where(is_column, np.nan, 1))
        if not np.isfinite(on_nan).all():
            continue
        others = (_prediction(estimator, np.where(is_column, value, 1)) for value in _OTHER_VALUES)
        if column in tested or any(not np.array_equal(on_nan, other) for other in others):
            yield column


def _check_on_nan(model: Model, estimator: Any) -> None:
    """A step that went through skl2onnx may have lost its rule for NaN on the way."""
    row = np.full(model.graph.inputs[0].size, np.nan)
    ours = model.graph.evaluate([row[None, None]])[0]
    if not np.isfinite(ours).all():
        raise UnsupportedError(
            f"the {type(estimator).__name__} gives NaN a meaning that onbeat cannot follow.",
            "Fill missing values in with a SimpleImputer at the start of the pipeline.",
        )


def _prediction(estimator: Any, row: Array) -> Array:
    """NaN where the estimator refuses the row."""
    rows: Any = row[None].astype(np.float64)
    try:
        with warnings.catch_warnings(action="ignore"):
            if hasattr(estimator, "feature_names_in_"):
                rows = _as_table(rows, estimator.feature_names_in_)
            return np.asarray(getattr(estimator, "predict_proba", estimator.predict)(rows), np.float64)
    except (ValueError, TypeError, AttributeError):
        return np.array(np.nan)


def _as_table(rows: Array, names: Array) -> Any:
    """A step may pick its columns by name."""
    if not find_spec("pandas"):
        return rows
    return import_module("pandas").DataFrame(rows, columns=names)
