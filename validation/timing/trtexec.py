"""The verdict on the times that trtexec exports on a Jetson."""

import numpy as np
from msgspec import structs

from onbeat.compiler.files.reading import parsing
from onbeat.targets.runtimes.engine import WARM_UP_MS
from onbeat.validation.devices.device import Machine
from onbeat.validation.devices.trtexec import TIMES_FILE, Exports

from .job import Job
from .report import MEASURED, LatencyReport


def time_exports(exports: Exports, job: Job) -> LatencyReport:
    """Hold the slowest of trtexec's steps against the job's budget."""
    board = exports.board(job.manifest)
    with parsing(exports.origin / TIMES_FILE, "trtexec's times"):
        entries = exports.entries(TIMES_FILE)
        pairs = [(entry["latencyMs"], entry.get("startComputeMs", np.inf)) for entry in entries]
        times_ms, starts_ms = np.array(pairs, float).T
        if not (np.isfinite(times_ms) & (times_ms >= 0)).all():
            raise ValueError("a time is negative or not a number")
    # Older releases export the warm-up too. Its length is known only for the bundle's script.
    is_warm = starts_ms >= WARM_UP_MS
    if board.is_tied_to_bundle and is_warm.any():
        times_ms = times_ms[is_warm]
    caveat = "These are trtexec's times with the copies. A control loop's wake-up delay comes on top."
    report = job.report(
        kind=MEASURED,
        cpu=board.name,
        times=times_ms * 1e6,
        worst=times_ms.max() * 1e6,
        warnings=[*board.warnings, caveat],
    )
    return structs.replace(report, machine=Machine(board.name))
