"""What the libraries' adapters share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# Takes and returns one array for each input or output, with one case along the first axis.
Predict = Callable[[Sequence[Any]], Sequence[Any]]


def in_steps(inputs: Sequence[Any], step: Predict, restart: Callable[[], object]) -> list[Any]:
    """One case after another. The last input is true where the state starts anew."""
    results = []
    for i, is_first in enumerate(inputs[-1]):
        if is_first:
            restart()
        results.append(step([x[i : i + 1] for x in inputs[:-1]]))
    return [np.concatenate(values) for values in zip(*results)]


def mixture(members: Sequence[Sequence[Any]], shares: Any = None) -> list[Any]:
    """The mean of the members' means and, if they have deviations, that of their mixture."""
    means, *spreads = (
        np.array([y.reshape(len(y), -1) for y in values], np.float64) for values in zip(*members)
    )
    mean = np.average(means, 0, shares)
    return [mean] + [np.sqrt(np.average(std**2 + (means - mean) ** 2, 0, shares)) for std in spreads]
