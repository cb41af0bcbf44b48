"""Live scikit-learn estimators, alone or in pipelines. A step without an importer goes through skl2onnx."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import CannotRunError, InputError, UnsupportedError, first_line
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.importers.machines.plain_file import Fields
from onbeat.compiler.importers.machines.plain_model import predict, prediction_model
from onbeat.compiler.importers.machines.posterior import Prediction, averaged, no_variance
from onbeat.compiler.importers.model import ImportOptions, Model
from onbeat.compiler.ops import Array, Forest

from .forests import FORESTS, forest
from .machines import MACHINES, describe_machine, own_class

SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")
_INVERSES: dict[Any, Callable[[Node], Node]] = {
    np.exp: lambda y: t.unary("exp", y),
    np.expm1: lambda y: t.subtract(t.unary("exp", y), 1),
    np.square: lambda y: t.multiply(y, y),
}


def import_sklearn(estimator: Any, options: ImportOptions) -> Model:
    import sklearn
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError(f"the {type(estimator).__name__} is not trained.", "Call fit() first.") from None
    count = getattr(estimator, "n_features_in_", None) or estimator.shape_fit_[1]
    (features,) = options.make_inputs({"features": (1, count)})
    converter = _Converter(options)
    model = prediction_model(
        "sklearn", features, converter.predict(estimator, t.squeeze(features, [0])), "result"
    )
    has_forest = any(isinstance(node.op, Forest) for node in model.graph.nodes)
    notes = [
        "The standard deviation includes any WhiteKernel but not `alpha`, as return_std does."
    ] * options.std
    return replace(
        model,
        description=f"scikit-learn {sklearn.__version__}, {type(estimator).__name__}",
        feature_names=tuple(map(str, getattr(estimator, "feature_names_in_", ()))),
        takes_missing=has_forest and _accepts_nan(estimator, count),
        notes=(*notes, *converter.notes),
        settings=model.settings | {"float32": has_forest},
    )


def _accepts_nan(estimator: Any, count: int) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            estimator.predict(np.full((1, count), np.nan))
    except ValueError:
        return False
    return True


class _Converter:
    def __init__(self, options: ImportOptions) -> None:
        self._options = options
        self.notes: list[str] = []

    def predict(self, model: Any, x: Node) -> Prediction:
        kind = own_class(model)
        if kind == "Pipeline":
            for _, step in model.steps[:-1]:
                x = name_new_nodes(self._transform(step, x), type(step).__name__)
            return self.predict(model.steps[-1][1], x)
        if kind == "TransformedTargetRegressor":
            return _inverse(model.transformer_, self.predict(model.regressor_, x))
        if kind in ("GridSearchCV", "RandomizedSearchCV"):
            return self.predict(model.best_estimator_, x)
        if kind == "VotingRegressor":
            return averaged(
                [self.predict(member, x) for member in model.estimators_], model._weights_not_none
            )
        if kind == "BaggingRegressor":
            members = zip(model.estimators_, model.estimators_features_, strict=True)
            return averaged([self.predict(member, t.take(x, 0, columns)) for member, columns in members])
        if self._options.std and kind != "GaussianProcessRegressor":
            raise no_variance(f"a {type(model).__name__}")
        if kind == "MultiOutputRegressor":
            result = Prediction(t.concat([self.predict(member, x).mean for member in model.estimators_], 0))
        elif kind in MACHINES:
            result = predict(Fields(describe_machine(model)), x, self._options.std)
        else:
            result = Prediction(forest(model, x) if kind in FORESTS else self._foreign(model, x))
        name_new_nodes(result.mean, type(model).__name__)
        return result

    def _transform(self, step: Any, x: Node) -> Node:
        if step is None or isinstance(step, str):
            return x
        if own_class(step) not in SCALERS:
            return self._through_onnx(step, x)
        # Each in scikit-learn's own order of operations, which decides a forest's splits.
        if own_class(step) == "MinMaxScaler":
            x = t.add(t.multiply(x, step.scale_), step.min_)
        else:
            scale, centre = _scaling(step)
            x = t.divide(t.subtract(x, centre), scale)
        return t.unary("clip", x, *getattr(step, "feature_range", (-1, 1))) if getattr(step, "clip", 0) else x

    def _foreign(self, model: Any, x: Node) -> Node:
        if not type(model).__module__.startswith(("xgboost.", "lightgbm.")):
            return self._through_onnx(model, x)
        from onbeat.compiler.importers.live import import_live

        inner = import_live(model, ImportOptions())
        self.notes += inner.notes
        y = t.squeeze(inner.graph.apply([t.expand_dims(x, [0])])[0], [0])
        return t.concat([t.subtract(1, y), y], 0) if hasattr(model, "classes_") and y.size == 1 else y

    def _through_onnx(self, step: Any, x: Node) -> Node:
        from onbeat.compiler.importers.onnx.importer import import_onnx

        name = type(step).__name__
        try:
            import skl2onnx
        except ImportError:
            raise CannotRunError(
                f"skl2onnx is needed for the step {name}.", "Install onbeat's `sklearn` extra."
            ) from None
        try:
            proto = skl2onnx.to_onnx(step, np.zeros((1, x.size), np.float32))
        except Exception as error:
            raise UnsupportedError(
                f"neither onbeat nor skl2onnx can convert the step {name} ({first_line(error)[:150]}).",
                "docs/supported.md lists what is supported.",
            ) from error
        graph = import_onnx(Path(name), proto.SerializeToString(), ImportOptions()).graph
        result = graph.apply([t.expand_dims(x, [0])])[-1 if hasattr(step, "predict_proba") else 0]
        return t.reshape(result, [-1])


def _scaling(step: Any) -> tuple[Array, Array]:
    """What a scaler divides by, and what it subtracts before that."""
    if own_class(step) == "MinMaxScaler":
        return 1 / step.scale_, -step.min_ / step.scale_
    centre = step.mean_ if getattr(step, "with_mean", False) else getattr(step, "center_", None)
    return np.array(1.0 if step.scale_ is None else step.scale_), np.array(0.0 if centre is None else centre)


def _inverse(step: Any, prediction: Prediction) -> Prediction:
    kind = own_class(step)
    if kind in SCALERS:
        return prediction.scaled(*_scaling(step))
    if kind == "FunctionTransformer" and step.inverse_func is None:
        return prediction
    if kind == "FunctionTransformer" and step.inverse_func in _INVERSES and not prediction.variance:
        return Prediction(_INVERSES[step.inverse_func](prediction.mean))
    raise UnsupportedError(
        f"the target's transformer {kind} is not supported here.",
        "Use a scaler or, without --std, numpy's exp, expm1 or square as the inverse.",
    )
