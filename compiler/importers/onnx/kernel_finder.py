"""Finds the kernel machine in the arithmetic that skl2onnx writes for a Gaussian process.

As plain layers it would be slow, and its weights could cancel unseen. So each value that is a function of the
distances to fixed points is also followed as a formula, and a product with weights becomes one operator.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import exp, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.machines.posterior import machine_mean
from onbeat.compiler.ops import Array, Linear
from onbeat.compiler.ops.machine import Factor, Kind, Term
from onbeat.compiler.passes.fuse import affine_step

_WHOLE_EXPONENTS = range(1, 9)  # these powers are multiplied out
_MOST_NUMBERS = 4  # that a factor of the operator can hold


@dataclass(frozen=True, eq=False)
class _Points:
    """Fixed points, and the value whose distance r from each of them is measured."""

    x: Node
    values: Array


@dataclass(frozen=True)
class _Part:
    """A polynomial in the distance r or, with a kind, that `Factor` of `stretch` * r."""

    points: _Points
    numbers: tuple[float, ...]
    kind: Kind | None = None
    stretch: float = 1.0


class _Product(NamedTuple):
    """A number times some parts."""

    coefficient: float
    parts: tuple[_Part, ...] = ()


class _Polynomial(NamedTuple):
    """A polynomial in the distance to these points, with the constant first."""

    points: _Points
    coefficients: Array


_Formula = list[_Product]  # their sum


class KernelFinder:
    """Keeps a formula beside each node that is a function of the distances to fixed points."""

    def __init__(self) -> None:
        self._formulas: dict[Node, _Formula] = {}

    def distances(self, x: Node, points: Array, squared: bool) -> Node:
        """The distances as [row of x, point]. For a single row, a formula starts here."""
        apart = t.subtract(t.expand_dims(x, [1]), points)
        result = t.reduce("add", t.multiply(apart, apart), [2], keep=False)
        if not squared:
            result = t.unary("sqrt", result)
        if x.shape[0] == 1:
            coefficients = (0, 0, 1) if squared else (0, 1)
            self._formulas[result] = _from_polynomial(_Points(x, points.astype(np.float64)), coefficients)
        return result

    def follow(self, kind: str, inputs: list[Any], result: Any) -> Any:
        """The result of an operator, or a kernel machine in its place."""
        reads_a_formula = any(isinstance(x, Node) and x in self._formulas for x in inputs)
        if not isinstance(result, Node) or not reads_a_formula:
            return result
        if kind == "MatMul" and isinstance(inputs[1], np.ndarray) and inputs[0].size == len(inputs[1]):
            weights = inputs[1].reshape(len(inputs[1]), -1).astype(np.float64)
            machine = _machine(self._formulas[inputs[0]], weights)
            return result if machine is None else t.reshape(machine, result.shape)

        operands = []
        for x in inputs:
            operand = self._formula(x)
            if operand is None or x.size not in (1, result.size):
                return result
            operands.append(operand)
        formula = _apply(kind, operands[0], operands[1] if len(operands) > 1 else None)
        if formula is not None:
            self._formulas[result] = formula
        return result

    def _formula(self, value: Node | Array | None) -> _Formula | None:
        if value is None:
            return None
        if not isinstance(value, Node):
            is_one_number = value.size > 0 and not np.ptp(value)
            return [_Product(float(value.flat[0]))] if is_one_number else None
        if value in self._formulas:
            return self._formulas[value]
        return _as_dot_product(value)


def _as_dot_product(value: Node) -> _Formula | None:
    """A dense layer without a bias, plus one number, is a linear kernel whose points are the weights."""
    node = value
    offset = np.zeros(1)
    step = affine_step(value)
    if step and (step.scale == 1).all():
        node = step.source
        offset = step.offset
    op = node.op
    if not isinstance(op, Linear) or op.windows or op.bias.any() or np.ptp(offset):
        return None
    part = _Part(_Points(node.inputs[0], op.weights.T), (float(offset.flat[0]), 1), "dot")
    return [_Product(1.0, (part,))]


def _from_polynomial(points: _Points, coefficients: Iterable[float]) -> _Formula:
    return [_Product(1.0, (_Part(points, tuple(map(float, coefficients))),))]


def _all_parts(formula: _Formula) -> list[_Part]:
    parts: list[_Part] = []
    for product in formula:
        parts += product.parts
    return parts


def _as_polynomial(formula: _Formula) -> _Polynomial | None:
    """The formula multiplied out, if it is made of polynomials in one distance."""
    parts = _all_parts(formula)
    if not parts or any(part.kind or part.points is not parts[0].points for part in parts):
        return None
    total = np.zeros(1)
    for product in formula:
        term = np.array([product.coefficient])
        for part in product.parts:
            term = polynomial.polymul(term, part.numbers)
        total = polynomial.polyadd(total, term)
    return _Polynomial(parts[0].points, total)


def _as_number(formula: _Formula | None) -> float | None:
    if formula and len(formula) == 1 and not formula[0].parts:
        return formula[0].coefficient
    return None


def _merged(formula: _Formula) -> _Formula:
    """The same formula, as one polynomial where it is one."""
    whole = _as_polynomial(formula)
    return formula if whole is None else _from_polynomial(whole.points, whole.coefficients)


def _apply(kind: str, a: _Formula, b: _Formula | None) -> _Formula | None:
    """The formula of an operator's result, or None if that is no kernel."""
    number = _as_number(b)
    result: _Formula | None
    if kind in ("Identity", "Transpose", "Cast"):
        result = a
    elif kind == "Neg":
        result = _divided(a, -1)
    elif kind == "Div" and number:
        result = _divided(a, number)
    elif kind == "Add" and b:
        result = a + b
    elif kind == "Sub" and b:
        result = a + _divided(b, -1)
    elif kind == "Mul" and b:
        result = _multiplied(a, b)
    elif kind == "Pow" and number and number in _WHOLE_EXPONENTS:
        result = _whole_power(a, int(number))
    else:
        result = _function_of_distance(kind, a, number)
    return None if result is None else _merged(result)


def _divided(formula: _Formula, divisor: float) -> _Formula:
    return [_Product(product.coefficient / divisor, product.parts) for product in formula]


def _multiplied(a: _Formula, b: _Formula) -> _Formula:
    products = []
    for left in a:
        products += [_Product(left.coefficient * right.coefficient, left.parts + right.parts) for right in b]
    return products


def _whole_power(base: _Formula, exponent: int) -> _Formula:
    result = base
    for _ in range(exponent - 1):
        result = _multiplied(base, _merged(result))
    return result


def _function_of_distance(kind: str, argument: _Formula, exponent: float | None) -> _Formula | None:
    """A root, an exponential or a negative power of `constant + slope * r` or `constant + slope * r^2`."""
    whole = _as_polynomial(argument)
    if whole is None or len(whole.coefficients) not in (2, 3) or whole.coefficients[1:-1].any():
        return None
    points = whole.points
    constant = whole.coefficients[0]
    slope = whole.coefficients[-1]
    is_squared = len(whole.coefficients) == 3
    if kind == "Sqrt" and is_squared and constant == 0 and slope > 0:
        return _from_polynomial(points, (0, sqrt(slope)))
    if kind == "Exp" and slope < 0:
        if is_squared:
            return [_Product(exp(constant), (_Part(points, (1,), "gaussian", sqrt(-slope)),))]
        return [_Product(exp(constant), (_Part(points, (1,), "exponential", -slope),))]
    if kind == "Pow" and is_squared and exponent is not None and exponent < 0 < min(constant, slope):
        part = _Part(points, (-exponent,), "rational", sqrt(slope / constant))
        return [_Product(constant**exponent, (part,))]
    return None


def _machine(formula: _Formula, weights: Array) -> Node | None:
    """The operator for `formula @ weights`, or None if it cannot hold this formula."""
    # Each kernel divides the input by its own length scale, so the input is what all of them share.
    multiples = {part.points: _unscaled(part.points.x) for part in _all_parts(formula)}
    source = _shared_node(list(multiples.values()))
    if source is None:
        return None
    terms = []
    for product in formula:
        parts = _with_polynomials_absorbed(product.parts)
        if parts is None or any(len(part.numbers) > _MOST_NUMBERS for part in parts):
            return None
        factors = []
        for part in parts:
            assert part.kind
            scale = multiples[part.points][source]
            factors.append(Factor(part.kind, part.points.values / scale, scale * part.stretch, part.numbers))
        terms.append(Term(float(product.coefficient), tuple(factors)))
    no_trend = np.zeros((1 + source.size, weights.shape[1]))
    return machine_mean(tuple(terms), weights, no_trend, t.reshape(source, [-1]))


def _shared_node(candidates: list[dict[Node, Array]]) -> Node | None:
    for node in candidates[0]:
        if all(node in others for others in candidates):
            return node
    return None


def _with_polynomials_absorbed(parts: tuple[_Part, ...]) -> list[_Part] | None:
    """Move each polynomial into an exponential of the same distance, as in a Matern kernel."""
    factors = [part for part in parts if part.kind]
    for plain in parts:
        if plain.kind:
            continue
        hosts = [part for part in factors if part.points is plain.points and part.kind == "exponential"]
        if not hosts:
            return None
        host = hosts[0]
        in_stretched_distance = plain.numbers / host.stretch ** np.arange(len(plain.numbers))
        numbers = polynomial.polymul(host.numbers, in_stretched_distance)
        factors[factors.index(host)] = replace(host, numbers=tuple(numbers.tolist()))
    return factors


def _unscaled(x: Node) -> dict[Node, Array]:
    """The nodes that x is a positive multiple of, with the multiples."""
    found = {x: np.ones(x.size)}
    step = affine_step(x)
    if step and not step.offset.any() and (step.scale > 0).all():
        found[step.source] = np.broadcast_to(step.scale, x.shape).ravel()
    return found
