"""Evens out the slices of a spread model by what each takes in the emulator."""

from collections.abc import Callable
from dataclasses import replace

from onbeat.compiler.program import Program
from onbeat.targets.manifest import Manifest
from onbeat.targets.package import Package
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.timing.latency import Job

EVEN, ROUNDS, MOST_INSTRUCTIONS = 1.35, 2, 2e9


def balanced(
    program: Program,
    built: Package,
    data: Data,
    pack: Callable[[Program], Package],
    describe: Callable[[Program, Package], Manifest],
) -> tuple[Program, Package]:
    """The build with the shortest longest slice.

    Flash and caches make the first guess at their cost rough.
    """
    manifest, steps = describe(program, built), program.interface.spread_over
    if steps == 1 or not manifest.target.core or rough_instructions(manifest) * steps > MOST_INSTRUCTIONS:
        return program, built
    job, tried = Job.of(manifest, data, None, None, None), []
    first = max(0, job.lead_in - steps)
    for round_ in range(ROUNDS + 1):
        emulator = Emulator(describe(program, built), built.files[manifest.library_file])
        emulator.steps(job.rows[:first])
        cycles = emulator.count(job.rows_from(first, steps)).each
        tried.append((float(cycles.max()), round_, program, built))
        if cycles.max() <= EVEN * cycles.mean() or round_ == ROUNDS:
            break
        program = replace(program, slice_cycles=(*program.slice_cycles, tuple(cycles.tolist())))
        built = pack(program)
    return min(tried, key=lambda entry: entry[:2])[2:]
