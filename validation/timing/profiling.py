"""Times a bundle in the way that its device allows."""

from pathlib import Path

import numpy as np
from msgspec.structs import replace

from onbeat.compiler.errors import CannotRunError, InputError
from onbeat.validation.bundle import Bundle
from onbeat.validation.devices import open_device, split_place
from onbeat.validation.devices.emulator import Emulator
from onbeat.validation.devices.host import Device, Runner
from onbeat.validation.devices.pipeline import PIPELINES
from onbeat.validation.devices.runtimes import RuntimeRunner, RuntimeTimer
from onbeat.validation.devices.serial_link import OVERFLOW, SerialBoard
from onbeat.validation.devices.ssh import LinuxBoard
from onbeat.validation.devices.stopwatch import Stopwatch
from onbeat.validation.devices.trtexec import SCRIPT, Results

from .latency import PACED_TICKS, Count, Job, LatencyReport, Machine
from .layer_times import can_mark, layer_times
from .pacing import measure

MAX_INSTRUCTIONS = 5e8  # a few seconds
CLOCK_TOLERANCE = 0.1


def find_results(bundle: Bundle, where: str | None, path: Path | None, has_own_data: bool) -> Results | None:
    """What trtexec exported, where that is what the options ask for."""
    manifest = bundle.manifest
    if path and (where or manifest.runtime != "tensorrt"):
        raise InputError("--results is for a TensorRT bundle, without --on.", "Leave out one of them.")
    kind, host = split_place(manifest, where)
    if manifest.runtime != "tensorrt" or not (path or kind == "ssh"):
        return None
    if has_own_data:
        raise InputError("trtexec runs only the cases that the bundle holds.", "Give --data to the build.")
    return Results.at(path) if path else Results.over_ssh(bundle, host)


def time_bundle(bundle: Bundle, job: Job, where: str | None, cc: str | None, layers: bool) -> LatencyReport:
    manifest, target = bundle.manifest, bundle.manifest.target
    if layers and not can_mark(manifest, where):
        raise InputError("--layers is for a C bundle on the host or in the emulator.", "Leave it out.")
    if manifest.runtime == "tensorrt":
        raise CannotRunError(
            "only a Jetson can time a TensorRT engine.",
            f"Give --on ssh:HOST, or run the bundle's {SCRIPT} there and give its folder with --results.",
        )
    if manifest.runtime != "c" and target.core and (target.lacking_here or where is None):
        raise CannotRunError(
            f"this machine's time would say nothing about {target.name}.",
            "Run `onbeat profile --on host` on the board, or build with --target host.",
        )
    with open_device(manifest, bundle.library, where) as device:
        report = _time_on(device, job, bundle.library, cc)
    return replace(report, layers=layer_times(bundle, job, report, cc)) if layers else report


def _time_on(device: Device, job: Job, library: bytes, cc: str | None) -> LatencyReport:
    if isinstance(device, Emulator):
        return estimate(device, job)
    if isinstance(device, SerialBoard):
        return _count_cycles(device, job, library)
    if isinstance(device, LinuxBoard):
        if device.is_emulated:
            return _in_place_of(device, job, library)
        device.take_rows(job.rows)
        return measure(job, device, device.warnings)
    if isinstance(device, RuntimeRunner):
        timer = RuntimeTimer(device, job.rows)
        return measure(job, timer, [f"The times are those of {device.version} called from Python."])
    assert isinstance(device, Runner)
    outputs = job.manifest.interface.output_size
    return measure(job, Stopwatch(device.step_function, device.state_pointer, job.rows, outputs, cc))


def estimate(emulator: Emulator, job: Job, most_instructions: float = MAX_INSTRUCTIONS) -> LatencyReport:
    """The verdict is on the worst tick, which may be one with bad input, times the margin."""
    target = job.manifest.target
    if not target.core:
        raise CannotRunError(
            f"{target.name} names no core and clock, so there is nothing to estimate a time for.",
            "Build for a board, or time it on the machine itself with --on ssh:HOST.",
        )
    emulator.steps(job.rows[: job.lead_in])
    rows = job.rows_from(job.lead_in, max(job.ticks or len(job.rows) - job.lead_in, job.fewest_ticks))
    counts = emulator.count(rows, np.inf if job.ticks else most_instructions)
    holds = bool((chain := job.manifest.interface.chain) and chain.holds)
    bad = emulator.count(np.full((1 + holds, rows.shape[1]), np.nan))
    # Where results are held, bad input need not meet a tick that runs the model. So add a held one to that.
    worst = counts.worst_cycles + bad.cycles.min() if holds else max(counts.worst_cycles, bad.worst_cycles)
    if chain and chain.spread:  # each step runs a slice, so the step before the first one shows the guards
        emulator.reset()
        emulator.steps(job.rows[:1])
        worst = counts.worst_cycles + emulator.count(np.full((1, rows.shape[1]), np.nan)).cycles[0]
    margin = PIPELINES[target.core].margin
    cycles = counts.each
    cycles[np.argmax(cycles)] = counts.worst_cycles
    cut = f"The emulator ran the first {len(cycles):,} of {len(rows):,} steps. --ticks sets how many."
    return job.report(
        "estimated",
        f"an emulated {target.core} at {target.clock_mhz:g} MHz",
        cycles * 1e3 / target.clock_mhz,
        worst * margin * 1e3 / target.clock_mhz,
        instructions=Count.of(counts.instructions),
        bad_input_instructions=int(bad.instructions[0]),
        cycles=Count(round(counts.typical_cycles), round(worst)),
        margin=margin,
        warnings=[cut] * (len(cycles) < len(rows)),
    )


def _count_cycles(board: SerialBoard, job: Job, library: bytes) -> LatencyReport:
    target = job.manifest.target
    board.reset()
    board.steps(job.rows_from(0, job.lead_in + (job.ticks or min(PACED_TICKS, len(job.rows)))))
    cycles = np.array(board.cycles[job.lead_in :])
    overflowed, cycles = (cycles == OVERFLOW).any(), np.where(cycles == OVERFLOW, 2**24, cycles)
    counted = {"counter": board.counter, "counter_ticks": Count.of(cycles)}
    if board.is_emulated:
        return replace(_in_place_of(board, job, library), **counted)
    if overflowed and 2**24 * 1e3 / target.clock_mhz <= job.budget:
        raise CannotRunError(
            "a step outlasts SysTick's 24 bits, so it cannot be timed.", "Use --on emulator."
        )
    warnings = ["A step outlasted SysTick's 24 bits, so it took longer than shown."] * bool(overflowed)
    warnings += [f"The board has no {target.core}, so it is not a {target.name}."] * (not board.has_its_core)
    warnings += [f"{board.resent} damaged or lost frames were sent again."] * bool(board.resent)
    if abs((clock := board.clock_mhz()) / target.clock_mhz - 1) <= CLOCK_TOLERANCE:
        clock = target.clock_mhz
    else:
        warnings.append(
            f"The board runs at about {clock:.0f} MHz, not {target.clock_mhz:g}. The times use that."
        )
    times, machine = cycles * 1e3 / clock, Machine(board.place, clock_mhz=clock)
    facts = {"cycles": Count.of(cycles), "machine": machine, "warnings": warnings}
    return job.report("measured", board.place, times, times.max(), **counted, **facts)


def _in_place_of(device: Device, job: Job, library: bytes) -> LatencyReport:
    report = estimate(Emulator(job.manifest, library), job)
    reason = f"The steps ran on {device.place}, whose times mean nothing. The verdict is the cycle model's."
    return replace(report, warnings=[reason, *report.warnings])
