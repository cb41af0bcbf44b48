"""Keras 2 and 3, with repairs for files that they no longer load."""

from __future__ import annotations

import importlib
import json
import os
import runpy
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from io import BytesIO
from typing import Any

import numpy as np

from .common import Predict, in_steps

_KERAS_ADD_ONS = {
    "tcn": ["TCN"],
    "tensorflow_addons.layers": ["WeightNormalization"],
    "tensorflow_probability.python.layers.weight_norm": ["WeightNorm"],
}
_PACKAGES = (
    "keras",
    "tf_keras",
    "tensorflow",
    "tcn",
    "tensorflow_addons",
    "tensorflow_probability",
    "__main__",
)
_HOLD_CODE = ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper")


def open_keras(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    if isinstance(model, str):
        keras = _import_keras(int(job["keras_major"]))
        model = load_keras(keras, model, job)
        # This switch is all that Keras 3.16 changed about masks, so set it as the saving version had it.
        for layer in model._flatten_layers() if "masks_pass" in job else ():
            if isinstance(
                layer, (keras.layers.RNN, keras.layers.Bidirectional, keras.layers.TimeDistributed)
            ):
                layer.supports_masking = job["masks_pass"]
    else:
        packages = [kind.__module__.partition(".")[0] for kind in type(model).__mro__]
        keras = sys.modules["tf_keras" if "tf_keras" in packages else "keras"]
    if "layers" in job:
        ends = {layer.name: layer.output for layer in model.layers if layer.name in job["layers"]}
        ends = {name: end[0] if isinstance(end, (list, tuple)) else end for name, end in ends.items()}
        inner = open_keras(keras.Model(model.inputs, list(ends.values())), {"inputs": job["inputs"]})[1]

        def inner_values(inputs: Sequence[Any]) -> Sequence[Any]:
            values = dict(zip(ends, inner(inputs)))
            return [values.get(name, np.zeros(0)) for name in job["layers"]]

        return "Keras", inner_values
    fixed_batch = model.inputs[0].shape[0] if getattr(model, "inputs", None) else None
    batch = fixed_batch or 256

    def call(inputs: list[Any]) -> list[Any]:
        given: Any = inputs if len(inputs) > 1 else inputs[0]
        with suppress(AttributeError, ValueError):  # a Sequential model may have no `input`
            if isinstance(model.input, dict):
                given = {key: inputs[job["inputs"].index(tensor.name)] for key, tensor in model.input.items()}
        # Step by step, the compiled function is many times quicker.
        result = model.predict_on_batch(given) if job.get("stateful") else model(given, training=False)
        if isinstance(result, dict):
            result = [
                result[name] for name in (job["outputs"] if job["outputs"][0] in result else sorted(result))
            ]
        to_numpy = keras.ops.convert_to_numpy if hasattr(keras, "ops") else np.asarray
        return [to_numpy(y) for y in (result if isinstance(result, (list, tuple)) else [result])]

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        count = len(inputs[0])
        rows = np.arange(count + (-count % batch if fixed_batch else 0)) % count
        parts = [call([x[rows[i : i + batch], 0] for x in inputs]) for i in range(0, count, batch)]
        return [np.concatenate(values)[:count] for values in zip(*parts)]

    def restart() -> None:
        for layer in model._flatten_layers():
            if getattr(layer, "stateful", False) and hasattr(layer, "cell"):
                layer.reset_states()

    def predict_in_steps(inputs: Sequence[Any]) -> Sequence[Any]:
        return in_steps(inputs, predict, restart)

    version = getattr(keras, "__version__", None) or sys.modules["tensorflow"].__version__
    return f"Keras {version}", predict_in_steps if job.get("stateful") else predict


def _import_keras(major: int) -> Any:
    """The versions differ, as in the slope of hard_sigmoid, so prefer the one that saved the file."""
    legacy = major == 2 and find_spec("tf_keras") is not None
    os.environ["TF_USE_LEGACY_KERAS"] = str(int(legacy))
    backends = [name for name in ("tensorflow", "jax", "torch") if find_spec(name)]
    if os.environ.get("KERAS_BACKEND") not in backends:
        os.environ["KERAS_BACKEND"] = next(iter(backends), "tensorflow")
    return importlib.import_module("tf_keras" if legacy else "keras")


def load_keras(keras: Any, path: str, job: dict[str, Any]) -> Any:
    if job.get("runs_code"):
        defined = runpy.run_path(job["companions"][0]) if job.get("custom_layers") else {}
        classes = {name: value for name, value in defined.items() if callable(value)}
        return keras.models.load_model(path, custom_objects=classes, compile=False, safe_mode=False)
    _refuse_code(path)
    with suppress(Exception):
        return keras.models.load_model(path, compile=False)
    custom = {}
    for module, names in _KERAS_ADD_ONS.items():
        with suppress(Exception):
            custom.update({name: getattr(importlib.import_module(module), name) for name in names})
    with open(path, "rb") as file, tempfile.TemporaryDirectory() as folder:
        # Keras goes by the extension, which may be the other format's.
        is_h5 = file.read(4) == b"\x89HDF"
        copy = shutil.copyfile(path, os.path.join(folder, "model.h5" if is_h5 else "model.keras"))
        if not is_h5:
            _repair_archive(path, copy)
        elif hasattr(keras, "ops"):
            custom.update(_mark_operators(copy))
        return keras.models.load_model(copy, custom_objects=custom, compile=False)


def _refuse_code(path: str) -> None:
    """Keras builds each object in the file, even one that onbeat's importer had no need to look at."""
    import h5py

    def check(entry: dict[str, Any]) -> dict[str, Any]:
        package = str(entry.get("module") or "keras").partition(".")[0] if "class_name" in entry else "keras"
        # A name that Keras looks up itself.
        is_plain = package == "builtins" and entry["class_name"] == "function"
        if entry.get("class_name") in _HOLD_CODE or not (is_plain or package in _PACKAGES):
            raise ValueError(f"its {entry['class_name']} would run code, which needs --allow-pickle")
        return entry

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            json.loads(file.attrs["model_config"], object_hook=check)
    else:
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("config.json"), object_hook=check)


def _repair_archive(path: str, copy: str) -> None:
    """Keras no longer loads an initialiser by its old name, or weights that it saved on Windows."""
    import h5py

    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        weights = BytesIO()
        with h5py.File(BytesIO(source.read("model.weights.h5"))) as old, h5py.File(weights, "w") as new:

            def carry_over(name: str, item: Any) -> None:
                if isinstance(item, h5py.Dataset):
                    new[name.replace("\\", "/")] = item[()]
                else:
                    new.require_group(name.replace("\\", "/"))

            old.visititems(carry_over)
        target.writestr("model.weights.h5", weights.getvalue())
        target.writestr(
            "config.json", source.read("config.json").replace(b'"OrthogonalInitializer"', b'"Orthogonal"')
        )
        target.writestr("metadata.json", source.read("metadata.json"))


def _mark_operators(path: str) -> dict[str, Any]:
    """Keras 3 writes `a + b` and `x[:, -1]` to .h5 files, but then looks for layers of those names."""
    import h5py

    modules = [importlib.import_module(f"keras.src.ops.{name}") for name in ("numpy", "nn", "math", "core")]
    custom: dict[str, Any] = {}

    def mark(entry: dict[str, Any]) -> dict[str, Any]:
        if (
            entry.get("inbound_nodes")
            and "trainable" not in entry["config"]
            and "layers" not in entry["config"]
        ):
            for module in modules:
                if hasattr(module, entry["class_name"]):
                    custom[f"ops_{entry['class_name']}"] = getattr(module, entry["class_name"])
                    return {**entry, "class_name": f"ops_{entry['class_name']}"}
        return entry

    with h5py.File(path, "r+") as file:
        file.attrs["model_config"] = json.dumps(json.loads(file.attrs["model_config"], object_hook=mark))
    return custom
