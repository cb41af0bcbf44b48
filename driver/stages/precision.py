"""The stage that settles the number formats: narrower ones if the user asks, wider ones if need be."""

from dataclasses import replace
from functools import partial

from onbeat.compiler.program import Program
from onbeat.driver.precision.holdout import Split
from onbeat.driver.precision.reduce import Candidate, Reducer
from onbeat.targets.package import Package
from onbeat.validation.bundle import Cost
from onbeat.validation.timing.costs import cost_of

from .compiling import recompiled
from .trial import try_binary
from .values import Build

FEW_ROWS = 100


def choose_precision(build: Build) -> Build:
    if build.split:
        return _quantized(build, build.split)
    return _widened_if_it_misses(build)


def _widened_if_it_misses(build: Build) -> Build:
    """A kernel machine can lose more to float32 on real data than the front end's probes showed."""
    wider = build.program.widened()
    if wider is build.program:
        return build
    if try_binary(build.manifest, build.library, build.golden).miss:
        return recompiled(build, wider)
    return build


def _quantized(build: Build, split: Split) -> Build:
    """The cheapest build that keeps the bound."""
    reducer = Reducer(
        program=build.program,
        float_package=build.package,
        profile=build.settings.profile,
        runtime=build.settings.runtime,
        split=split,
        golden=build.golden,
        has_data=build.data_path is not None,
        compile=partial(_package_of, build),
        find_miss=partial(_miss_of, build),
        progress=build.settings.progress,
    )
    chosen = reducer.run()
    quantized = _with_candidate(build, chosen)
    notes = build.notes
    if chosen.report.proving_rows < FEW_ROWS:
        notes += (f"The proof rests on {chosen.report.proving_rows} rows. Give more data.",)
    return replace(quantized, costs=(_cost_of(build), _cost_of(quantized)), notes=notes)


def _with_candidate(build: Build, candidate: Candidate) -> Build:
    return replace(build, program=candidate.program, package=candidate.package, quantization=candidate.report)


def _package_of(build: Build, program: Program) -> Package:
    return recompiled(build, program).package


def _miss_of(build: Build, candidate: Candidate) -> str | None:
    tried = _with_candidate(build, candidate)
    return try_binary(tried.manifest, tried.library, tried.golden).miss


def _cost_of(build: Build) -> Cost:
    return cost_of(build.manifest, build.library, build.golden)
