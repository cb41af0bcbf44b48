"""Describes scikit-learn's Gaussian process and support vector regressors in the plain file's fields."""

from typing import Any

import numpy as np

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.importers.machines.kernels import svm_kernels
from onbeat.compiler.ops import Array

from .classes import sklearn_class

MACHINES = ("GaussianProcessRegressor", "SVR", "NuSVR")
_MATERN_BY_NU = {0.5: "exponential", 1.5: "matern32", 2.5: "matern52", np.inf: "rbf"}
_WHOLE_EXPONENTS = range(1, 9)  # these powers of a kernel are written out as products


def describe_machine(model: Any) -> dict[str, Any]:
    """The fields of one of `MACHINES`."""
    if sklearn_class(model) == "GaussianProcessRegressor":
        return _describe_gaussian_process(model)
    return _describe_support_vectors(model)


def _describe_gaussian_process(model: Any) -> dict[str, Any]:
    return {
        "onbeat_model": "kernel_machine",
        "points": model.X_train_,
        "kernel": _describe_kernel(model.kernel_),
        "weights": model.alpha_,
        "noise": model.alpha,
        "output_mean": model._y_train_mean,
        "output_std": model._y_train_std,
    }


def _describe_support_vectors(model: Any) -> dict[str, Any]:
    kernels = svm_kernels(model._gamma or 1.0, model.coef0, model.degree)
    if model.kernel not in kernels or model._gamma == 0:
        raise UnsupportedError("the SVR's kernel is not a built-in one.", f"Use one of {', '.join(kernels)}.")
    points = _dense(model.support_vectors_)
    weights = _dense(model.dual_coef_)
    if len(points) == 0:  # all samples lay within epsilon of a constant
        points = np.zeros((1, model.n_features_in_))
        weights = np.zeros((1, 1))
    return {
        "onbeat_model": "kernel_machine",
        "points": points,
        "kernel": kernels[model.kernel],
        "weights": weights.T,
        "mean": model.intercept_,
    }


def _dense(matrix: Any) -> Array:
    """A model that was trained on a sparse matrix stores sparse matrices."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _describe_kernel(kernel: Any) -> dict[str, Any]:
    kind = sklearn_class(kernel)
    match kind:
        case "Sum" | "Product":
            return {kind.lower(): [_describe_kernel(kernel.k1), _describe_kernel(kernel.k2)]}
        case "Exponentiation" if kernel.exponent in _WHOLE_EXPONENTS:
            return {"product": [_describe_kernel(kernel.kernel)] * int(kernel.exponent)}
        case "ConstantKernel":
            return {"kind": "constant", "variance": kernel.constant_value}
        case "WhiteKernel":
            return {"kind": "white", "variance": kernel.noise_level}
        case "RBF":
            return {"kind": "rbf", "length_scale": kernel.length_scale}
        case "Matern" if kernel.nu in _MATERN_BY_NU:
            return {"kind": _MATERN_BY_NU[kernel.nu], "length_scale": kernel.length_scale}
        case "RationalQuadratic":
            return {"kind": "rational_quadratic", "length_scale": kernel.length_scale, "alpha": kernel.alpha}
        case "DotProduct":
            return {"kind": "linear", "offset": kernel.sigma_0**2}
        case _:
            raise UnsupportedError(
                f"the kernel {kernel} is not supported.",
                "Use sums and products of RBF, Matern (nu 0.5, 1.5 or 2.5), RationalQuadratic, DotProduct, "
                "ConstantKernel and WhiteKernel.",
            )
