"""Finds the kernel machine in the arithmetic that skl2onnx writes for a Gaussian process.

As plain layers it would be slow, and its weights could cancel unseen. So each value that is a function of the
distances to fixed points is also followed as a formula, and a product with weights becomes one operator.
"""

from dataclasses import dataclass, replace
from math import exp, sqrt
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.machines.posterior import machine_mean
from onbeat.compiler.ops import Array, Linear
from onbeat.compiler.ops.machine import Factor, Kind, Term
from onbeat.compiler.passes.fuse import affine_step


@dataclass(frozen=True, eq=False)
class _Points:
    x: Node
    values: Array


@dataclass(frozen=True)
class _Part:
    """A polynomial in the distance r or, with a kind, that factor of `stretch` * r."""

    points: _Points
    numbers: tuple[float, ...]
    kind: Kind | None = None
    stretch: float = 1.0


Formula = list[tuple[float, tuple[_Part, ...]]]  # a sum of products


class KernelFinder:
    def __init__(self) -> None:
        self._formulas: dict[Node, Formula] = {}

    def distances(self, x: Node, points: Array, squared: bool) -> Node:
        """[row of x, point]."""
        apart = t.subtract(t.expand_dims(x, [1]), points)
        result = t.reduce("add", t.multiply(apart, apart), [2], keep=False)
        result = result if squared else t.unary("sqrt", result)
        if x.shape[0] == 1:
            self._formulas[result] = _of(
                _Points(x, points.astype(np.float64)), (0, 0, 1) if squared else (0, 1)
            )
        return result

    def follow(self, kind: str, inputs: list[Any], result: Any) -> Any:
        """The result of an operator, or a kernel machine in its place."""
        if not isinstance(result, Node) or not any(
            isinstance(x, Node) and x in self._formulas for x in inputs
        ):
            return result
        if kind == "MatMul" and isinstance(inputs[1], np.ndarray) and inputs[0].size == len(inputs[1]):
            machine = _machine(
                self._formulas[inputs[0]], inputs[1].reshape(len(inputs[1]), -1).astype(np.float64)
            )
            return t.reshape(machine, result.shape) if machine else result
        operands = [self._formula(x) for x in inputs]
        same_size = all(x.size in (1, result.size) for x in inputs if x is not None)
        if same_size and None not in operands and (formula := _apply(kind, *operands)) is not None:  # type: ignore[arg-type]
            self._formulas[result] = formula
        return result

    def _formula(self, value: Any) -> Formula | None:
        if not isinstance(value, Node):
            return (
                [(float(value.flat[0]), ())]
                if value is not None and value.size and not np.ptp(value)
                else None
            )
        if value in self._formulas:
            return self._formulas[value]
        step = affine_step(value)
        node, offset = (
            (step.source, step.offset) if step and (step.scale == 1).all() else (value, np.zeros(1))
        )
        if not isinstance(op := node.op, Linear) or op.windows or op.bias.any() or np.ptp(offset):
            return None
        return [(1.0, (_Part(_Points(node.inputs[0], op.weights.T), (float(offset.flat[0]), 1), "dot"),))]


def _of(points: _Points, coefficients: Any) -> Formula:
    return [(1.0, (_Part(points, tuple(map(float, coefficients))),))]


def _as_polynomial(formula: Formula) -> tuple[_Points | None, Array] | None:
    parts = [part for _, product in formula for part in product]
    if any(part.kind or part.points is not parts[0].points for part in parts):
        return None
    total = np.zeros(1)
    for coefficient, product in formula:
        term = np.array([coefficient])
        for part in product:
            term = polynomial.polymul(term, part.numbers)
        total = polynomial.polyadd(total, term)
    return parts[0].points if parts else None, total


def _apply(kind: str, a: Formula, b: Formula | None = None, *_: Formula) -> Formula | None:
    points, c = _as_polynomial(a) or (None, np.zeros(0))
    number = b[0][0] if b and len(b) == 1 and not b[0][1] else None
    result: Formula | None = None
    if kind in ("Identity", "Transpose", "Cast"):
        result = a
    elif kind == "Neg" or (kind == "Div" and number):
        result = [(coefficient / (number or -1), product) for coefficient, product in a]
    elif kind in ("Add", "Sub") and b:
        result = a + [(coefficient * (1 if kind == "Add" else -1), product) for coefficient, product in b]
    elif kind == "Mul" and b:
        result = [(p * q, left + right) for p, left in a for q, right in b]
    elif kind == "Pow" and number and number in range(1, 9):
        result = a if number == 1 else _apply("Mul", a, _apply(kind, a, [(number - 1, ())]))
    elif points and len(c) in (2, 3) and not c[1:-1].any():
        squared = len(c) == 3
        if kind == "Sqrt" and squared and not c[0] and c[2] > 0:
            result = _of(points, (0, sqrt(c[2])))
        elif kind == "Exp" and c[-1] < 0:
            decay = (
                _Part(points, (1,), "gaussian", sqrt(-c[2]))
                if squared
                else _Part(points, (1,), "exponential", -c[1])
            )
            result = [(exp(c[0]), (decay,))]
        elif kind == "Pow" and squared and number and number < 0 < min(c[0], c[2]):
            result = [(c[0] ** number, (_Part(points, (-number,), "rational", sqrt(c[2] / c[0])),))]
    merged = result and _as_polynomial(result)
    return _of(merged[0], merged[1]) if merged and merged[0] else result


def _machine(formula: Formula, weights: Array) -> Node | None:
    # Each kernel divides the input by its own length scale.
    views = {part.points: _unscaled(part.points.x) for _, product in formula for part in product}
    source = next(
        (x for x in next(iter(views.values())) if all(x in other for other in views.values())), None
    )
    terms = []
    for coefficient, product in formula:
        parts = [part for part in product if part.kind]
        for plain in (part for part in product if not part.kind):
            host = next((p for p in parts if p.points is plain.points and p.kind == "exponential"), None)
            if host is None:
                return None
            numbers = polynomial.polymul(
                host.numbers, plain.numbers / host.stretch ** np.arange(len(plain.numbers))
            )
            parts[parts.index(host)] = replace(host, numbers=tuple(numbers.tolist()))
        if source is None or any(len(part.numbers) > 4 for part in parts):
            return None
        scales = [views[part.points][source] for part in parts]
        factors = (
            Factor(p.kind, p.points.values / scale, scale * p.stretch, p.numbers)
            for p, scale in zip(parts, scales, strict=True)
            if p.kind
        )
        terms.append(Term(float(coefficient), tuple(factors)))
    assert source
    return machine_mean(
        tuple(terms), weights, np.zeros((1 + source.size, weights.shape[1])), t.reshape(source, [-1])
    )


def _unscaled(x: Node) -> dict[Node, Array]:
    """The nodes that x is a positive multiple of, with the multiples."""
    found = {x: np.ones(x.size)}
    if (step := affine_step(x)) and not step.offset.any() and (step.scale > 0).all():
        found[step.source] = np.broadcast_to(step.scale, x.shape).ravel()
    return found
