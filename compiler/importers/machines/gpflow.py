"""Describes a live GPflow model in the plain file's fields. They give what `predict_f` does."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.importers.model import class_in
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.machine import kernel_matrix

from .kernels import build_kernel
from .posterior import cholesky

MODELS = ("GPR", "SGPR", "SVGP")
# For each stationary kernel: ours, and what the length scale is multiplied by.
STATIONARY = {
    "SquaredExponential": ("rbf", 1),
    "Exponential": ("exponential", 2),  # GPflow halves the distance in this one
    "Matern12": ("exponential", 1),
    "Matern32": ("matern32", 1),
    "Matern52": ("matern52", 1),
    "RationalQuadratic": ("rational_quadratic", 1),
}
KERNELS = (*STATIONARY, "Linear", "Polynomial", "Constant", "White")
_own_class = partial(class_in, "gpflow")


def describe_gpflow(model: Any) -> dict[str, Any]:
    import gpflow

    kind = _own_class(model).removesuffix("_with_posterior").removesuffix("_deprecated")
    if kind not in MODELS:
        raise UnsupportedError(f"GPflow's {kind} is not supported.", f"Use one of {', '.join(MODELS)}.")
    if kind != "GPR" and _own_class(model.inducing_variable) != "InducingPoints":
        raise UnsupportedError(
            "only plain inducing points are supported.", "Train one model for each output."
        )
    points = _array(model.data[0] if kind == "GPR" else model.inducing_variable.Z)
    mean, slope = _mean_function(model.mean_function)
    description = _kernel(model.kernel, np.arange(points.shape[1]))
    fields = {
        "onbeat_model": "kernel_machine",
        "points": points,
        "kernel": description,
        "mean": mean,
        "slope": slope,
    }
    if kind == "GPR":
        return fields | {"targets": _array(model.data[1]), "noise": _noise(model)}

    kernel, white = build_kernel(description, points)
    root = cholesky(kernel, points, white + gpflow.config.default_jitter())
    if kind == "SGPR":
        x, spread = _array(model.data[0]), np.sqrt(_noise(model))
        residuals = _array(model.data[1]) - _array(model.mean_function(model.data[0]))
        basis = linalg.solve_triangular(root, kernel_matrix(kernel, x, len(points)).T, lower=True) / spread
        precision = linalg.cho_factor(np.eye(len(points)) + basis @ basis.T)
        whitened = linalg.cho_solve(precision, basis @ (residuals / spread[:, None]))
        covariances = [linalg.cho_solve(precision, np.eye(len(points)))]
    else:
        whitened, stored = _array(model.q_mu), _array(model.q_sqrt)
        factors = list(map(np.diag, stored.T)) if stored.ndim == 2 else list(np.tril(stored))
        if not model.whiten:
            whitened, *factors = (
                linalg.solve_triangular(root, value, lower=True) for value in (whitened, *factors)
            )
        covariances = [factor @ factor.T for factor in factors]
    return fields | {
        "weights": linalg.solve_triangular(root.T, whitened),
        "noise": gpflow.config.default_jitter(),
        "whitened_covariance": np.array(covariances),
    }


def _array(value: Any) -> Array:
    return np.array(value.numpy(), np.float64)


def _noise(model: Any) -> Array:
    return _array(model.likelihood.variance_at(model.data[0])).ravel()


def _mean_function(function: Any) -> tuple[Any, Any]:
    match _own_class(function):
        case "Zero":
            return 0.0, 0.0
        case "Constant":
            return _array(function.c), 0.0
        case "Linear":
            return _array(function.b), _array(function.A)
        case other:
            raise UnsupportedError(f"the mean function {other} is not supported.", "Use Constant or Linear.")


def _kernel(kernel: Any, columns: Array) -> dict[str, Any]:
    kind = _own_class(kernel)
    if kind in ("Sum", "Product"):
        return {kind.lower(): [_kernel(part, columns) for part in kernel.kernels]}
    if kind in ("White", "Constant"):
        return {"kind": kind.lower(), "variance": _array(kernel.variance)}
    own: dict[str, Any] = {"columns": columns[kernel.active_dims]}
    if kind in ("Linear", "Polynomial"):
        own |= {"kind": "linear", "length_scale": _array(kernel.variance) ** -0.5}
        return own | (
            {"offset": _array(kernel.offset), "degree": kernel.degree} if kind == "Polynomial" else {}
        )
    if kind not in STATIONARY:
        known = ", ".join(KERNELS)
        raise UnsupportedError(f"the kernel {kind} is not supported.", f"Use sums and products of {known}.")
    name, stretch = STATIONARY[kind]
    own |= {
        "kind": name,
        "variance": _array(kernel.variance),
        "length_scale": _array(kernel.lengthscales) * stretch,
    }
    return own | ({"alpha": _array(kernel.alpha)} if kind == "RationalQuadratic" else {})
