"""The kernels of the plain file, in terms of the kernel machine's factors."""

from collections.abc import Mapping
from functools import reduce
from math import sqrt
from typing import Any

import numpy as np

from onbeat.compiler.errors import closest
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.machine import Factor, Kernel, Kind, Term, kernel_product

from .plain_file import KERNEL_FIELDS, Fields, as_list

MAX_TERMS = 64
# For each kernel: the factor, what the distance is multiplied by, and the polynomial.
_STATIONARY: dict[str, tuple[Kind, float, tuple[float, ...]]] = {
    "rbf": ("gaussian", sqrt(0.5), (1.0,)),
    "exponential": ("exponential", 1.0, (1.0,)),
    "matern32": ("exponential", sqrt(3), (1.0, 1.0)),
    "matern52": ("exponential", sqrt(5), (1.0, 1.0, 1 / 3)),
}
KERNELS = [*_STATIONARY, "rational_quadratic", "linear", "tanh", "constant", "white"]
_MATLAB_NAMES = {"squaredexponential": "rbf", "rationalquadratic": "rational_quadratic"}


def kernel_description(fields: Fields) -> Mapping[str, Any]:
    """A lone kernel may be a name, with its parameters beside it."""
    if "kernel" not in fields:
        raise ValueError("the field `kernel` is missing")
    if isinstance(given := fields.values["kernel"], Mapping):
        return given
    return {"kind": given} | {name: fields.values[name] for name in KERNEL_FIELDS if name in fields}


def kernel_name(fields: Fields) -> str:
    name = str(fields.values.get("kind")).lower().removeprefix("ard")
    if (name := _MATLAB_NAMES.get(name, name)) not in KERNELS:
        raise ValueError(f"there is no kernel {name!r}{closest(name, KERNELS)}")
    return name


def svm_kernels(gamma: float, offset: float, degree: float) -> dict[str, dict[str, Any]]:
    """LIBSVM's kernels, by their names there."""
    return {
        "rbf": {"kind": "rbf", "length_scale": (2 * gamma) ** -0.5},
        "linear": {"kind": "linear"},
        "poly": {"kind": "linear", "length_scale": gamma**-0.5, "offset": offset, "degree": degree},
        "sigmoid": {"kind": "tanh", "length_scale": gamma**-0.5, "offset": offset},
    }


def build_kernel(description: Mapping[str, Any], points: Array) -> tuple[Kernel, float]:
    """The kernel between two different inputs, and the white noise that it adds between one and itself."""
    if description.keys() == {"sum"}:
        parts = [build_kernel(part, points) for part in as_list(description["sum"])]
        return tuple(term for kernel, _ in parts for term in kernel), sum(white for _, white in parts)
    if description.keys() == {"product"}:
        return reduce(_product, (build_kernel(part, points) for part in as_list(description["product"])))

    fields, features = Fields(description), points.shape[1]
    fields.refuse_others(KERNEL_FIELDS)
    name, variance = kernel_name(fields), float(fields.array("variance", default=1))
    if name in ("constant", "white"):
        return ((Term(variance),), 0.0) if name == "constant" else ((), variance)
    columns, scale = fields.whole("columns", 0, features - 1, range(features)), np.zeros(features)
    if len(set(columns)) < len(columns):
        raise ValueError("`columns` lists an input twice")
    scale[columns] = 1 / fields.positive("length_scale", len(columns), default=1)
    offset = float(fields.array("offset", default=0))
    if name in _STATIONARY:
        kind, stretch, polynomial = _STATIONARY[name]
        factor = Factor(kind, points, scale * stretch, polynomial)
    elif name == "rational_quadratic":
        alpha = float(fields.positive("alpha"))
        factor = Factor("rational", points, scale / sqrt(2 * alpha), (alpha,))
    elif name == "linear":
        factor = Factor("dot", points, scale, (offset, fields.whole("degree", 0, 32, 1)[0]))
    else:
        factor = Factor("tanh", points, scale, (offset,))
    return (Term(variance, (factor,)),), 0.0


def _product(a: tuple[Kernel, float], b: tuple[Kernel, float]) -> tuple[Kernel, float]:
    def at_zero(kernel: Kernel) -> float:
        if not all(factor.is_stationary for term in kernel for factor in term.factors):
            raise ValueError("white noise is multiplied by a linear kernel, which onbeat does not support")
        return sum(term.coefficient for term in kernel)

    if len(a[0]) * len(b[0]) > MAX_TERMS:
        raise ValueError(f"its kernel multiplies out to more than {MAX_TERMS} terms")
    white = a[1] * b[1] + (a[1] and a[1] * at_zero(b[0])) + (b[1] and b[1] * at_zero(a[0]))
    return kernel_product(a[0], b[0]), white
