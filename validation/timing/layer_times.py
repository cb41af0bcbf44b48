"""Where a step's time goes. This runs a build of the bundle's source with a mark ahead of each layer."""

from dataclasses import dataclass

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.targets.c.probes import EMPTY_MARK, FIRST_LAYER_MARK
from onbeat.targets.probing import BundleSource, MarkedBuild
from onbeat.validation.bundle import Bundle
from onbeat.validation.devices.emulator import Emulator
from onbeat.validation.devices.host import Runner, pointer

from .job import Job
from .report import ESTIMATED, LatencyReport, LayerTime

EMULATED_STEPS = 200
EMULATED_INSTRUCTIONS = 1e6  # after these, the emulator stops early
TIMED_ROUNDS = 5  # after one more, which warms the caches
TIMED_US = 3e5  # for all of those rounds
MOST_STEPS_IN_ROUND = 2000


@dataclass(frozen=True)
class _Measurement:
    """Each array has an entry for each layer."""

    runs: Array  # how often it ran
    times_us: Array  # of one run
    instructions: Array  # of all runs, or 0 where they were not counted


def layer_times(bundle: Bundle, job: Job, report: LatencyReport, cc: str | None) -> list[LayerTime]:
    """Each layer's time in a step that runs it. `report` is that of the shipped library."""
    source = BundleSource(bundle.manifest, bundle.read)
    if report.kind == ESTIMATED:
        build = source.with_marks(reads_clock=False)
        measured = _in_emulator(build, job)
    else:
        build = source.with_marks(reads_clock=True, cc=cc)
        measured = _on_this_machine(build, job, report.back_to_back_mean_us)

    times = measured.times_us
    if bundle.manifest.interface.spread_over > 1:
        # A layer may take many slices, so give its time in the mean step.
        times = times * measured.runs / measured.runs.max()
        instructions = measured.instructions / max(measured.runs.max(), 1)
    else:
        instructions = measured.instructions / np.maximum(measured.runs, 1)
    shares = times / (times.sum() or 1)
    return [
        LayerTime(
            name=layer.name,
            operation=layer.title,
            time_us=float(times[index]),
            share=float(shares[index]),
            instructions=round(float(instructions[index])) or None,
        )
        for index, layer in enumerate(build.layers)
    ]


def _in_emulator(build: MarkedBuild, job: Job) -> _Measurement:
    manifest = build.manifest
    emulator = Emulator(manifest, build.library)
    emulator.steps(job.rows[: job.lead_in])
    rows = job.rows_from(job.lead_in, max(EMULATED_STEPS, manifest.interface.spread_over))
    totals = emulator.count_between_marks(rows, build.marks, EMULATED_INSTRUCTIONS)
    runs, instructions, cycles = totals[FIRST_LAYER_MARK:].T
    return _Measurement(runs, cycles / np.maximum(runs, 1) / manifest.target.clock_mhz, instructions)


def _on_this_machine(build: MarkedBuild, job: Job, step_us: float) -> _Measurement:
    """The rate of the CPU's counter is unknown, so the marks only share out the shipped library's time."""
    runner = Runner(build.manifest, build.library)
    runner.steps(job.rows[: job.lead_in])
    most_steps = max(MOST_STEPS_IN_ROUND, job.fewest_ticks)
    steps = int(np.clip(TIMED_US / TIMED_ROUNDS / step_us, job.fewest_ticks, most_steps))

    totals = np.zeros((build.marks, 2), np.uint64)
    counted, visits = totals.T  # views, which each round fills anew
    rounds = []
    for _ in range(1 + TIMED_ROUNDS):
        runner.steps(job.rows_from(job.lead_in, steps))
        runner.function("take_marks")(pointer(totals))
        rounds.append(counted / np.maximum(visits, 1))
    by_mark = np.median(rounds[1:], axis=0)
    by_layer = np.maximum(by_mark[FIRST_LAYER_MARK:] - by_mark[EMPTY_MARK], 0)
    runs = visits[FIRST_LAYER_MARK:].astype(float)
    times_us = by_layer * step_us * steps / ((by_layer @ runs) or 1)
    return _Measurement(runs, times_us, np.zeros(len(runs)))
