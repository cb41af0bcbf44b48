"""Kernel machines: Gaussian processes, support vector machines and wavelet networks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import log, prod, sqrt
from typing import Any, Literal

import numpy as np

from .base import Array, Op, Shape, ShapeError, format_shape, nearest_float16

Kind = Literal["gaussian", "exponential", "rational", "dot", "tanh"]


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of the input x and each point z, both multiplied by `scale`. With r = |x - z|:

    gaussian      P(r^2) exp(-r^2)      `numbers` are the coefficients of P, the constant first
    exponential   P(r) exp(-r)          the same
    rational      (1 + r^2)^-a          (a,)
    dot           (x.z + a)^n           (a, n)
    tanh          tanh(x.z + a)         (a,)

    `scale` has one value for each input, or a row of them for each point. Zero leaves an input out.
    """

    kind: Kind
    points: Array
    scale: Array
    numbers: tuple[float, ...] = (1.0,)
    origin: Array | None = None  # of float16 points, which stays when they are rounded or chosen

    @property
    def is_stationary(self) -> bool:
        return self.kind not in ("dot", "tanh")

    @property
    def columns(self) -> Array:
        return np.flatnonzero(np.atleast_2d(self.scale).any(axis=0))

    @property
    def centre(self) -> Array:
        """Distances lose fewer digits when measured from the middle of the points."""
        if self.origin is not None:
            return self.origin
        return self.points.mean(axis=0).astype(np.float32) * np.float64(self.is_stationary)

    @property
    def stored_scale(self) -> Array:
        """With it, the kernels' exponentials have the base 2."""
        return self.scale * {"gaussian": 1 / sqrt(log(2)), "exponential": 1 / log(2)}.get(self.kind, 1)

    def in_float16(self) -> "Factor":
        """With each point moved to where the kernels can store it in 16 bits."""
        stored = nearest_float16(self.stored_scale) if self.scale.ndim > 1 else self.stored_scale
        divisor = np.where(stored == 0, 1, stored)
        points = self.centre + nearest_float16((self.points - self.centre) * divisor) / divisor
        scale = self.scale * stored / np.where(self.scale == 0, 1, self.stored_scale)
        return replace(self, points=points, scale=scale, origin=self.centre)

    def __call__(self, x: Array) -> Array:
        """[case, point], in the precision of x."""
        if x.dtype == np.float64 and self.is_stationary and self.scale.ndim == 1:
            from scipy.spatial.distance import cdist

            own, theirs = (
                (rows - self.centre)[:, self.columns] * self.scale[self.columns] for rows in (x, self.points)
            )
            return self._profile(cdist(own, theirs, "sqeuclidean"))
        total, centre = np.zeros((len(x), len(self.points)), x.dtype), self.centre
        for column in self.columns:
            scale = self.scale[..., column]
            own = (x[:, column, None] - x.dtype.type(centre[column])) * scale.astype(x.dtype)
            theirs = ((self.points[:, column] - centre[column]) * scale).astype(x.dtype)
            total += (own - theirs) ** 2 if self.is_stationary else own * theirs
        return self._profile(total)

    def on_points(self, chosen: Array) -> "Factor":
        scale = self.scale[chosen] if self.scale.ndim > 1 else self.scale
        return replace(self, points=self.points[chosen], scale=scale)

    def diagonal(self, x: Array) -> Array:
        """With each case as its own point."""
        return self._profile(np.sum((x * self.scale.astype(x.dtype)) ** 2, axis=1) * (not self.is_stationary))

    def _profile(self, total: Array) -> Array:
        numbers = np.array(self.numbers, total.dtype)
        if self.kind in ("gaussian", "exponential"):
            argument = total if self.kind == "gaussian" else np.sqrt(total)
            return np.polyval(numbers[::-1], argument) * np.exp(-argument)
        if self.kind == "rational":
            return np.exp(-numbers[0] * np.log1p(total))
        return np.tanh(total + numbers[0]) if self.kind == "tanh" else (total + numbers[0]) ** int(numbers[1])


@dataclass(frozen=True)
class Term:
    coefficient: float
    factors: tuple[Factor, ...] = ()


Kernel = tuple[Term, ...]


def kernel_product(a: Kernel, b: Kernel) -> Kernel:
    return tuple(Term(s.coefficient * t.coefficient, s.factors + t.factors) for s in a for t in b)


def kernel_matrix(kernel: Kernel, x: Array, points: int) -> Array:
    terms = (prod((factor(x) for factor in term.factors), start=term.coefficient) for term in kernel)
    return sum(map(np.asarray, terms), np.zeros((len(x), points), x.dtype)).astype(x.dtype)


def balanced_order(weights: Array, block: int) -> Array:
    """An order that keeps each lane's sum small: blocks of either sign in turn, the largest weights last."""
    blocks = np.argsort(weights, kind="stable").reshape(-1, block)
    turns = np.arange(len(blocks))
    both_ends = [blocks[i // 2] if i % 2 else blocks[-1 - i // 2][::-1] for i in turns]
    return np.concatenate(both_ends[::-1])


@dataclass(frozen=True, eq=False)
class Variance:
    """k(x, x) + added - |explained @ k|^2 + |restored @ k|^2. Both matrices are upper triangular."""

    explained: Array
    restored: Array
    added: float = 0.0


@dataclass(frozen=True, eq=False)
class KernelMachine(Op):
    """`k @ weights + [1, x] @ trend`, where k is the kernel between x and each point; then any variance.

    `wide` computes in float64, for weights that cancel.
    """

    kernel: Kernel
    weights: Array
    trend: Array
    variance: Variance | None = None
    wide: bool = False

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.kernel for factor in term.factors]

    @property
    def points(self) -> Array:
        return self.factors[0].points

    def on_points(self, chosen: Array) -> "KernelMachine":
        """Its mean from these points alone, in this order."""
        machine = self.with_factors(factor.on_points(chosen) for factor in self.factors)
        return replace(machine, weights=self.weights[chosen], variance=None)

    def with_factors(self, factors: Iterable[Factor]) -> "KernelMachine":
        given = iter(factors)
        kernel = (Term(term.coefficient, tuple(next(given) for _ in term.factors)) for term in self.kernel)
        return replace(self, kernel=tuple(kernel))

    @property
    def has_half_points(self) -> bool:
        return self.factors[0].origin is not None

    def result_shape(self, *shapes: Shape) -> Shape:
        if shapes[0] != self.points.shape[1:]:
            raise ShapeError(
                f"its points have {self.points.shape[1]} features, not {format_shape(shapes[0])}"
            )
        return (self.trend.shape[1] + (self.variance is not None),)

    def evaluate(self, *values: Array) -> Array:
        chunks = -(-len(values[0]) * len(self.points) // 2**20)
        # The search for fewer points must see what float32 costs.
        precision = np.float32 if self.has_half_points and not self.wide else np.float64
        return np.concatenate([self.predict(x, precision) for x in np.array_split(values[0], chunks)])

    def predict(self, rows: Array, precision: Any) -> Array:
        x = rows.astype(precision)
        k, trend = kernel_matrix(self.kernel, x, len(self.points)), self.trend.astype(precision)
        # The kernel orders its sum so that adding costs less than the terms' own rounding.
        mean = k.astype(np.float64) @ self.weights.astype(precision) + trend[0] + x @ trend[1:]
        if self.variance is None:
            return mean
        prior = sum(
            prod((f.diagonal(x) for f in term.factors), start=term.coefficient) for term in self.kernel
        )
        explained, restored = (
            np.sum((k @ matrix.T.astype(precision)) ** 2, axis=1)
            for matrix in (self.variance.explained, self.variance.restored)
        )
        return np.column_stack([mean, np.maximum(prior + self.variance.added - explained + restored, 0)])

    @property
    def weight_count(self) -> int:
        matrices = (self.variance.explained, self.variance.restored) if self.variance else ()
        per_point = sum(len(factor.columns) for factor in self.factors)
        return len(self.points) * per_point + self.weights.size + int(sum(map(np.count_nonzero, matrices)))

    def multiplies(self, result: Shape) -> int:
        return self.weight_count

    def describe(self) -> str:
        kernel = " + ".join(" * ".join(f.kind for f in term.factors) or "constant" for term in self.kernel)
        extras = ", variance" * bool(self.variance) + ", float64" * self.wide + ", f16" * self.has_half_points
        return f"kernel machine, {len(self.points)} points, {kernel}{extras}"
