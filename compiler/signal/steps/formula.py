"""The `formula` step. The other steps that are plain arithmetic resolve to a `Formula` too."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from math import pi
from typing import Annotated

import numpy as np
from msgspec import Meta, field

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Limit
from onbeat.compiler.signal.builder import Builder
from onbeat.compiler.signal.channels import Names
from onbeat.compiler.signal.expression import interpret, parse, variables
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.resolved import ResolvedOnSamples
from onbeat.compiler.signal.step import EachChannelStep, Numbers

from .delay import align

_LARGEST_FIXED_EXPONENT = 1024


class FormulaStep(EachChannelStep, frozen=True, kw_only=True):
    """Computes an `expression`, such as `"angle * 0.5 + max(velocity, 0)"`.

    With `name`, it gives one new channel from the channels that the expression names. Without, it works on
    each of `channels`, which the expression calls `x`.

    An expression holds channels, numbers, `pi`, the signs `+ - * / ^ < <= > >=`, and the functions
    `abs sqrt exp log sin cos tan atan atan2 tanh floor min max`. It is parsed, and never run as Python. A
    result that is not finite becomes zero and raises the flag `SATURATED`.
    """

    op = "formula"

    expression: Annotated[str, Meta(max_length=1000)]
    name: str = ""

    def plan(self, planner: Planner) -> None:
        if not self.name:
            if "x" not in variables(parse(self.expression)):
                raise InputError(
                    "the formula has no `name`, and no x to stand for each of its `channels`.", "Give either."
                )
            plan_on_each_channel(planner, self, self.expression, {}, may_fail=True)
            return
        if self.channels != "*" or self.names or self.suffix:
            raise InputError(
                "a formula with a `name` gives one channel.", "Leave out `channels`, `names` and `suffix`."
            )
        plan_formula(planner, (self.name,), self.expression, channels={}, numbers={}, may_fail=True)


class Formula(ResolvedOnSamples, tag="Formula", frozen=True, kw_only=True):
    """Computes an expression for each of `names`.

    `channels` and `numbers` say what each variable stands for: one entry for all names, or one for each.
    """

    expression: str
    names: Names
    channels: dict[str, Names]
    numbers: dict[str, tuple[float, ...]] = field(default_factory=dict)
    may_fail: bool = False  # then a result that is not finite becomes zero, and raises SATURATED

    def build(self, builder: Builder) -> None:
        values = {variable: builder.read(names) for variable, names in self.channels.items()}
        values |= {variable: t.as_node(np.array(numbers)) for variable, numbers in self.numbers.items()}
        y = interpret(parse(self.expression), values, _FUNCTIONS)
        y = t.broadcast_to(y, np.broadcast_shapes(*(value.shape for value in values.values())))
        if self.may_fail:
            y = _zero_unless_finite(y)
        builder.write(self.names, y, self.label)


def plan_on_each_channel(
    planner: Planner,
    step: EachChannelStep,
    expression: str,
    numbers: Mapping[str, Numbers],
    *,
    may_fail: bool = False,
) -> None:
    """Plans an expression in which `x` stands for each of the step's channels."""
    chosen = planner.channels.find(step.channels)
    lists = {variable: tuple(np.atleast_1d(value).tolist()) for variable, value in numbers.items()}
    for values in lists.values():
        if len(values) not in (1, len(chosen)):
            raise InputError(
                f"a list has {len(values)} values for {len(chosen)} channels.",
                "Give one for each, or one number.",
            )
    names = step.result_names(planner.channels, chosen)
    plan_formula(planner, names, expression, channels={"x": chosen}, numbers=lists, may_fail=may_fail)


def plan_formula(
    planner: Planner,
    names: Names,
    expression: str,
    *,
    channels: dict[str, Names],
    numbers: dict[str, tuple[float, ...]],
    may_fail: bool = False,
) -> None:
    """Plans an expression. A variable that is in neither `channels` nor `numbers` is a channel's name."""
    channels = dict(channels)
    for variable in variables(parse(expression)):
        if variable not in channels and variable not in numbers:
            channels[variable] = (planner.channels.existing(variable),)
    if not channels:
        raise InputError("the formula reads no channel.", "For a constant, use an input and `fix`.")
    if len(channels) > 1:
        align(planner, itertools.chain.from_iterable(channels.values()))
    formula = Formula(
        label=planner.label,
        expression=expression,
        names=names,
        channels=channels,
        numbers=numbers,
        may_fail=may_fail,
    )
    planner.add(formula)
    pasts = []
    for place in range(len(names)):
        sources = [chosen[0] if len(chosen) == 1 else chosen[place] for chosen in channels.values()]
        pasts.append(planner.channels.joined(sources, is_rounded=True))
    planner.channels.write(names, pasts)


def _zero_unless_finite(y: Node) -> Node:
    fault = t.subtract(y, y)  # zero, or NaN where y is not finite
    # A limit turns that NaN into zero, and raises SATURATED.
    flagged = t.reshape(Node(Limit((0.0,), (0.0,)), t.reshape(fault, (-1, 1))), y.shape)
    return t.binary("keep_if", t.add(y, flagged), t.logical_not(fault))


def _power(base: Node, exponent: Node) -> Node:
    """A fixed whole exponent becomes products, which also take a negative base."""
    is_fixed = all(node.inputs or node.constant is not None for node in Graph((), (exponent,)).nodes)
    if is_fixed and exponent.size == 1:
        with np.errstate(all="ignore"):
            fixed = t.folded(exponent).item()
            if abs(fixed) <= _LARGEST_FIXED_EXPONENT:
                return layers.power(base, fixed)
    return t.unary("exp", t.multiply(t.unary("log", base), exponent))


def _has_minus_sign(x: Node) -> Node:
    """Also for -0, which a logger writes when it rounds a small negative value. Its reciprocal is -inf."""
    return t.binary("less", t.add(x, t.divide(1, x)), 0)


def _atan2(y: Node, x: Node) -> Node:
    side = t.subtract(1, t.multiply(_has_minus_sign(y), 2))  # -1 below the x axis, and else 1
    half_turn = t.binary("keep_if", t.multiply(side, pi), _has_minus_sign(x))
    off_y_axis = t.add(t.unary("atan", t.divide(y, x)), half_turn)
    on_y_axis = t.where(t.logical_not(y), half_turn, t.multiply(side, pi / 2))
    return t.where(t.logical_not(x), on_y_axis, off_y_axis)


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "number": t.as_node,
    "+": t.add,
    "-": t.subtract,
    "*": t.multiply,
    "/": t.divide,
    "^": _power,
    "<": partial(t.binary, "less"),
    ">": lambda a, b: t.binary("less", b, a),
    "<=": partial(t.binary, "less_equal"),
    ">=": lambda a, b: t.binary("less_equal", b, a),
    "min": partial(t.binary, "minimum"),
    "max": partial(t.binary, "maximum"),
    "atan2": _atan2,
    **{name: layers.FUNCTIONS[name] for name in "abs sqrt exp log sin cos tan atan tanh floor".split()},
}
