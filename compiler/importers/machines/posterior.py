"""Solves a kernel machine's weights and variance in float64, and puts it into the graph."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError, UnsupportedError
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Array, KernelMachine
from onbeat.compiler.ops.machine import Kernel, Term, Variance, kernel_matrix

from .kernels import build_kernel, kernel_description
from .plain_file import Fields

MAX_POINTS_TO_SOLVE = 20_000


@dataclass(frozen=True)
class Prediction:
    mean: Node
    variance: Node | None = None

    def scaled(self, scale: Array, offset: Array) -> "Prediction":
        variance = self.variance and t.multiply(self.variance, scale**2)
        return Prediction(t.add(t.multiply(self.mean, scale), offset), variance)


def averaged(members: list[Prediction], shares: Array | None = None) -> Prediction:
    """The variance is that of the mixture: the members' own, plus that of their means."""
    if len({member.mean.shape for member in members}) != 1:
        raise ValueError("its members are missing, or differ in their outputs")
    weights = np.ones(len(members)) if shares is None else np.asarray(shares, np.float64)

    def mean_of(values: Node) -> Node:
        shaped = (weights / weights.sum()).reshape(-1, *[1] * (values.ndim - 1))
        return t.reduce("add", t.multiply(values, shaped), [0], keep=False)

    means = t.stack([member.mean for member in members], 0)
    variances = [member.variance for member in members if member.variance]
    if len(variances) < len(members):
        return Prediction(mean_of(means))
    apart = t.subtract(means, mean_of(means))
    return Prediction(mean_of(means), mean_of(t.add(t.stack(variances, 0), t.multiply(apart, apart))))


def no_variance(what: str) -> InputError:
    return InputError(f"{what} has no predictive standard deviation.", "Leave out --std.")


def kernel_machine(fields: Fields, x: Node, std: bool) -> Prediction:
    points = fields.array("points", -1, x.size)
    kernel, white = build_kernel(kernel_description(fields), points)
    given = fields.array("targets" if "targets" in fields else "weights", len(points), -1)
    if "targets" in fields and "weights" in fields:
        raise ValueError("it has both `weights` and `targets`")
    outputs = given.shape[1]
    trend = np.vstack(
        [fields.array("mean", outputs, default=0), fields.array("slope", x.size, outputs, default=0)]
    )
    if std and "noise" not in fields:
        raise InputError(
            "the kernel machine has no `noise`, and so no standard deviation.",
            "Add that field, write the file with save_plain(..., std=True), or leave out --std.",
        )
    if std or "targets" in fields:
        root = cholesky(kernel, points, fields.array("noise", len(points)) + white)
    if "targets" in fields:
        given = linalg.cho_solve((root, True), given - trend[0] - points @ trend[1:])
    if not std:
        return Prediction(machine_mean(kernel, given, trend, x))

    added = white + float(fields.array("added_variance", default=0))
    covariances: list[Array | None] = [None]
    if "whitened_covariance" in fields:
        covariances = list(fields.array("whitened_covariance", -1, len(points), len(points)))
    if len(covariances) not in (1, outputs) or not any(term.factors for term in kernel):
        raise ValueError("its kernel is constant, or `whitened_covariance` does not fit the outputs")
    means, variances = [], []
    for covariance, part in zip(covariances, np.split(np.arange(outputs), len(covariances)), strict=True):
        both = Node(
            KernelMachine(kernel, given[:, part], trend[:, part], _variance(root, covariance, added)), x
        )
        means.append(t.take(both, 0, range(len(part))))
        variances.append(t.take(both, 0, [len(part)] * len(part)))
    return Prediction(t.concat(means, 0), t.concat(variances, 0))


def machine_mean(kernel: Kernel, weights: Array, trend: Array, x: Node) -> Node:
    """Constant and linear terms need no sum over the points, so they join the trend."""
    trend, rest = trend.copy(), list[Term]()
    for term in kernel:
        (first, *others) = term.factors or (None,)
        if first is None:
            trend[0] += term.coefficient * weights.sum(axis=0)
        elif not others and first.kind == "dot" and first.numbers[1] == 1:
            trend[0] += term.coefficient * first.numbers[0] * weights.sum(axis=0)
            trend[1:] += term.coefficient * (first.points * first.scale**2).T @ weights
        else:
            rest.append(term)
    return (
        Node(KernelMachine(tuple(rest), weights, trend), x) if rest else layers.linear(x, trend[1:], trend[0])
    )


def cholesky(kernel: Kernel, points: Array, noise: Array | float) -> Array:
    if len(points) > MAX_POINTS_TO_SOLVE:
        raise UnsupportedError(f"{len(points):,} points are too many to solve for.", "Train a sparse model.")
    try:
        return linalg.cholesky(
            kernel_matrix(kernel, points, len(points)) + np.eye(len(points)) * noise, lower=True
        )
    except linalg.LinAlgError:
        raise InputError("the kernel matrix is not positive definite.", "Give it more noise.") from None


def _variance(root: Array, covariance: Array | None, added: float) -> Variance:
    """k' L^-T (I - S) L^-1 k as sums of squares of triangular products, which halves the weights."""
    whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    if covariance is None:
        return Variance(_triangular(whitening), np.zeros((0, len(root))), added)
    sizes, directions = np.linalg.eigh(np.eye(len(root)) - covariance)
    rows = np.sqrt(np.abs(sizes))[:, None] * directions.T @ whitening
    return Variance(_triangular(rows[sizes > 1e-13]), _triangular(rows[sizes < -1e-13]), added)


def _triangular(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, "r"))
