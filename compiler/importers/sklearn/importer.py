"""Live scikit-learn estimators, alone or in pipelines. A step without an importer goes through skl2onnx."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import CannotRunError, InputError, UnsupportedError, first_line
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.importers.from_object import import_object
from onbeat.compiler.importers.machines import plain_model
from onbeat.compiler.importers.machines.plain_file import Fields
from onbeat.compiler.importers.machines.prediction import Prediction, averaged, no_variance, prediction_model
from onbeat.compiler.importers.model import ImportOptions, Model
from onbeat.compiler.ops import Forest

from .classes import sklearn_class
from .forests import FORESTS
from .imputers import IMPUTERS, apply_imputer, with_answers_on_nan
from .machines import MACHINES, describe_machine
from .scalers import SCALERS, apply_scaler, undo_target_transform

SUPPORTED = {"kernel machines": MACHINES, "forests": FORESTS, "scalers": SCALERS, "imputers": IMPUTERS}
# Their estimators may stand in a pipeline, and go through their own importers.
_OTHER_LIBRARIES = ("xgboost.", "lightgbm.")


def import_sklearn(estimator: Any, options: ImportOptions) -> Model:
    """Import a trained estimator, which takes one row of features."""
    import sklearn

    _check_trained(estimator)
    feature_count = getattr(estimator, "n_features_in_", None) or estimator.shape_fit_[1]
    (features,) = options.make_inputs({"features": (1, feature_count)})
    converter = _Converter(bool(options.given.std))
    prediction = converter.predict(estimator, t.squeeze(features, [0]))
    model = prediction_model("sklearn", features, prediction, "result")
    has_forest = any(isinstance(node.op, Forest) for node in model.graph.nodes)
    notes = []
    if options.given.std:
        notes.append("The standard deviation includes any WhiteKernel but not `alpha`, as return_std does.")
    model = replace(
        model,
        description=f"scikit-learn {sklearn.__version__}, {type(estimator).__name__}",
        feature_names=tuple(map(str, getattr(estimator, "feature_names_in_", ()))),
        notes=(*notes, *converter.notes),
        settings=model.settings | {"float32": has_forest},
    )
    return with_answers_on_nan(model, estimator)


def _check_trained(estimator: Any) -> None:
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError(f"the {type(estimator).__name__} is not trained.", "Call fit() first.") from None


class _Converter:
    """Walks an estimator and those inside it, and gathers the notes of their importers."""

    def __init__(self, std: bool) -> None:
        self._std = std
        self.notes: list[str] = []

    def predict(self, model: Any, x: Node) -> Prediction:
        """What the estimator predicts for the row x. These wrappers pass a variance on."""
        match sklearn_class(model):
            case "Pipeline":
                for _, step in model.steps[:-1]:
                    x = name_new_nodes(_transform(step, x), type(step).__name__)
                _, last_step = model.steps[-1]
                return self.predict(last_step, x)
            case "TransformedTargetRegressor":
                return undo_target_transform(model.transformer_, self.predict(model.regressor_, x))
            case "GridSearchCV" | "RandomizedSearchCV":
                return self.predict(model.best_estimator_, x)
            case "VotingRegressor":
                members = [self.predict(member, x) for member in model.estimators_]
                return averaged(members, model._weights_not_none)
            case "BaggingRegressor":
                members = []
                for member, columns in zip(model.estimators_, model.estimators_features_, strict=True):
                    members.append(self.predict(member, t.take(x, 0, columns)))
                return averaged(members)
            case _:
                prediction = self._predict_unwrapped(model, x)
                name_new_nodes(prediction.mean, type(model).__name__)
                return prediction

    def _predict_unwrapped(self, model: Any, x: Node) -> Prediction:
        kind = sklearn_class(model)
        if self._std and kind != "GaussianProcessRegressor":
            raise no_variance(f"a {type(model).__name__}")
        if kind == "MultiOutputRegressor":
            return Prediction(t.concat([self.predict(member, x).mean for member in model.estimators_], 0))
        if kind in MACHINES:
            return plain_model.predict(Fields(describe_machine(model)), x, self._std)
        if kind in FORESTS:
            return Prediction(FORESTS[kind](model, x))
        if type(model).__module__.startswith(_OTHER_LIBRARIES):
            return Prediction(self._through_its_importer(model, x))
        return Prediction(_through_onnx(model, x))

    def _through_its_importer(self, model: Any, x: Node) -> Node:
        inner = import_object(model, ImportOptions())
        self.notes += inner.notes
        y = t.squeeze(inner.graph.apply([t.expand_dims(x, [0])])[0], [0])
        if hasattr(model, "classes_") and y.size == 1:
            # predict_proba gives the probabilities of both classes.
            return t.concat([t.subtract(1, y), y], 0)
        return y


def _transform(step: Any, x: Node) -> Node:
    """Apply a step of a pipeline. None and "passthrough" stand for no step."""
    if step is None or isinstance(step, str):
        return x
    if sklearn_class(step) in SCALERS:
        return apply_scaler(step, x)
    if sklearn_class(step) in IMPUTERS:
        return apply_imputer(step, x)
    if _holds_an_imputer(step):  # which skl2onnx converts without its marks and its dropped columns
        return _transform_by_parts(step, x)
    return _through_onnx(step, x)


def _parts(step: Any) -> list[Any]:
    """The fitted steps inside one that only joins others."""
    match sklearn_class(step):
        case "Pipeline":
            return [part for _, part in step.steps]
        case "FeatureUnion":
            return [part for _, part in step.transformer_list]
        case "ColumnTransformer":
            return [part for _, part, _ in step.transformers_]
        case _:
            return []


def _holds_an_imputer(step: Any) -> bool:
    return any(sklearn_class(part) in IMPUTERS or _holds_an_imputer(part) for part in _parts(step))


def _transform_by_parts(step: Any, x: Node) -> Node:
    kind = sklearn_class(step)
    if kind == "Pipeline":
        for part in _parts(step):
            x = _transform(part, x)
        return x
    results = []
    for name, part, *_ in step.transformers_ if kind == "ColumnTransformer" else step.transformer_list:
        columns = step._transformer_to_input_indices[name] if kind == "ColumnTransformer" else range(x.size)
        if part != "drop" and len(columns):
            y = _transform(part, t.take(x, 0, columns))
            results.append(t.multiply(y, (step.transformer_weights or {}).get(name, 1)))
    return t.concat(results, 0)


def _through_onnx(step: Any, x: Node) -> Node:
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
    outputs = graph.apply([t.expand_dims(x, [0])])
    # A classifier's first output is its label, and its last the probabilities.
    result = outputs[-1] if hasattr(step, "predict_proba") else outputs[0]
    return t.reshape(result, [-1])
