"""Reduces a program's precision: searches on the earlier data, and checks each result on the later data."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from onbeat.compiler.errors import BoundNotMetError, DoesNotFitError
from onbeat.compiler.ops import Forest
from onbeat.compiler.program import Program
from onbeat.compiler.quantize import Quantizer
from onbeat.compiler.quantize.scaled import HEADROOM
from onbeat.driver.requests import Progress
from onbeat.profiles import Profile
from onbeat.profiles.runtimes import Runtime
from onbeat.targets.manifest import LayerFormat, PrecisionReport, rounded
from onbeat.targets.package import Package, check_fit, excess
from onbeat.validation.data.dataset import Data
from onbeat.validation.parity.ranges import output_spans

from .formats import INTEGER_FORMATS, allowed_formats
from .holdout import Split, cases_of
from .search import Choices, Search
from .yardstick import Yardstick

# Other data have other extremes, so a choice takes only this share of the bound, or else the next.
ALLOWANCES = (0.6, 0.35, 0.2, 0.05, 0.0)
MORE_HEADROOM = 4 * HEADROOM

# The most rows, and the most multiplications, that one evaluation of the graph may take.
CHOOSING_ROWS = 4000
CHOOSING_MULTIPLIES = 2e9
PROVING_ROWS = 20_000
PROVING_MULTIPLIES = 2e10
RUN_LENGTH = 500  # of a model with state, while choosing


@dataclass(frozen=True)
class Candidate:
    """A compiled program, with its formats and its error on the later data."""

    program: Program
    package: Package
    report: PrecisionReport


@dataclass(frozen=True)
class _Calibration:
    """What all searches for one program share."""

    quantizer: Quantizer
    choosing: Yardstick  # on the earlier data
    proving: Yardstick  # on the later data


@dataclass(frozen=True, kw_only=True)
class Reducer:
    """The search for one program's formats. Its caller compiles and runs the candidates."""

    program: Program
    float_package: Package
    profile: Profile
    runtime: Runtime
    split: Split
    golden: Data
    has_data: bool  # else they are made up
    compile: Callable[[Program], Package]
    find_miss: Callable[[Candidate], str | None]  # how its binary misses the bound on `golden`, if it does
    progress: Progress

    def run(self) -> Candidate:
        """The cheapest candidate that keeps the bound and fits the board."""
        calibration = self._calibrate()
        precision = self.program.recipe.precision
        if precision == "auto" and not self.profile.has_fpu:
            with suppress(BoundNotMetError):  # a float layer would take some 30 times as long
                return self._search_to_fit(calibration, ("int8", "int16"))
        return self._search_to_fit(calibration, allowed_formats(precision, self.profile, self.runtime))

    def _calibrate(self) -> _Calibration:
        program, interface = self.program, self.program.interface
        spans = None
        # The golden outputs are the model's own only if no step after it changes them.
        if not (interface.chain and interface.chain.changes_results):
            spans = output_spans(self.golden, interface)
        most_rows = PROVING_ROWS if interface.stateful else CHOOSING_ROWS
        earlier = cases_of(self.split.choosing, program, most_rows, CHOOSING_MULTIPLIES)
        self.progress(f"Calibrating on {len(earlier):,} rows from the first 70 % of {self.golden.name}")
        quantizer = Quantizer(program.windowed, earlier, self.runtime)
        choosing = Yardstick(program, earlier.in_pieces(RUN_LENGTH), spans)
        later = cases_of(self.split.proving, program, PROVING_ROWS, PROVING_MULTIPLIES)
        return _Calibration(quantizer, choosing, Yardstick(program, later, spans))

    def _search_to_fit(self, calibration: _Calibration, formats: Sequence[str]) -> Candidate:
        """If RAM is short, search again with int8x8, which halves most values."""
        try:
            return self._search(calibration, formats)
        except DoesNotFitError as error:
            is_free_to_choose = len(formats) > 1
            if "RAM" not in error.memories or "int8x8" in formats or not is_free_to_choose:
                raise
        return self._search(calibration, ("int8x8", *formats))

    def _search(self, calibration: _Calibration, formats: Sequence[str]) -> Candidate:
        """Choose within ever smaller shares of the bound, until a choice also holds on the later data."""
        layers = calibration.quantizer.layers(formats, self._tolerance(calibration.choosing))
        search = Search(calibration.quantizer, layers, calibration.choosing, self.progress)
        tried: list[Choices] = []
        for allowed in ALLOWANCES:
            chosen = search.choose(allowed)
            if chosen in tried:
                continue
            tried.append(chosen)
            program, report = self._checked_on_later_data(calibration, search, chosen)
            if report.max_error > report.bound:
                miss: str | None = report.outcome
                continue
            candidate = self._compiled(calibration, search, program, report)
            self._check_fit(search, candidate)
            report, miss = candidate.report, self.find_miss(candidate)
            if not miss:
                return candidate

        ways = "a larger --max-error, or data whose first 70 % covers all that the rest holds"
        if len(formats) == 1:
            ways = f"a wider --precision or auto, {ways}"
        raise BoundNotMetError(
            f"no build with --precision {self.program.recipe.precision} keeps {self.program.max_error}.\n"
            f"The nearest, in {report.formats_text}: {miss}.",
            f"Try {ways}.",
        )

    def _tolerance(self, choosing: Yardstick) -> float:
        """The tightest bound as a share of its range, within which a kernel machine may drop points."""
        if not self.has_data:
            return 0.0
        return float(np.min(choosing.limits / np.maximum(choosing.ranges, choosing.limits)))

    def _checked_on_later_data(
        self, calibration: _Calibration, search: Search, chosen: Choices
    ) -> tuple[Program, PrecisionReport]:
        """No wider weight helps a value that saturates, so a miss is tried again with more headroom."""
        self.progress(f"Proving it on {len(calibration.proving.cases):,} rows from the last 30 %")
        program = self._with_formats(calibration.quantizer, search, chosen, HEADROOM)
        report = self._report(calibration, search, chosen, program)
        if not report.max_error > report.bound:
            return program, report

        roomy_program = self._with_formats(calibration.quantizer, search, chosen, MORE_HEADROOM)
        roomy_report = self._report(calibration, search, chosen, roomy_program)
        # Coarser steps halve an error only if it came from saturation.
        if roomy_report.max_error / roomy_report.bound < report.max_error / report.bound / 2:
            self.progress(f"Values saturate there, so they get room for {MORE_HEADROOM} times their range")
            return roomy_program, roomy_report
        return program, report

    def _with_formats(
        self, quantizer: Quantizer, search: Search, chosen: Choices, headroom: float
    ) -> Program:
        """The program in the chosen formats. Where none is reduced, it is the float program itself."""
        if chosen == search.unchanged:
            return self.program
        watched_ranges = self.split.watched_ranges
        # With a scaling that firmware sets, the inputs' range is not known here.
        if not _rests_on_ranges(chosen) or "input" in self.program.interface.settable:
            watched_ranges = ()
        program = self.program.on_graph(quantizer.graph(chosen, headroom))
        return replace(program, watched_ranges=watched_ranges)

    def _compiled(
        self, calibration: _Calibration, search: Search, program: Program, report: PrecisionReport
    ) -> Candidate:
        """The candidate of this program, or that of the float program if this one gains nothing."""
        self.progress("Compiling")
        package = self.float_package if program is self.program else self.compile(program)
        if self._gains_nothing(package):
            float_report = self._report(calibration, search, search.unchanged, self.program)
            return Candidate(self.program, self.float_package, float_report)
        return Candidate(program, package, report)

    def _gains_nothing(self, package: Package) -> bool:
        """A tiny model's integer kernels outweigh its weights. Without an FPU they are still faster."""
        if self.runtime.builds_engine:  # its file keeps float weights, and only the engine shrinks
            return False
        if self.program.recipe.precision != "auto" or not self.profile.has_fpu:
            return False
        float_flash = self.float_package.footprint.flash_bytes
        floats_fit = not excess(float_flash, self.float_package.ram_bytes, self.profile)
        return floats_fit and package.footprint.flash_bytes >= float_flash

    def _check_fit(self, search: Search, candidate: Candidate) -> None:
        """Refuse a candidate that does not fit, and say what the smallest formats would cost."""
        try:
            check_fit(candidate.program, self.profile, candidate.package)
        except DoesNotFitError as error:
            report = candidate.report
            cause = (
                f"{error.cause}\nThat is the smallest build that keeps the bound, "
                f"in {report.formats_text}: {report.outcome}."
            )
            present_bytes = sum(layer.bytes for layer in report.layers)
            saved_bytes = present_bytes - sum(choice.bytes for choice in search.cheapest.values())
            if saved_bytes > 0:
                cause += (
                    f" The smallest formats would save about {saved_bytes:,} B more, at "
                    f"{search.largest_error(search.cheapest):.3g} times the bound."
                )
            raise DoesNotFitError(cause, error.remedy, memories=error.memories) from None

    def _report(
        self, calibration: _Calibration, search: Search, chosen: Choices, program: Program
    ) -> PrecisionReport:
        """Each layer's format, and the error of the output that is nearest its bound on the later data."""
        layers = _layer_formats(search, chosen)
        proving = calibration.proving
        errors = proving.errors(program.windowed)
        worst = int(np.argmax(errors.largest / proving.limits))
        channel = self.program.interface.core.output_channels[worst]
        return PrecisionReport(
            layers=layers,
            data=self.golden.name,
            synthetic=self.golden.synthetic,
            choosing_rows=len(calibration.choosing.cases),
            proving_rows=len(proving.cases),
            output=channel.name,
            unit=channel.unit,
            max_error=rounded(errors.largest[worst]),
            rms_error=rounded(errors.rms[worst]),
            bound=rounded(proving.limits[worst]),
            range=rounded(proving.ranges[worst]),
            watched_ranges=program.watched_ranges,
        )


def _rests_on_ranges(chosen: Choices) -> bool:
    """Whether some layer is right only for inputs like the data. A forest's leaves hold for any input."""
    for node, choice in chosen.items():
        if choice.points:
            return True
        if choice.format in INTEGER_FORMATS and not isinstance(node.op, Forest):
            return True
    return False


def _layer_formats(search: Search, chosen: Choices) -> tuple[LayerFormat, ...]:
    return tuple(
        LayerFormat(
            name=layer.node.name,
            operation=layer.description,
            format=chosen[layer.node].format,
            points=chosen[layer.node].points,
            bytes_before=layer.full.bytes,
            bytes=chosen[layer.node].bytes,
            error_share=round(share, 3),
        )
        for layer, share in zip(search.layers, search.shares(chosen), strict=True)
    )
