"""The size and time of a build, to show what quantising bought."""

import numpy as np

from onbeat.compiler.errors import CannotRunError
from onbeat.targets.manifest import Manifest
from onbeat.validation.bundle import Cost
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices import open_device
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.devices.host import Runner
from onbeat.validation.devices.runtimes import RuntimeRunner, RuntimeTimer
from onbeat.validation.devices.stopwatch import Stopwatch

from .latency import Job

INSTRUCTIONS, MOST_IN_A_STEP = 1e6, 3e7  # to emulate
TIMED_NS, ROUNDS = 1e7, 7


def cost_of(manifest: Manifest, library: bytes, data: Data) -> Cost:
    try:
        time, kind = _step_time(manifest, library, data)
    except CannotRunError:
        time, kind = None, ""
    return Cost(manifest.flash_bytes, manifest.total_ram_bytes, time, kind)


def _step_time(manifest: Manifest, library: bytes, data: Data) -> tuple[float | None, str]:
    target, job = manifest.target, Job.of(manifest, data, None, None, None)
    rows = job.rows_from(job.lead_in, len(job.rows) - job.lead_in)
    if target.core and (manifest.runtime != "c" or rough_instructions(manifest) > MOST_IN_A_STEP):
        return None, ""
    with open_device(manifest, library) as device:
        device.steps(job.rows[: job.lead_in])
        if isinstance(device, Emulator):
            cycles = device.count(rows, INSTRUCTIONS).typical_cycles
            return (cycles / target.clock_mhz, "estimated") if target.core else (None, "")
        timer: RuntimeTimer | Stopwatch
        if isinstance(device, RuntimeRunner):
            timer = RuntimeTimer(device, rows)
        else:
            assert isinstance(device, Runner)
            timer = Stopwatch(
                device.step_function, device.state_pointer, rows, manifest.interface.output_size
            )
        steps = 1 + int(TIMED_NS / max(timer.mean(1), 1))
        return float(np.median([timer.mean(steps) for _ in range(ROUNDS)])) / 1e3, "measured"
