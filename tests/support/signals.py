"""Writes recipes with signal steps, and recordings for them."""

import json
from itertools import count

import numpy as np

from tests.support import noise

_FILES = count()


def toml_value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, default=lambda x: x.tolist()).replace("NaN", "nan")


def _toml_lines(table):
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in table.items() if value is not None)


def step(op, **keys):
    return {"op": op, **keys}


def recipe(folder, *steps, inputs=("a", "b", "c"), rate_hz=100, onnx=None, **keys):
    """Writes a new recipe. `onnx` is a model to save beside it, and a key that is None is left out."""
    path = folder / f"chain{next(_FILES)}.toml"
    if onnx:
        path.with_suffix(".onnx").write_bytes(onnx.SerializeToString())
        keys["model"] = keys.get("model", {}) | {"path": path.with_suffix(".onnx").name}
    tables = [{"inputs": inputs, "rate_hz": rate_hz, **keys}, *steps]
    path.write_text("[[signal]]\n".join(map(_toml_lines, tables)))
    return path


def table(folder, values, names=("a", "b", "c"), rate_hz=100):
    """Writes a new CSV file, with a column of times ahead of the values."""
    rows = np.column_stack([np.arange(len(values)) / rate_hz, values])
    path = folder / f"walk{next(_FILES)}.csv"
    np.savetxt(path, rows, "%.9g", ",", header=",".join(["time", *names]))
    return path


def wandering(rows, channels=3, seed=0):
    """Smooth signals with an offset and some noise, as a sensor gives them."""
    times = np.arange(rows)[:, None] / 100
    waves = sum(
        np.sin(2 * np.pi * k * (0.9 * times + noise(channels, seed=seed + k))) / k for k in range(1, 5)
    )
    return (waves + 0.1 * noise(rows, channels, seed=seed) + np.arange(channels)).astype(np.float32)


def contact(*strides):
    """A force that starts in swing, with a stance and a swing of each given length."""
    return np.concatenate([np.zeros(20), *(np.repeat([500.0, 0], lengths) for lengths in strides)])
