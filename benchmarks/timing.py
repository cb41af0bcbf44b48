"""Times several contenders in turns, so that a slow spell of the machine hits them alike."""

from collections.abc import Callable, Mapping, Sequence
from statistics import median
from time import perf_counter_ns
from typing import Any

from .limits import limit_of

# One pass over a recording. Returns the mean time of a step in nanoseconds.
Pass = Callable[[], float]

ROUNDS = 15
MIN_TURN_NS = 30e6


class Time(float):
    """Of a step, in microseconds. Ours has its share of the machine's limit."""

    share = ""


def python_pass(step: Callable[[Any], object], rows: Sequence[Any]) -> Pass:
    def run() -> float:
        start = perf_counter_ns()
        for row in rows:
            step(row)
        return (perf_counter_ns() - start) / len(rows)

    return run


def race(contenders: Mapping[str, Pass], rounds: int = ROUNDS) -> dict[str, float]:
    """The median over the rounds of each contender's time for a step, in microseconds."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = perf_counter_ns()
            passes = []
            while perf_counter_ns() - start < MIN_TURN_NS:
                passes.append(run())
            times[name].append(median(passes))
    results = {name: Time(median(values) / 1e3) for name, values in times.items()}
    for name, time in results.items():
        if manifest := getattr(contenders[name], "manifest", None):
            limit, kind = limit_of(manifest)
            time.share = f"{100 * limit / time:.0f} % {kind}"
    return dict(results)
