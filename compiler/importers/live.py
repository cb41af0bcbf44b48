"""Models that are objects in memory: passed in from Python, or loaded from a pickle."""

import pickle
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import CannotRunError, InputError, UnsupportedError, parsing
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.machines.plain_file import Fields
from onbeat.compiler.importers.machines.plain_model import from_fields, prediction_model
from onbeat.compiler.importers.machines.posterior import Prediction, averaged

from .model import ImportOptions, Model


def import_pickle(path: Path, content: bytes, options: ImportOptions) -> Model:
    try:
        from joblib import load
    except ImportError:
        load = pickle.load
    try:
        source = load(BytesIO(content))
    except ModuleNotFoundError as error:
        raise CannotRunError(
            f"{path} needs the module {error.name}.", "Install it; onbeat's `sklearn` extra has scikit-learn."
        ) from None
    model = import_live(source, options)
    return replace(model, live=None, settings=model.settings | {"pickled": True})


def packages_of(source: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(source).__mro__}


def import_live(source: Any, options: ImportOptions) -> Model:
    packages = packages_of(source)
    with parsing(Path(f"the {type(source).__name__}"), "a trained model"):
        if isinstance(source, list | tuple) and source:
            model = _ensemble([import_live(member, options) for member in source])
        elif "gpflow" in packages:
            from onbeat.compiler.importers.machines.gpflow import describe_gpflow

            model = from_fields(Fields(describe_gpflow(source)), "gpflow", options)
            notes = (
                "The standard deviation is that of predict_f, without the likelihood's noise.",
            ) * options.std
            model = replace(model, description=f"GPflow, {type(source).__name__.split('_')[0]}", notes=notes)
        elif "sklearn" in packages and not packages & {"xgboost", "lightgbm"}:
            from onbeat.compiler.importers.sklearn.importer import import_sklearn

            model = import_sklearn(source, options)
        elif packages & {"keras", "tf_keras"}:
            model = _keras(source, options)
        else:
            model = _through_file(source, packages, options)
    return replace(model, live=source)


def _keras(source: Any, options: ImportOptions) -> Model:
    try:
        return _through_file(source, {"keras"}, options)
    except (UnsupportedError, NotImplementedError, TypeError) as error:  # the last two from saving it
        from .traced import trace_keras

        return trace_keras(source, options, error)


def _through_file(source: Any, packages: set[str], options: ImportOptions) -> Model:
    """Go through the library's own file, so that a live model and a saved one cannot differ."""
    from . import import_file

    with TemporaryDirectory() as folder:
        if "xgboost" in packages:
            source.save_model(path := Path(folder, "model.ubj"))
            marker = getattr(source, "missing", None)
            if options.missing is None and marker is not None and marker == marker:
                options = replace(options, missing=float(marker))
        elif "lightgbm" in packages:
            text = getattr(source, "booster_", source).model_to_string(-1 if options.all_trees else None)
            (path := Path(folder, "model.txt")).write_text(text)
        elif "keras" in packages:
            source.save(str(path := Path(folder, "model.keras")))
        elif hasattr(source, "SerializeToString"):
            (path := Path(folder, "model.onnx")).write_bytes(source.SerializeToString())
        else:
            raise InputError(
                f"onbeat knows no model of the type {type(source).__name__}.",
                "Pass a path, or a model of Keras, scikit-learn, GPflow, XGBoost, LightGBM or ONNX.",
            )
        try:
            return replace(import_file(path, replace(options, allow_pickle=False)), path=None, sha256=None)
        except InputError as error:
            raise type(error)(error.cause.replace(str(path), "the model"), error.remedy) from None


def _ensemble(members: list[Model]) -> Model:
    first, std = members[0], bool(members[0].settings.get("std"))
    if len(
        {(*(x.shape for x in m.graph.inputs), len(m.graph.outputs), m.feature_names) for m in members}
    ) > 1 or (len(first.graph.inputs) != 1 or len(first.graph.outputs) != 1 + std):
        raise InputError(
            "the members of the ensemble differ.", "Give models with the same one input and one output."
        )

    def prediction(member: Model) -> Prediction:
        mean, *spread = (t.reshape(y, [-1]) for y in member.graph.apply(first.graph.inputs))
        variance: Node | None = t.multiply(spread[0], spread[0]) if std else None
        return Prediction(mean, variance)

    model = prediction_model(
        "ensemble", first.graph.inputs[0], averaged(list(map(prediction, members))), "mean"
    )
    jobs = [{"library": m.library, "outputs": list(m.output_names), **m.settings} for m in members]
    return replace(
        model,
        description=f"the mean of {len(members)} models of {first.description}",
        feature_names=first.feature_names,
        takes_missing=all(member.takes_missing for member in members),
        notes=tuple(dict.fromkeys(note for member in members for note in member.notes)),
        settings=model.settings | {"members": jobs},
    )


def describe(source: Any, std: bool) -> dict[str, Any]:
    """A kernel machine, or a list of them, in the plain file's fields."""
    from onbeat.compiler.importers.machines.gpflow import describe_gpflow
    from onbeat.compiler.importers.sklearn.machines import MACHINES, describe_machine, own_class

    if isinstance(source, list | tuple) and source:
        return {"onbeat_model": "ensemble", "members": [describe(member, std) for member in source]}
    with parsing(Path(f"the {type(source).__name__}"), "a trained model"):
        if "gpflow" in packages_of(source):
            fields = describe_gpflow(source)
            if "whitened_covariance" in fields and not std:
                del fields["whitened_covariance"], fields["noise"]
            return fields
        if own_class(source) in MACHINES:
            return describe_machine(source)
    raise InputError(
        f"a {type(source).__name__} cannot be saved as a plain file.",
        "Give a GPflow model, a GaussianProcessRegressor, an SVR or a list of them. Put scalers in a recipe.",
    )
