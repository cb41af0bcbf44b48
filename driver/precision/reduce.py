"""Builds a program in reduced precision: searches, proves the bound on other data, and packs the result."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from onbeat.compiler.errors import BoundNotMetError, DoesNotFitError, InputError, UnsupportedError
from onbeat.compiler.ops import Forest, KernelMachine, Linear, Scan
from onbeat.compiler.program import Program
from onbeat.compiler.quantize import Layer, Quantizer
from onbeat.compiler.quantize.scaled import HEADROOM
from onbeat.profiles import Profile
from onbeat.targets.manifest import LayerFormat, PrecisionReport, Runtime, rounded
from onbeat.targets.package import Package, check_fit, excess
from onbeat.validation.data.dataset import Data
from onbeat.validation.parity.compare import output_spans

from .holdout import Split, cases_of
from .search import Choices, Progress, Search, Yardstick

# Other data have other extremes, so a choice takes only this share of the bound, or else the next.
ALLOWANCES = (0.6, 0.35, 0.2, 0.05, 0.0)
MORE_HEADROOM = 4 * HEADROOM
CHOOSING_ROWS, PROVING_ROWS = 4000, 20_000
CHOOSING_WORK, PROVING_WORK = 2e9, 2e10
RUN_LENGTH = 500  # of a model with state, while choosing


def check_precision(program: Program, runtime: Runtime, has_data: bool) -> None:
    precision, ops = program.recipe.precision, [node.op for node in program.windowed.nodes]
    has_network = any(isinstance(op, Linear | Scan) for op in ops)
    if not has_data and (precision == "auto" or (precision.startswith("int") and has_network)):
        raise InputError(
            f"--precision {precision} needs data to calibrate on, as there are no default ranges.",
            "Give a recording of typical use with --data, or use --precision f16.",
        )
    if precision == "int16" and runtime == "tensorrt":
        raise UnsupportedError("TensorRT has no 16-bit integers.", "Use --precision f16, int8 or auto.")
    can_shrink = has_network or (has_data and any(isinstance(op, KernelMachine) for op in ops))
    if runtime != "c" and precision != "auto" and not can_shrink:
        kind = "forest's leaves" if any(isinstance(op, Forest) for op in ops) else "kernel machine's points"
        raise UnsupportedError(
            f"a runtime takes a {kind} only in float32.",
            "Leave out --runtime: the C bundle narrows them. With --data, a kernel machine can keep fewer.",
        )


@dataclass(frozen=True)
class Reducer:
    """`pack` builds a program. `check` runs it on `golden`, and returns how it misses the bound, if so."""

    program: Program
    profile: Profile
    runtime: Runtime
    split: Split
    has_data: bool
    golden: Data
    full: Package
    pack: Callable[[Program], Package]
    check: Callable[[Program, Package, PrecisionReport], str]
    progress: Progress

    def run(self) -> tuple[Program, Package, PrecisionReport]:
        program, chain = self.program, self.program.interface.chain
        spans = None if chain and chain.changes_results else output_spans(self.golden, program.interface)
        rows = PROVING_ROWS if program.interface.stateful else CHOOSING_ROWS
        cases = cases_of(self.split.choosing, program, rows, CHOOSING_WORK)
        self.progress(f"Calibrating on {len(cases):,} rows from the first 70 % of {self.golden.name}")
        quantizer = Quantizer(program.windowed, cases, self.runtime)
        choosing = Yardstick(program, cases.in_pieces(RUN_LENGTH), spans)
        proving = Yardstick(program, cases_of(self.split.proving, program, PROVING_ROWS, PROVING_WORK), spans)
        if program.recipe.precision == "auto" and not self.profile.has_fpu:
            with suppress(BoundNotMetError):  # a float layer would take some 30 times as long
                return self._search_to_fit(quantizer, ("int8", "int16"), choosing, proving)
        return self._search_to_fit(quantizer, self._formats(), choosing, proving)

    def _search_to_fit(
        self, quantizer: Quantizer, formats: Sequence[str], choosing: Yardstick, proving: Yardstick
    ) -> tuple[Program, Package, PrecisionReport]:
        try:
            return self._search(quantizer, formats, choosing, proving)
        except DoesNotFitError as error:
            if "RAM of" not in error.cause or formats[0] == "int8x8" or len(formats) == 1:
                raise
        return self._search(quantizer, ("int8x8", *formats), choosing, proving)  # which halves most values

    def _formats(self) -> tuple[str, ...]:
        """The smallest first, and of one size the fastest."""
        precision = self.program.recipe.precision
        if precision != "auto":
            return ("int8x8",) if precision == "int8" and self.runtime == "tensorrt" else (precision,)
        if self.runtime != "c":
            return ("int8x8", *["int8"] * (self.runtime != "tensorrt"), "f16", "f32")
        return (*["int8x8"] * (self.profile.dot_product == "sdot"), "int8", "int16", "f16", "f32")

    def _search(
        self, quantizer: Quantizer, formats: Sequence[str], choosing: Yardstick, proving: Yardstick
    ) -> tuple[Program, Package, PrecisionReport]:
        tolerance = float(np.min(choosing.limits / np.maximum(choosing.ranges, choosing.limits)))
        layers = quantizer.layers(formats, tolerance * self.has_data)
        search, tried = Search(quantizer, layers, choosing, self.progress), list[Choices]()
        for allowed in ALLOWANCES:
            if (chosen := search.choose(allowed)) in tried:
                continue
            tried.append(chosen)
            reduced, report = self._proved(quantizer, search, chosen, proving)
            miss = report.outcome * (report.max_error > report.bound)
            if not miss:
                self.progress("Compiling")
                built = self.full if reduced is self.program else self.pack(reduced)
                if self._gains_nothing(built):
                    reduced, built, chosen = self.program, self.full, {x.node: x.full for x in layers}
                    report = self._report(search, chosen, reduced, proving)
                self._check_fit(search, reduced, built, report)
                if not (miss := self.check(reduced, built, report)):
                    return reduced, built, report
        wider = "a wider --precision or auto, " * (len(formats) == 1)
        raise BoundNotMetError(
            f"no build with --precision {self.program.recipe.precision} keeps {self.program.max_error}.\n"
            f"The nearest, in {report.formats_text}: {miss}.",
            f"Try {wider}a larger --max-error, or data whose first 70 % covers all that the rest holds.",
        )

    def _proved(
        self, quantizer: Quantizer, search: Search, chosen: Choices, proving: Yardstick
    ) -> tuple[Program, PrecisionReport]:
        """No wider weight helps a value that saturates, so a miss is tried again with more headroom."""

        def attempt(headroom: float) -> tuple[Program, PrecisionReport]:
            reduced = self._reduced(quantizer, search.layers, chosen, headroom)
            return reduced, self._report(search, chosen, reduced, proving)

        self.progress(f"Proving it on {len(proving.cases):,} rows from the last 30 %")
        reduced, report = attempt(HEADROOM)
        if report.max_error > report.bound:
            roomy, second = attempt(MORE_HEADROOM)
            # Coarser steps halve an error only if it came from saturation.
            if second.max_error / second.bound < report.max_error / report.bound / 2:
                self.progress(
                    f"Values saturate there, so they get room for {MORE_HEADROOM} times their range"
                )
                return roomy, second
        return reduced, report

    def _reduced(
        self, quantizer: Quantizer, layers: list[Layer], chosen: Choices, headroom: float
    ) -> Program:
        if all(chosen[layer.node] == layer.full for layer in layers):
            return self.program
        is_calibrated = any(
            choice.points or (choice.format.startswith("int") and not isinstance(node.op, Forest))
            for node, choice in chosen.items()
        )
        # With a scaling that firmware sets, the inputs' range is not known here.
        watched = (
            self.split.watched_ranges
            if is_calibrated and "input" not in self.program.interface.settable
            else ()
        )
        return replace(self.program.on_graph(quantizer.graph(chosen, headroom)), watched_ranges=watched)

    def _gains_nothing(self, built: Package) -> bool:
        """A tiny model's integer kernels outweigh its weights. Without an FPU they are still faster."""
        if self.runtime == "tensorrt":  # its file keeps float weights, and only the engine shrinks
            return False
        fits = not excess(self.full.footprint.flash_bytes, self.full.ram_bytes, self.profile)
        is_larger = built.footprint.flash_bytes >= self.full.footprint.flash_bytes
        return self.program.recipe.precision == "auto" and self.profile.has_fpu and fits and is_larger

    def _check_fit(self, search: Search, reduced: Program, built: Package, report: PrecisionReport) -> None:
        try:
            check_fit(reduced, self.profile, built)
        except DoesNotFitError as error:
            cheapest = {layer.node: layer.choices[0] for layer in search.layers}
            saved = sum(layer.bytes for layer in report.layers) - sum(c.bytes for c in cheapest.values())
            smaller = (
                f" The smallest formats would save about {saved:,} B more, at "
                f"{search.largest_error(cheapest):.3g} times the bound."
            )
            nearest = (
                f"That is the smallest build that keeps the bound, in {report.formats_text}: "
                f"{report.outcome}."
            )
            raise DoesNotFitError(f"{error.cause}\n{nearest}{smaller * (saved > 0)}", error.remedy) from None

    def _report(
        self, search: Search, chosen: Choices, reduced: Program, proving: Yardstick
    ) -> PrecisionReport:
        layers = []
        for layer, share in zip(search.layers, search.shares(chosen), strict=True):
            choice = chosen[layer.node]
            sizes = choice.points, layer.full.bytes, choice.bytes
            layers.append(
                LayerFormat(layer.node.name, layer.description, choice.format, *sizes, round(share, 3))
            )
        largest, rms = proving.errors(reduced.windowed)
        worst = int(np.argmax(largest / proving.limits))
        channel = self.program.interface.core.output_channels[worst]
        return PrecisionReport(
            tuple(layers),
            self.golden.name,
            self.golden.synthetic,
            len(search.yardstick.cases),
            len(proving.cases),
            channel.name,
            channel.unit,
            max_error=rounded(largest[worst]),
            rms_error=rounded(rms[worst]),
            bound=rounded(proving.limits[worst]),
            range=rounded(proving.ranges[worst]),
            watched_ranges=reduced.watched_ranges,
        )
