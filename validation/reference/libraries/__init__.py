"""Predicts with the library that trained a model.

This package also runs in a process of its own, possibly under another Python, so it imports nothing from
onbeat. Each message on its pipes is an .npz file behind its length.
"""

from __future__ import annotations

import gc
import importlib
import json
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from io import BytesIO
from typing import IO, Any

import numpy as np

from .common import Predict, in_steps, mixture
from .estimators import open_gpflow, open_lightgbm, open_sklearn, open_xgboost
from .keras_models import open_keras
from .runtimes import open_onnx, open_saved_model, open_tflite


def open_ensemble(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    opened = [
        open_model(own["library"], member, {"inputs": job["inputs"], **own})
        for member, own in zip(model, job["members"])
    ]
    names = " and ".join(dict.fromkeys(name for name, _ in opened))
    return names, lambda inputs: mixture([predict(inputs) for _, predict in opened])


OPENERS = {
    "ensemble": open_ensemble,
    "gpflow": open_gpflow,
    "keras": open_keras,
    "lightgbm": open_lightgbm,
    "onnx": open_onnx,
    "sklearn": open_sklearn,
    "tensorflow": open_saved_model,
    "tflite": open_tflite,
    "xgboost": open_xgboost,
}


def open_model(library: str, model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    """`model` is a path or an object. Inputs that the bundle has fixed or keeps as state are filled in."""
    if job.get("pickled") and isinstance(model, str):
        with open(model, "rb") as file:
            model = importlib.import_module("joblib" if find_spec("joblib") else "pickle").load(file)
    if not (wiring := job.get("wiring")):
        return OPENERS[library](model, job)
    whole = {
        "inputs": list(wiring["inputs"]),
        "outputs": wiring["outputs"],
        "stateful": wiring["has_own_state"],
    }
    name, predict = OPENERS[library](model, {**job, **whole})
    held: dict[str, Any] = {}

    def step(case: Sequence[Any]) -> Sequence[Any]:
        count, given = len(case[0]), {**held, **dict(zip(job["inputs"], case))}
        fed = [
            given.get(x, np.full((count, *shape), wiring["fixed"].get(x, 0), np.float32))
            for x, shape in wiring["inputs"].items()
        ]
        results = dict(zip(wiring["outputs"], predict(fed + [case[-1]] * wiring["has_own_state"])))
        held.update({x: results[y].reshape(count, *wiring["inputs"][x]) for x, y in wiring["state"].items()})
        return [results[y] for y in job["outputs"]]

    if not wiring["state"]:
        return name, step
    return name, lambda inputs: in_steps([*inputs, inputs[-1]], step, held.clear)


def send(pipe: IO[bytes], *arrays: Any, **named: Any) -> None:
    content = BytesIO()
    np.savez(content, *arrays, **named)
    pipe.write(content.tell().to_bytes(8, "little") + content.getvalue())
    pipe.flush()


def receive(pipe: IO[bytes]) -> dict[str, Any] | None:
    size = int.from_bytes(pipe.read(8), "little")
    content = pipe.read(size)
    return dict(np.load(BytesIO(content))) if 0 < size == len(content) else None


def serve(library: str, path: str, job: str) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # libraries print
    try:
        gc.disable()  # its passes are a fifth of the time that TensorFlow takes to start
        version, predict = open_model(library, path, json.loads(job))
        gc.freeze()
        gc.enable()
        send(replies, version=version)
        while request := receive(sys.stdin.buffer):
            send(replies, *predict(list(request.values())))
    except ModuleNotFoundError as error:
        send(replies, missing=str(error.name))
    except Exception as error:
        send(replies, failure=f"{type(error).__name__}: {error}")
