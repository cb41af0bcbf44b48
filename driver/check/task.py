"""One recipe on one target: its build, its parity and its time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter

import numpy as np
from msgspec import structs

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import CompilerBugError, OnbeatError, first_line
from onbeat.compiler.program import Overrides, compile_source
from onbeat.compiler.recipe import Demands
from onbeat.driver.stages.assemble import BuildOptions, assemble
from onbeat.targets import find_profile
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.dataset import Data
from onbeat.validation.data.read import read_data
from onbeat.validation.devices import EMULATOR, open_device, split_place
from onbeat.validation.devices.emulator import rough_instructions
from onbeat.validation.parity.origin import Libraries, Origin
from onbeat.validation.parity.verification import FAILED_CASE, Trace, Verification
from onbeat.validation.timing.latency import Job
from onbeat.validation.timing.layer_times import can_mark, layer_times
from onbeat.validation.timing.profiling import time_bundle

from . import cache, demands
from .report import TargetResult, verdict, verdict_on

EMULATED_INSTRUCTIONS, BOARD_ROWS = 3e9, 20_000  # past these, the bundle's own part of the data is verified


@dataclass(frozen=True)
class Options:
    out: Path = Path("build/check")
    data: Path | None = None
    columns: Sequence[str] = ()
    truth: Sequence[str] = ()
    places: dict[str, str] = field(default_factory=dict)  # --on, by target
    ticks: int | None = None
    stress: bool = False
    layers: bool = False
    use_cache: bool = True
    allow_pickle: bool = False
    reference_python: Path | None = None


@dataclass(eq=False)
class Task:
    """A source that is a bundle is checked as it is."""

    source: Path
    result: TargetResult
    demands: Demands
    folder: Path
    options: Options
    libraries: Libraries
    traces: list[Trace] = field(default_factory=list)
    bundle: Bundle | None = None
    data: Data | None = None

    @property
    def where(self) -> str | None:
        places = self.options.places
        return places.get(self.result.target) or places.get(self.result.profile) or places.get("")

    @property
    def is_alone(self) -> bool:
        """Its time is measured, so nothing else may run meanwhile."""
        with suppress(OnbeatError):
            return bool(self.bundle and split_place(self.bundle.manifest, self.where)[0] != EMULATOR)
        return False

    def prepare(self) -> None:
        """All that may run beside other tasks. A board serves one at a time."""
        if not self.result.verdicts:
            with self._checking("build"):
                self._build()
        if not (self.where and self.is_alone):
            self._verify()
        if not self.is_alone:
            self._time()

    def finish(self) -> None:
        if self.where and self.is_alone:
            self._verify()
            self.libraries.close()
        if self.is_alone:
            self._time()

    def _build(self) -> None:
        result, options, data_path = self.result, self.options, self.options.data
        if self.folder == self.source:
            (bundle := Bundle(self.source)).check_files()
        else:
            profile = find_profile(result.target, self.source.parent)
            result.profile, own = profile.name, self.demands
            overrides = Overrides(
                columns=tuple(options.columns),
                max_error=own.max_error,
                precision=own.precision,
                allow_pickle=options.allow_pickle,
            )
            program = compile_source(self.source, overrides)
            build = BuildOptions(
                "c", data_path, options.columns, None, options.reference_python, str, self.libraries
            )
            key, data_path = cache.key_of(program, profile, build), data_path or program.data_path
            found = cache.cached(self.folder, key) if options.use_cache else None
            bundle = found or assemble(program, profile, self.folder, build)
            cache.remember(self.folder, key)
            result.cached = bool(found)
        manifest = bundle.manifest
        self.data = (
            read_data(data_path, manifest.interface, options.columns, options.truth)
            if data_path
            else bundle.golden()
        )
        result.bundle, result.precision, result.multiplies = (
            str(bundle.path),
            manifest.precision,
            manifest.multiplies,
        )
        result.memory, self.bundle = demands.footprint(manifest, self.demands), bundle
        state = (
            "is unchanged" if result.cached else "is intact" if self.folder == self.source else "was built"
        )
        result.verdicts += [
            verdict("build", True, f"{bundle.path} {state}."),
            *demands.on_memory(result.memory),
        ]

    def _verify(self) -> None:
        if not (bundle := self.bundle) or not (data := self.data):
            return
        result, options, manifest = self.result, self.options, bundle.manifest
        with self._checking("parity"), open_device(manifest, bundle.library, self.where) as device:
            kind = split_place(manifest, self.where)[0]
            most = {
                EMULATOR: EMULATED_INSTRUCTIONS
                / rough_instructions(manifest)
                * manifest.interface.period
                / manifest.interface.spread_over,
                "serial": BOARD_ROWS,
            }
            if (
                len(data) > max(most.get(kind, np.inf), len(golden := bundle.golden()))
                and self.folder != self.source
            ):
                part = (
                    f"All {len(data):,} rows would take too long here, so the bundle's part "
                    "of them is verified."
                )
                data = replace(golden, notes=(*data.notes, part))
            origin = Origin(
                bundle, self.libraries, None, False, options.allow_pickle, options.reference_python
            )
            bound = (
                manifest.max_error
                if self.demands.max_error is None
                else ErrorBound.parse(self.demands.max_error)
            )
            verification = Verification(origin, device, bound, bundle.path / FAILED_CASE)
            result.parity, self.traces = verification.run(data, options.stress or bool(self.demands.stress))
            result.verdicts += demands.on_parity(result.parity, str(bundle.path))
            result.verdicts += demands.on_inputs(manifest, data)
            result.verdicts += demands.on_accuracy(result.parity, self.demands, device, data)

    def _time(self) -> None:
        if not (bundle := self.bundle) or not self.data:
            return
        own, manifest = self.demands, bundle.manifest
        with self._checking("latency"):
            # An estimate takes the same ticks in each run, so that its counts compare with a baseline's.
            ticks = (self.options.ticks or own.ticks) if self.is_alone else None
            job = Job.of(manifest, self.data, None, own.budget, ticks)
            report = time_bundle(bundle, job, self.where, None, layers=False)
            if (self.options.layers or not (report.passed or report.disturbed)) and can_mark(
                manifest, self.where
            ):
                report = structs.replace(report, layers=layer_times(bundle, job, report, None))
            self.result.latency = report
            self.result.verdicts.append(demands.on_latency(report, own, self.result.target))

    @contextmanager
    def _checking(self, check: str) -> Iterator[None]:
        """Whatever goes wrong here must not hide the other results."""
        start = perf_counter()
        try:
            with np.errstate(all="ignore"):
                yield
        except OnbeatError as error:
            self.result.verdicts.append(verdict_on(check, error))
        except Exception as error:
            cause = f"onbeat failed with {type(error).__name__}: {first_line(error)}"
            self.result.verdicts.append(
                verdict_on(check, CompilerBugError(cause, "Please report it with the model."))
            )
        self.result.seconds += perf_counter() - start
