"""The reference for a plain file, which has no library: the manual's formulas, written out in float64.

This shares the reading of the file with the compiler, and none of its mathematics.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler.importers.machines.kernels import kernel_description, kernel_name
from onbeat.compiler.importers.machines.plain_file import Fields, as_list, lags_of, read_fields
from onbeat.compiler.ops import Array
from onbeat.validation.reference.libraries.common import in_steps, mixture


class Formulas:
    name = "the plain file's formulas in float64"

    def __init__(self, path: Path, job: dict[str, Any]) -> None:
        self._fields, self._job = read_fields(path.read_bytes()), job
        self._past: list[float] = []

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        if self._fields.kind in ("wavelet_network", "arx"):
            starts = inputs[1] if self._job["stateful"] else np.ones(len(inputs[0]))
            return in_steps([inputs[0], starts], self._lagged_step, self._past.clear)
        return _predict(self._fields, inputs[0][:, 0].astype(np.float64), bool(self._job.get("std")))

    def _lagged_step(self, case: Sequence[Array]) -> Sequence[Array]:
        fields = self._fields
        (input_lags, output_lags), u = lags_of(fields), _standardized(fields, case[0][0, 0])
        mean, std = (
            float(fields.array("output_mean", default=0)),
            float(fields.array("output_std", default=1)),
        )
        fed_back = [((self._past[-lag] if lag <= len(self._past) else 0) - mean) / std for lag in output_lags]
        x = np.array([u[-1 - lag, i] for i, lags in enumerate(input_lags) for lag in lags] + fed_back)
        y = fields.array("bias", default=0) + x @ fields.array("linear", len(x), default=0)
        if fields.kind == "wavelet_network":
            weights = fields.array("weights", -1)
            columns = len(x) if np.size(fields.values["dilations"]) > len(weights) else 1
            moved = (x - fields.array("translations", len(weights), len(x))) / fields.array(
                "dilations", len(weights), columns
            )
            squares = np.sum(moved**2, axis=1)
            y = y + weights @ ((len(x) - squares) * np.exp(-squares / 2))
        self._past.append(float(np.clip(y * std + mean, *self._job.get("limits", (-np.inf, np.inf)))))
        return [np.array([[y * std + mean]])]


def _standardized(fields: Fields, x: Array) -> Array:
    return (x - fields.array("input_mean", x.shape[1], default=0)) / fields.array(
        "input_std", x.shape[1], default=1
    )


def _predict(fields: Fields, x: Array, std: bool) -> list[Array]:
    x = _standardized(fields, x)
    if fields.kind == "ensemble":
        mean, *spread = mixture([_predict(member, x, std) for member in fields.members])
    else:
        mean, *spread = [_phase_bank(fields, x)] if fields.kind == "phase_bank" else _machine(fields, x, std)
    scale, offset = (
        fields.array(name, mean.shape[1], default=n) for name, n in (("output_std", 1), ("output_mean", 0))
    )
    return [mean * scale + offset, *(value * scale for value in spread)]


def _phase_bank(fields: Fields, x: Array) -> Array:
    coefficients, place = (
        fields.array("coefficients", -1, x.shape[1] - 1),
        int(fields.array("phase_input", default=-1)),
    )
    (low, high), last = fields.array("phase_range", 2, default=[0, 100]), len(coefficients) - 1
    # The manual defines this choice in float32, so that a phase halfway between two models has one answer.
    position = (x[:, place].astype(np.float32) - np.float32(low)) * np.float32(last / (high - low))
    chosen = np.floor(position + np.float32(0.5)).clip(0, last).astype(int)
    intercepts = fields.array("intercepts", last + 1, default=0)
    return (np.sum(np.delete(x, place, axis=1) * coefficients[chosen], axis=1) + intercepts[chosen])[:, None]


def _machine(fields: Fields, x: Array, std: bool) -> list[Array]:
    from scipy import linalg

    points, kernel = fields.array("points", -1, x.shape[1]), kernel_description(fields)
    weights = fields.array("targets" if "targets" in fields else "weights", len(points), -1)
    outputs, cross = weights.shape[1], _kernel(kernel, x, points)

    def trend(rows: Array) -> Array:
        return fields.array("mean", outputs, default=0) + rows @ fields.array(
            "slope", x.shape[1], outputs, default=0
        )

    if std or "targets" in fields:
        root = linalg.cholesky(
            _kernel(kernel, points, points) + np.diag(fields.array("noise", len(points))), lower=True
        )
    if "targets" in fields:
        weights = linalg.cho_solve((root, True), weights - trend(points))
    if not std:
        return [cross @ weights + trend(x)]
    whitened = linalg.solve_triangular(root, cross.T, lower=True)
    prior = np.concatenate(
        [np.diag(_kernel(kernel, part, part)) for part in np.array_split(x, 1 + len(x) // 100)]
    )
    variance = (prior + fields.array("added_variance", default=0) - np.sum(whitened**2, axis=0))[:, None]
    if "whitened_covariance" in fields:
        covariances = fields.array("whitened_covariance", -1, len(points), len(points))
        variance = variance + np.sum(whitened * (covariances @ whitened), axis=1).T
    return [cross @ weights + trend(x), np.sqrt(variance.clip(0)) * np.ones(outputs)]


def _kernel(description: Mapping[str, Any], a: Array, b: Array) -> Array:
    from scipy.spatial.distance import cdist

    for key, combine in (("sum", np.add), ("product", np.multiply)):
        if key in description:
            return combine.reduce([_kernel(part, a, b) for part in as_list(description[key])])
    fields = Fields(description)
    columns = fields.array("columns", -1, default=range(a.shape[1])).astype(int)
    u, v = (rows[:, columns] / fields.array("length_scale", len(columns), default=1) for rows in (a, b))
    r, alpha, offset = cdist(u, v), fields.array("alpha", default=1), fields.array("offset", default=0)
    profiles = {
        "rbf": lambda: np.exp(-(r**2) / 2),
        "exponential": lambda: np.exp(-r),
        "matern32": lambda: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        "matern52": lambda: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        "rational_quadratic": lambda: (1 + r**2 / (2 * alpha)) ** -alpha,
        "linear": lambda: (u @ v.T + offset) ** fields.array("degree", default=1),
        "tanh": lambda: np.tanh(u @ v.T + offset),
        "constant": lambda: np.ones_like(r),
        "white": lambda: np.eye(*r.shape) * (a is b),
    }
    return fields.array("variance", default=1) * profiles[kernel_name(fields)]()  # type: ignore[no-untyped-call]
