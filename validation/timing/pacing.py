"""Times a step under Linux: back to back, and at the control rate."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from math import ceil
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from onbeat.compiler.errors import CannotRunError
from onbeat.compiler.ops import Array

from .latency import PACED_TICKS, Histogram, Job, LatencyReport, Machine, PacedRun, Percentiles

BACK_TO_BACK_TICKS = 10_000
MAX_RUN_NS = 10e9
MAX_ATTEMPTS = 3
NAP_NS = 50_000  # too short for a core to go into deep idle, or a hypervisor to take it away


class Timer(Protocol):
    """Steps over a job's rows, round and round, on a machine with an operating system."""

    def mean(self, steps: int | None = None) -> float: ...

    def ticks(self, count: int, period: int = 0, nap: int = 0) -> tuple[Array, Array]: ...

    def real_time_priority(self) -> AbstractContextManager[bool]: ...

    def machine(self) -> Machine: ...


def measure(job: Job, timer: Timer, warnings: Sequence[str] = ()) -> LatencyReport:
    interface, period = job.manifest.interface, job.period
    timer.ticks(max(job.lead_in + 1, interface.window) if interface.stream else 1)
    estimate = max(1.0, timer.mean(10))
    count = max(
        20, job.fewest_ticks, min(max(BACK_TO_BACK_TICKS, len(job.rows)), int(MAX_RUN_NS / 5 / estimate))
    )
    mean = timer.mean(count)
    starts, ends = timer.ticks(count)

    ticks = max(job.ticks or min(PACED_TICKS, max(5, ceil(MAX_RUN_NS / max(period, mean)))), job.fewest_ticks)
    with timer.real_time_priority() as real_time:
        runs = [_paced(timer, ticks, job)]
        while len(runs) < MAX_ATTEMPTS and was_disturbed(runs[-1][0], job):
            runs.append(_paced(timer, ticks, job, NAP_NS))
    (paced, histogram), machine = runs.pop(), timer.machine()

    warnings = list(warnings)
    if runs:
        missed = " and ".join(str(run.missed_deadlines) for run, _ in runs)
        warnings.append(
            f"The paced run was repeated with the core kept out of deep idle, as stalls of this machine had "
            f"cost it {missed} deadlines. A control loop here must keep its core awake too."
        )
    if was_disturbed(paced, job):
        warnings.append(
            "This machine disturbed the paced run: the model's own tick has room to spare. "
            "Use an idle machine, real-time priority or a real-time kernel."
        )
    elif paced.missed_deadlines and not paced.missed_by_compute:
        warnings.append(
            "No step took longer than the budget: the loop woke up late or could not keep the rate. "
            "Use an idle machine, real-time priority or a real-time kernel."
        )
    if ticks < PACED_TICKS:
        warnings.append(f"With {ticks} paced ticks, the 99.9th percentile is the maximum.")
    return job.report(
        "measured",
        machine.model,
        ends - starts,
        paced.response.max_us * 1e3,
        passed=paced.missed_deadlines == 0,
        real_time_priority=real_time,
        back_to_back_mean_us=mean / 1e3,
        paced=paced,
        disturbed_runs=[run for run, _ in runs],
        disturbed=was_disturbed(paced, job),
        histogram=histogram,
        machine=machine,
        warnings=warnings,
    )


def summarize(starts: Array, ends: Array, period: int, budget: float) -> PacedRun:
    due = np.arange(len(starts)) * period
    # Waiting for the tick before is no wake-up delay, though it counts against the deadline.
    free = np.maximum(due, np.concatenate([[0], ends[:-1]]))
    compute, response = ends - starts, ends - due
    return PacedRun(
        ticks=len(starts),
        compute=Percentiles.of(compute),
        wake_up=Percentiles.of(starts - free),
        response=Percentiles.of(response),
        missed_deadlines=int(np.sum(response > budget)),
        missed_by_compute=int(np.sum(compute > budget)),
    )


def _paced(timer: Timer, ticks: int, job: Job, nap: int = 0) -> tuple[PacedRun, Histogram]:
    starts, ends = timer.ticks(ticks, job.period, nap)
    if len(starts) < ticks:
        raise CannotRunError("a signal interrupted the paced run.", "Run it again.")
    busy = np.quantile(ends - starts, 1 - 0.5 / job.fewest_ticks, method="higher") / 1e3
    run = replace(
        summarize(starts, ends, job.period, job.budget), kept_awake=nap > 0, busy_tick_us=float(busy)
    )
    return run, Histogram.of(ends - np.arange(ticks) * job.period)


def was_disturbed(run: PacedRun, job: Job) -> bool:
    """Misses in a run whose usual tick has room to spare. A slow step of the model's own would recur."""
    has_room = 2e3 * (run.busy_tick_us + run.wake_up.median_us) < job.budget
    return run.missed_deadlines > 0 and has_room and 2e3 * run.compute.median_us < job.period
