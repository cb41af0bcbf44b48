"""Makes a bundle: the compiled code, with the evidence that lets it be verified anywhere."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

import msgspec
import numpy as np

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.ops import Array, KernelMachine
from onbeat.compiler.program import Program
from onbeat.driver.precision.holdout import Split, as_sequences
from onbeat.driver.precision.reduce import Reducer, check_precision
from onbeat.profiles import Profile
from onbeat.targets.manifest import (
    FORMAT_VERSION,
    GOLDEN,
    MANIFEST,
    Manifest,
    PrecisionReport,
    Runtime,
    Source,
    rounded,
)
from onbeat.targets.package import Package, check_fit, package
from onbeat.targets.scheduling.fit import spread_if_heavy, tiled_if_large
from onbeat.targets.store import check_destination, write_bundle
from onbeat.validation.bundle import Bundle, Cost
from onbeat.validation.data.arrays import encode_data
from onbeat.validation.data.dataset import SELF_REFERENCE, Data
from onbeat.validation.data.read import read_data
from onbeat.validation.data.synthetic import synthetic_data
from onbeat.validation.devices.trtexec import board_files
from onbeat.validation.parity.digests import fingerprint, layer_digests
from onbeat.validation.parity.origin import Libraries
from onbeat.validation.parity.zero_phase import zero_phase_cost
from onbeat.validation.reference.expected import kept_rows, with_expected
from onbeat.validation.reference.golden import MAX_GOLDEN_VALUES, golden_part
from onbeat.validation.reference.models import NoReferenceError, OwnEvaluation
from onbeat.validation.reference.schedule import Schedule
from onbeat.validation.timing.costs import cost_of

from .balance import balanced
from .fast_cwt import fast_cwt
from .first_look import first_look

FEW_ROWS = 100


@dataclass(frozen=True)
class BuildOptions:
    runtime: Runtime = "c"
    data: Path | None = None
    columns: Sequence[str] = ()
    cc: str | None = None
    reference_python: Path | None = None
    progress: Callable[[str], object] = str
    libraries: Libraries | None = None  # that other builds of this model share


def assemble(program: Program, profile: Profile, out: Path, options: BuildOptions) -> Bundle:
    if options.runtime == "c":
        program = spread_if_heavy(program, profile)
    elif program.recipe.spread:
        raise UnsupportedError(
            "a runtime cannot spread its work.", "Remove `spread`, or leave out --runtime."
        )
    name, interface, runtime = program.name, program.interface, options.runtime
    check_destination(out, [GOLDEN, MANIFEST, *[f"{name}.h", f"{name}.c"] * (runtime == "c")])
    data_path = options.data or program.data_path
    if program.recipe.is_reduced:
        check_precision(program, runtime, bool(data_path))
    data = read_data(data_path, interface, options.columns) if data_path else synthetic_data(program)
    split, data_notes = None, list[str]()
    if program.recipe.is_reduced:
        data, data_notes = as_sequences(data, interface)
        split = Split.of(data, interface)

    def pack(program: Program) -> Package:
        built = package(program, profile, runtime, options.cc)
        if not split:
            check_fit(program, profile, built)
        return built

    def look(program: Program, built: Package, report: PrecisionReport | None = None) -> str:
        manifest = describe(program, profile, built, out, runtime, report)
        miss, remarks[:] = first_look(manifest, built.files[manifest.library_file], golden)
        return miss

    def cost(program: Program, built: Package, report: PrecisionReport | None = None) -> Cost:
        manifest = describe(program, profile, built, out, runtime, report)
        return cost_of(manifest, built.files[manifest.library_file], golden)

    def golden_windows() -> Array:
        schedule = Schedule.of(golden, interface)
        kept = kept_rows(schedule, interface, MAX_GOLDEN_VALUES)
        sources = schedule.sources if kept is None else schedule.sources[kept]
        return schedule.windows(np.unique(sources[sources >= 0]))[0]

    golden = golden_part(split.proving if split else data, interface)
    with _reference(program, golden, options) as add_expected:  # all this runs while the library starts
        zero_phase = zero_phase_cost(program, data)
        program, cwt = fast_cwt(program, data if data_path else None, golden_windows, options.progress)
        program = tiled_if_large(program, profile) if runtime == "c" else program
        built = pack(program)
        golden, notes = add_expected()
    remarks, report, costs = list[str](), None, []
    if split:
        reducer = Reducer(
            program, profile, runtime, split, bool(data_path), golden, built, pack, look, options.progress
        )
        program, built, report = reducer.run()
        costs = [cost(reducer.program, reducer.full), cost(program, built, report)]
        if report.proving_rows < FEW_ROWS:
            notes.append(f"The proof rests on {report.proving_rows} rows. Give more data.")
    elif look(program, built) and (wider := program.widened()) is not program:
        program, built = wider, pack(wider)
        look(program, built)
    program, built = balanced(program, built, golden, pack, partial(_draft, profile, out))
    if split:
        check_fit(program, profile, built)

    manifest, files = describe(program, profile, built, out, runtime, report), dict(built.files)
    digests = golden.layers or layer_digests(program.model.graph, interface)
    golden = replace(golden, made_for=fingerprint(program) or "a live model", layers=digests)
    files[GOLDEN] = encode_data(golden, interface)
    if runtime == "tensorrt":
        files |= board_files(manifest, files[manifest.library_file], golden)
    manifest = msgspec.structs.replace(
        manifest,
        data_ranges=() if data.synthetic else tuple(map(tuple, data.channel_ranges().tolist())),
        zero_phase=zero_phase,
        cwt=cwt,
        files={file: sha256(content).hexdigest() for file, content in files.items()},
    )
    kept = write_bundle(out, files | {MANIFEST: manifest.encode()})
    return Bundle(
        out, (*program.model.notes, *data.notes, *data_notes, *notes, *remarks, *kept), tuple(costs)
    )


@contextmanager
def _reference(
    program: Program, golden: Data, options: BuildOptions
) -> Iterator[Callable[[], tuple[Data, list[str]]]]:
    """Yields a function that returns the data with expected outputs, and notes."""
    model, interface = program.model, program.interface
    is_for_this_model = golden.made_for in ("", fingerprint(program) or "")
    if golden.expected and golden.computed_by != SELF_REFERENCE and is_for_this_model:
        yield lambda: (golden, [])
        return

    def add_expected() -> tuple[Data, list[str]]:
        try:
            return expect(golden, MAX_GOLDEN_VALUES), []
        except NoReferenceError as error:
            own = with_expected(golden, interface, OwnEvaluation(model.graph), MAX_GOLDEN_VALUES)
            return own, [f"Not verified: {error.cause} {error.remedy}"]

    source, python = model.path or model.live, options.reference_python
    with closing(Libraries()) as own:
        libraries = options.libraries or own
        expect = libraries.start(model.library, source, model.settings, interface, python, model.companions)
        yield add_expected


def _draft(profile: Profile, out: Path, program: Program, built: Package) -> Manifest:
    return describe(program, profile, built, out, "c")


def _precision(program: Program, report: PrecisionReport | None) -> str:
    if report and report.formats:
        return report.formats[0] if len(report.formats) == 1 else "mixed"
    return (
        "f64" if any(isinstance(x.op, KernelMachine) and x.op.wide for x in program.windowed.nodes) else "f32"
    )


def describe(
    program: Program,
    profile: Profile,
    built: Package,
    out: Path,
    runtime: Runtime,
    report: PrecisionReport | None = None,
) -> Manifest:
    """All but the files' hashes and the data's ranges."""
    return Manifest(
        format=FORMAT_VERSION,
        onbeat_version=version("onbeat"),
        name=program.name,
        target=profile,
        compiler=built.made_by,
        precision=_precision(program, report),
        rate_hz=program.recipe.rate_hz,
        delay_s=rounded(sum(chain.delays_s.values())) if (chain := program.interface.chain) else 0.0,
        flash_bytes=built.footprint.flash_bytes,
        ram_bytes=built.state_bytes,
        stack_bytes=built.footprint.stack_bytes,
        max_error=program.max_error,
        interface=program.interface,
        streaming=program.streaming if program.interface.stream else None,
        source=Source.of(program.model, program.recipe_path, out),
        data_ranges=(),
        files={},
        static_ram_bytes=built.footprint.static_ram_bytes,
        code_hash=built.code_hash,
        multiplies=program.graph.multiplies,
        runtime=runtime,
        tensors=built.tensors,
        quantization=report,
    )
