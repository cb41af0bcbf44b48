"""The steps that apply a fixed formula to each channel."""

from math import inf

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.signal.expression import LARGEST_NUMBER
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.step import EachChannelStep, Numbers

from .formula import plan_on_each_channel


class RectifyStep(EachChannelStep, frozen=True, kw_only=True):
    """Gives the absolute value."""

    op = "rectify"

    def plan(self, planner: Planner) -> None:
        plan_on_each_channel(planner, self, "abs(x)", {})


class ZscoreStep(EachChannelStep, frozen=True, kw_only=True):
    """Subtracts `mean` and divides by `std`. Each is a number, or a list with one for each channel."""

    op = "zscore"

    mean: Numbers = 0.0
    std: Numbers

    def plan(self, planner: Planner) -> None:
        if np.min(self.std, initial=1) <= 0:
            raise InputError(
                "a `std` is not positive.", "For a constant channel use 1, as scikit-learn does."
            )
        plan_on_each_channel(planner, self, "(x - mean) / std", {"mean": self.mean, "std": self.std})


class MinmaxStep(EachChannelStep, frozen=True, kw_only=True):
    """Scales so that `min` and `max` become the two ends of `range`.

    `min` and `max` are each a number, or a list with one for each channel.
    """

    op = "minmax"

    min: Numbers
    max: Numbers
    range: tuple[float, float] = (0.0, 1.0)

    def plan(self, planner: Planner) -> None:
        start, end = self.range
        expression = f"(x - low) / (high - low) * {end - start!r} + {start!r}"
        plan_on_each_channel(planner, self, expression, _low_and_high(self.min, self.max))


class ClipStep(EachChannelStep, frozen=True, kw_only=True):
    """Holds each channel between `min` and `max`. Each is a number, or a list with one for each channel."""

    op = "clip"
    allows_infinity = True

    min: Numbers = -inf
    max: Numbers = inf

    def plan(self, planner: Planner) -> None:
        plan_on_each_channel(planner, self, "min(max(x, low), high)", _low_and_high(self.min, self.max))


def _low_and_high(minimum: Numbers, maximum: Numbers) -> dict[str, Numbers]:
    """Returns both as finite numbers, since a manifest cannot store infinity."""
    low = np.atleast_1d(np.clip(minimum, -LARGEST_NUMBER, LARGEST_NUMBER))
    high = np.atleast_1d(np.clip(maximum, -LARGEST_NUMBER, LARGEST_NUMBER))
    can_be_compared = len(low) == len(high) or 1 in (len(low), len(high))
    if can_be_compared and (low >= high).any():
        raise InputError("a `min` is not below its `max`.", "Correct them.")
    return {"low": tuple(low.tolist()), "high": tuple(high.tolist())}
