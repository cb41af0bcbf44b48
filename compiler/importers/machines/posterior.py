"""Solves a kernel machine's weights and variance in float64, and puts it into the graph.

A trend is the linear mean function as one matrix: its first row is the constant, and the others the slope.
"""

import numpy as np
from scipy import linalg

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, KernelMachine
from onbeat.compiler.ops.machine import Kernel, Term, Variance, kernel_matrix

from .kernels import build_kernel
from .plain_file import ANY_SIZE, Fields
from .prediction import Prediction

MAX_POINTS_TO_SOLVE = 20_000
_NEGLIGIBLE_EIGENVALUE = 1e-13


def kernel_machine(fields: Fields, x: Node, std: bool) -> Prediction:
    """What the kernel machine of these fields predicts at x, with its variance if `std` is set."""
    points = fields.array("points", ANY_SIZE, x.size)
    kernel, white_noise = build_kernel(fields.kernel, points)
    has_targets = "targets" in fields
    given = fields.array("targets" if has_targets else "weights", len(points), ANY_SIZE)
    if has_targets and "weights" in fields:
        raise ValueError("it has both `weights` and `targets`")
    outputs = given.shape[1]
    constant = fields.array("mean", outputs, default=0)
    trend = np.vstack([constant, fields.array("slope", x.size, outputs, default=0)])
    if std and "noise" not in fields:
        raise InputError(
            "the kernel machine has no `noise`, and so no standard deviation.",
            "Add that field, write the file with save_plain(..., std=True), or leave out --std.",
        )
    if not std and not has_targets:
        return Prediction(machine_mean(kernel, given, trend, x))

    root = cholesky(kernel, points, fields.array("noise", len(points)) + white_noise)
    weights = given
    if has_targets:
        weights = linalg.cho_solve((root, True), given - trend[0] - points @ trend[1:])
    if not std:
        return Prediction(machine_mean(kernel, weights, trend, x))
    added_variance = white_noise + float(fields.array("added_variance", default=0))
    covariances = _whitened_covariances(fields, len(points))
    if len(covariances) not in (1, outputs) or not any(term.factors for term in kernel):
        raise ValueError("its kernel is constant, or `whitened_covariance` does not fit the outputs")
    variances = [_variance(root, covariance, added_variance) for covariance in covariances]
    return _mean_and_variance(kernel, weights, trend, variances, x)


def machine_mean(kernel: Kernel, weights: Array, trend: Array, x: Node) -> Node:
    """The mean at x. Constant and linear terms need no sum over the points, so they join the trend."""
    trend = trend.copy()
    other_terms = []
    for term in kernel:
        if not term.factors:
            trend[0] += term.coefficient * weights.sum(axis=0)
        elif _is_linear(term):
            (dot,) = term.factors
            trend[0] += term.coefficient * dot.numbers[0] * weights.sum(axis=0)
            trend[1:] += term.coefficient * (dot.points * dot.scale**2).T @ weights
        else:
            other_terms.append(term)
    if not other_terms:
        return layers.linear(x, trend[1:], trend[0])
    return Node(KernelMachine(tuple(other_terms), weights, trend), x)


def cholesky(kernel: Kernel, points: Array, noise: Array | float) -> Array:
    """The lower Cholesky factor of the points' kernel matrix, with the noise on its diagonal."""
    if len(points) > MAX_POINTS_TO_SOLVE:
        raise UnsupportedError(f"{len(points):,} points are too many to solve for.", "Train a sparse model.")
    matrix = kernel_matrix(kernel, points, len(points)) + np.eye(len(points)) * noise
    try:
        return linalg.cholesky(matrix, lower=True)
    except linalg.LinAlgError:
        raise InputError("the kernel matrix is not positive definite.", "Give it more noise.") from None


def _is_linear(term: Term) -> bool:
    """Whether the term is a lone dot product of degree 1."""
    return len(term.factors) == 1 and term.factors[0].kind == "dot" and term.factors[0].numbers[1] == 1


def _whitened_covariances(fields: Fields, point_count: int) -> list[Array | None]:
    """A sparse model has one for all outputs, or one for each. An exact model has a single None."""
    if "whitened_covariance" not in fields:
        return [None]
    return list(fields.array("whitened_covariance", ANY_SIZE, point_count, point_count))


def _mean_and_variance(
    kernel: Kernel, weights: Array, trend: Array, variances: list[Variance], x: Node
) -> Prediction:
    """One operator for each group of outputs that share a variance. It returns their means, then that."""
    groups = np.split(np.arange(weights.shape[1]), len(variances))
    mean_parts = []
    variance_parts = []
    for variance, outputs in zip(variances, groups, strict=True):
        count = len(outputs)
        both = Node(KernelMachine(kernel, weights[:, outputs], trend[:, outputs], variance), x)
        mean_parts.append(t.take(both, 0, range(count)))
        variance_parts.append(t.take(both, 0, [count] * count))
    return Prediction(t.concat(mean_parts, 0), t.concat(variance_parts, 0))


def _variance(root: Array, covariance: Array | None, added: float) -> Variance:
    """k' L^-T (I - S) L^-1 k as sums of squares of triangular products, which halves the weights."""
    whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    if covariance is None:
        return Variance(_triangular(whitening), np.zeros((0, len(root))), added)
    eigenvalues, directions = np.linalg.eigh(np.eye(len(root)) - covariance)
    rows = np.sqrt(np.abs(eigenvalues))[:, None] * directions.T @ whitening
    positive = rows[eigenvalues > _NEGLIGIBLE_EIGENVALUE]
    negative = rows[eigenvalues < -_NEGLIGIBLE_EIGENVALUE]
    return Variance(_triangular(positive), _triangular(negative), added)


def _triangular(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, "r"))
