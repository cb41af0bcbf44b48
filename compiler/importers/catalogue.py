"""Prints docs/supported.md from the importers' own tables."""

from collections.abc import Iterable

from onbeat.compiler.importers.keras.call import LAYERS, MODELS
from onbeat.compiler.importers.onnx.call import OPERATORS

from . import FORMATS
from .forests import lightgbm as lightgbm_model
from .forests import xgboost as xgboost_model
from .keras import activations as keras_activations
from .keras import importer as keras_model
from .keras import operators as keras_operators
from .machines import gpflow as gpflow_model
from .machines import kernels, plain_file
from .onnx import importer as onnx_model
from .sklearn import forests as sklearn_forests
from .sklearn import importer as sklearn_model
from .sklearn import machines as sklearn_machines
from .tflite import importer as tflite_model
from .tflite import operators as tflite_operators

__all__ = ["catalogue", "keras_model"]  # importing a model's module fills its tables

_INTRODUCTION = """# Supported formats and operators

`python -m onbeat.compiler.importers.catalogue > docs/supported.md` writes this page from the code.
[Models](models.md) explains the rules and limits of each source."""


def _table(title: str, rows: dict[str, Iterable[str]]) -> str:
    lines = [
        f"| {what} | {', '.join(f'`{name}`' for name in sorted(names, key=str.lower))} |"
        for what, names in rows.items()
    ]
    return "\n".join([f"## {title}", "", "| kind | supported |", "|---|---|", *lines])


def catalogue() -> str:
    machine_learning = {kind.rpartition(".")[2] for kind in OPERATORS if kind.startswith("ai.onnx.ml.")}
    opsets = f"operators, opsets {onnx_model.OLDEST_OPSET} to {onnx_model.NEWEST_OPSET}"
    tables: dict[str, dict[str, Iterable[str]]] = {
        "Files": {kind.title: kind.suffixes for kind in FORMATS},
        "Keras": {
            "models": MODELS,
            "layers": LAYERS,
            "activations": keras_activations.ACTIVATIONS,
            "functions of `keras.ops` and `tf`, in lower case without underscores": keras_operators.OPERATORS,
        },
        "ONNX": {
            opsets: [kind for kind in OPERATORS if not kind.startswith("ai.")],
            "ONNX-ML": machine_learning,
        },
        "TFLite": {"operators": [*tflite_operators.OPERATORS, *tflite_model.WITH_STATE]},
        "XGBoost and LightGBM": {
            "XGBoost's objectives": xgboost_model.OBJECTIVES,
            "LightGBM's objectives": lightgbm_model.LINKS,
        },
        "scikit-learn": {
            "kernel machines": sklearn_machines.MACHINES,
            "forests": sklearn_forests.FORESTS,
            "scalers": sklearn_model.SCALERS,
        },
        "GPflow": {"models": gpflow_model.MODELS, "kernels": gpflow_model.KERNELS},
        "Plain files": {"models": plain_file.FIELDS, "kernels": kernels.KERNELS},
    }
    return "\n\n".join([_INTRODUCTION, *(_table(title, rows) for title, rows in tables.items())])


if __name__ == "__main__":
    print(catalogue())
