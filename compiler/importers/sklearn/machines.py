"""Describes scikit-learn's Gaussian process and support vector regressors in the plain file's fields."""

from functools import partial
from typing import Any

import numpy as np

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.importers.machines.kernels import svm_kernels
from onbeat.compiler.importers.model import class_in

MACHINES = ("GaussianProcessRegressor", "SVR", "NuSVR")
_MATERN = {0.5: "exponential", 1.5: "matern32", 2.5: "matern52", np.inf: "rbf"}
own_class = partial(class_in, "sklearn")


def describe_machine(model: Any) -> dict[str, Any]:
    if own_class(model) == "GaussianProcessRegressor":
        return {
            "onbeat_model": "kernel_machine",
            "points": model.X_train_,
            "kernel": _kernel(model.kernel_),
            "weights": model.alpha_,
            "noise": model.alpha,
            "output_mean": model._y_train_mean,
            "output_std": model._y_train_std,
        }
    kernels = svm_kernels(model._gamma or 1.0, model.coef0, model.degree)
    if model.kernel not in kernels or model._gamma == 0:
        raise UnsupportedError("the SVR's kernel is not a built-in one.", f"Use one of {', '.join(kernels)}.")
    points, weights = (
        x.toarray() if hasattr(x, "toarray") else x for x in (model.support_vectors_, model.dual_coef_)
    )
    if not len(points):  # all samples lay within epsilon of a constant
        points, weights = np.zeros((1, model.n_features_in_)), np.zeros((1, 1))
    machine = {
        "points": points,
        "kernel": kernels[model.kernel],
        "weights": weights.T,
        "mean": model.intercept_,
    }
    return {"onbeat_model": "kernel_machine"} | machine


def _kernel(kernel: Any) -> dict[str, Any]:
    match kind := own_class(kernel):
        case "Sum" | "Product":
            return {kind.lower(): [_kernel(kernel.k1), _kernel(kernel.k2)]}
        case "Exponentiation" if kernel.exponent in range(1, 9):
            return {"product": [_kernel(kernel.kernel)] * int(kernel.exponent)}
        case "ConstantKernel":
            return {"kind": "constant", "variance": kernel.constant_value}
        case "WhiteKernel":
            return {"kind": "white", "variance": kernel.noise_level}
        case "RBF":
            return {"kind": "rbf", "length_scale": kernel.length_scale}
        case "Matern" if kernel.nu in _MATERN:
            return {"kind": _MATERN[kernel.nu], "length_scale": kernel.length_scale}
        case "RationalQuadratic":
            return {"kind": "rational_quadratic", "length_scale": kernel.length_scale, "alpha": kernel.alpha}
        case "DotProduct":
            return {"kind": "linear", "offset": kernel.sigma_0**2}
    raise UnsupportedError(
        f"the kernel {kernel} is not supported.",
        "Use sums and products of RBF, Matern (nu 0.5, 1.5 or 2.5), RationalQuadratic, DotProduct, "
        "ConstantKernel and WhiteKernel.",
    )
