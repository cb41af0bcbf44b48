"""The public functions. Each command of the command line is one of them."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ParamSpec, TypedDict, TypeVar, Unpack, get_args

import numpy as np

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import BoundNotMetError as BoundNotMetError
from onbeat.compiler.errors import CannotRunError as CannotRunError
from onbeat.compiler.errors import DoesNotFitError as DoesNotFitError
from onbeat.compiler.errors import InputError as InputError
from onbeat.compiler.errors import OnbeatError as OnbeatError
from onbeat.compiler.errors import UnsupportedError as UnsupportedError
from onbeat.compiler.interface import BAD_INPUT as BAD_INPUT
from onbeat.compiler.interface import HELD as HELD
from onbeat.compiler.interface import SATURATED as SATURATED
from onbeat.compiler.interface import STALE as STALE
from onbeat.compiler.interface import WARMING_UP as WARMING_UP
from onbeat.compiler.program import Overrides, compile_source
from onbeat.compiler.recipe import Precision
from onbeat.driver.check import files_of, run_gate
from onbeat.driver.check.report import CheckReport
from onbeat.driver.check.reports import FORMS
from onbeat.driver.check.task import Options
from onbeat.driver.doctor import Finding, examine
from onbeat.driver.inspection import Inspection, inspect_program
from onbeat.driver.stages.assemble import BuildOptions, assemble
from onbeat.examples import DEMO, packaged_recipes
from onbeat.profiles import HOST, Profile, builtin_profiles
from onbeat.targets import find_profile
from onbeat.targets.manifest import Runtime
from onbeat.targets.package import qemu_firmware
from onbeat.targets.store import write_file
from onbeat.validation.bundle import Bundle as Bundle
from onbeat.validation.data.arrays import encode_npz
from onbeat.validation.data.dataset import Data
from onbeat.validation.data.read import read_data, split_part
from onbeat.validation.devices import open_device, split_place
from onbeat.validation.devices.host import Runner as Runner
from onbeat.validation.devices.trtexec import time_results, verify_results
from onbeat.validation.parity.compare import ParityReport
from onbeat.validation.parity.origin import Libraries, Origin
from onbeat.validation.parity.playback import Playback, play
from onbeat.validation.parity.verification import FAILED_CASE, Verification
from onbeat.validation.timing.latency import DEFAULT_RATE_HZ, Job, LatencyReport
from onbeat.validation.timing.profiling import find_results, time_bundle

PathLike = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class ModelOptions(TypedDict, total=False):
    """What `inspect` and `build` share. Each is the option of that name on the command line."""

    stream: bool | None
    shape: Mapping[str, Sequence[int]] | None
    time_axis: int | None
    last_step: bool | None
    all_trees: bool | None
    std: bool | None
    fix: Mapping[str, float | str] | None
    state: Mapping[str, str] | None
    custom_layers: PathLike | None
    allow_pickle: bool


def _with_usual_float_errors(command: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A program may have told NumPy to raise on each underflow, as importing emlearn does."""

    @wraps(command)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with np.errstate(all="warn", under="ignore"):
            return command(*arguments, **options)

    return call


@_with_usual_float_errors
def inspect(
    source: PathLike | object,
    *,
    boards: bool = False,
    rate: float | None = None,
    **options: Unpack[ModelOptions],
) -> Inspection:
    """Describe what a model file, recipe or live model compiles to, and how it would stream.

    With `boards`, also build and emulate it for each board, which takes some seconds.
    """
    return inspect_program(compile_source(_source(source), _overrides(options, rate_hz=rate)), boards)


@_with_usual_float_errors
def build(
    source: PathLike | object,
    target: PathLike | None = None,
    out: PathLike | None = None,
    *,
    name: str | None = None,
    rate: float | None = None,
    precision: str | None = None,
    runtime: Runtime = "c",
    max_error: str | float | None = None,
    data: PathLike | None = None,
    columns: Sequence[str] = (),
    cc: str | None = None,
    reference_python: PathLike | None = None,
    progress: Callable[[str], object] = str,
    **options: Unpack[ModelOptions],
) -> Bundle:
    """Compile a model file, recipe or live model into a bundle. An option left as None follows the recipe.

    The target defaults to the recipe's first, else `host`; `out` defaults to `build/NAME`. A search for
    number formats calls `progress` with a line of text at each stage.
    """
    _require("--precision", "f32" if precision is None else precision, get_args(Precision))
    _require("--runtime", runtime, get_args(Runtime))
    chosen = None if target is None else find_profile(os.fspath(target))
    overrides = _overrides(
        options, name=name, rate_hz=rate, columns=_names(columns), max_error=max_error, precision=precision
    )
    program = compile_source(_source(source), overrides)
    chosen = chosen or find_profile(
        next(iter(program.recipe.targets), HOST), (program.recipe_path or Path()).parent
    )
    folder = Path("build", program.name) if out is None else Path(out)
    free = [column for column in _names(columns) if column not in program.recipe.fix]
    return assemble(
        program,
        chosen,
        folder,
        BuildOptions(runtime, _path(data), free, cc, _path(reference_python), progress),
    )


@_with_usual_float_errors
def save_plain(model: object, path: PathLike, *, std: bool = False) -> None:
    """Write a GPflow model, a GaussianProcessRegressor, an SVR or a list of them as a plain .npz file.

    With `std`, the file also holds what a sparse model's standard deviation needs, which is much larger.
    """
    from onbeat.compiler.importers.live import describe
    from onbeat.compiler.importers.machines.plain_file import FORMAT_VERSION, flattened

    if Path(path).suffix != ".npz":
        raise InputError(f"{path} does not end in .npz.", "Give it that suffix.")
    write_file(Path(path), encode_npz(dict(flattened(describe(model, std) | {"format": FORMAT_VERSION}))))


def load(bundle: PathLike) -> Runner:
    """Load a bundle's library with a fresh state, for `step` and `reset`."""
    return Bundle(Path(bundle)).load()


@_with_usual_float_errors
def run(
    bundle: PathLike,
    data: PathLike,
    out: PathLike | None = None,
    *,
    columns: Sequence[str] = (),
    on: str | None = None,
) -> Playback:
    """Run a bundle over a data file. `out` takes the results as an .npz or else as a CSV file."""
    opened = _open(bundle)
    cases = _data(opened, data, columns)
    with open_device(opened.manifest, opened.library, on) as device:
        playback = play(device, cases)
    if out is not None:
        save(
            out, playback.as_npz() if Path(out).suffix.lower() == ".npz" else playback.as_csv(), bundle, data
        )
    return playback


@_with_usual_float_errors
def verify(
    bundle: PathLike,
    data: PathLike | None = None,
    *,
    source: PathLike | object | None = None,
    max_error: str | float | None = None,
    columns: Sequence[str] = (),
    on: str | None = None,
    results: PathLike | None = None,
    allow_self_reference: bool = False,
    allow_pickle: bool = False,
    reference_python: PathLike | None = None,
    truth: Sequence[str] = (),
    stress: bool = False,
    save_case: PathLike | None = None,
) -> ParityReport:
    """Compare the shipped binary with the training library. The report's `passed` is the verdict.

    A failing case goes to `save_case`, by default `failed_case.npz` in the bundle's folder.
    """
    opened = _open(bundle)
    split_place(opened.manifest, on)
    bound = opened.manifest.max_error if max_error is None else ErrorBound.parse(max_error)
    cases = _data(opened, data, columns, _names(truth))
    if truth and not cases.truth:
        raise InputError(f"--truth names columns, and {cases.name} has none.", "Give a table with --data.")
    if save_case is not None:
        refuse_own_input(save_case, bundle, data)
    with closing(Libraries()) as libraries:
        origin = Origin(
            opened, libraries, _source(source), allow_self_reference, allow_pickle, _path(reference_python)
        )
        if exported := find_results(opened, on, _path(results), data is not None or stress):
            return verify_results(opened, exported, origin.expected(cases), bound)
        with open_device(opened.manifest, opened.library, on) as device:
            case_file = Path(save_case or opened.path / FAILED_CASE)
            return Verification(origin, device, bound, case_file).run(cases, stress)[0]


@_with_usual_float_errors
def profile(
    bundle: PathLike,
    data: PathLike | None = None,
    *,
    rate: float | None = None,
    budget: str | None = None,
    ticks: int | None = None,
    columns: Sequence[str] = (),
    on: str | None = None,
    results: PathLike | None = None,
    cc: str | None = None,
    layers: bool = False,
) -> LatencyReport:
    """Time the shipped binary against a budget such as "5ms". The report's `passed` is the verdict."""
    opened = _open(bundle)
    job = Job.of(opened.manifest, _data(opened, data, columns), rate, budget, ticks)
    if exported := find_results(opened, on, _path(results), data is not None):
        return time_results(exported, job)
    return time_bundle(opened, job, on, cc, layers)


def check(
    recipes: PathLike | Sequence[PathLike],
    *,
    target: str | Sequence[str] = (),
    baseline: PathLike | None = None,
    allow_growth: str = "0%",
    out: PathLike | None = None,
    data: PathLike | None = None,
    columns: Sequence[str] = (),
    truth: Sequence[str] = (),
    on: str | Mapping[str, str] | None = None,
    ticks: int | None = None,
    stress: bool = False,
    jobs: int | None = None,
    cache: bool = True,
    json: PathLike | None = None,
    junit: PathLike | None = None,
    markdown: PathLike | None = None,
    html: PathLike | None = None,
    allow_pickle: bool = False,
    reference_python: PathLike | None = None,
    progress: Callable[[str], object] = str,
) -> CheckReport:
    """Build, verify and time each recipe on each of its targets. The report's `passed` is the verdict.

    A bundle's folder in place of a recipe is checked as it is. What goes wrong with one build is in the
    report, and raises nothing. `on` maps a target to the place where it runs.
    """
    sources = [Path(recipes)] if isinstance(recipes, str | os.PathLike) else list(map(Path, recipes))
    if not (growth := ErrorBound.parse(allow_growth)).percent and growth.value:
        raise InputError(f"{allow_growth!r} is not a percentage.", "Write it as 2%.")
    if jobs is not None and jobs < 1:
        raise InputError(f"cannot run {jobs} jobs.", "Give --jobs 1 or more.")
    wanted = [(path, form) for path, form in zip((json, junit, markdown, html), FORMS, strict=True) if path]
    inputs = [own for path in sources for own in files_of(path)]
    for i, (path, _) in enumerate(wanted):
        refuse_own_input(path, None, baseline, data, *inputs, *(other for other, _ in wanted[:i]))
    options = Options(
        out=Path(out or Options.out),
        data=_path(data),
        columns=_names(columns),
        truth=_names(truth),
        places={"": on} if isinstance(on, str) else dict(on or {}),
        ticks=ticks,
        stress=stress,
        layers=bool(html),
        use_cache=cache,
        allow_pickle=allow_pickle,
        reference_python=_path(reference_python),
    )
    targets = [name for given in _names(target) for name in _names(given)]
    evidence = run_gate(sources, targets, options, _path(baseline), growth.value / 100, jobs, progress)
    for path, form in wanted:
        write_file(Path(path), form(evidence))
    return evidence.report


def firmware(bundle: PathLike, out: PathLike) -> str:
    """Link the test firmware for QEMU around a Cortex-M bundle. Returns the QEMU machine that runs it."""
    opened = _open(bundle)
    content, machine = qemu_firmware(
        opened.manifest, {name: opened.read(name) for name in opened.manifest.files}
    )
    save(out, content, bundle)
    return machine


def doctor() -> list[Finding]:
    """Say which tools and extras are present."""
    return examine()


def list_targets() -> dict[str, Profile]:
    """The built-in profiles by name. This is the command `targets`, whose own name is a subpackage's."""
    return dict(builtin_profiles())


@dataclass(frozen=True)
class DemoResult:
    parity: ParityReport
    latency: LatencyReport

    @property
    def passed(self) -> bool:
        return self.parity.passed and self.latency.passed


def demo(
    out: PathLike | None = None, *, ticks: int | None = None, progress: Callable[[str], object] = str
) -> list[DemoResult]:
    """Build, verify and time the packaged examples at 200 Hz on a synthetic walk. `out` keeps the bundles."""
    results = []
    with ExitStack() as stack:
        folder = Path(out or stack.enter_context(TemporaryDirectory(prefix="onbeat-")))
        for name in DEMO:
            progress(name)
            bundle = build(packaged_recipes()[name], HOST, folder / name)
            results.append(DemoResult(verify(bundle), profile(bundle, rate=DEFAULT_RATE_HZ, ticks=ticks)))
    return results


def save(path: PathLike, content: bytes, bundle: PathLike | None, *inputs: PathLike | None) -> None:
    """Write a result, but never over a file that it came from."""
    refuse_own_input(path, bundle, *inputs)
    write_file(Path(path), content)


def refuse_own_input(path: PathLike, bundle: PathLike | None, *inputs: PathLike | None) -> None:
    protected = [split_part(Path(given))[0] for given in inputs if given]
    protected += Bundle(Path(bundle)).own_and_source_files() if bundle else []
    if Path(path).resolve() in map(Path.resolve, protected):
        raise InputError(f"{path} is one of this command's own inputs.", "Write the result to another file.")


def _open(bundle: PathLike) -> Bundle:
    opened = Bundle(Path(bundle))
    opened.check_files()
    return opened


def _data(
    bundle: Bundle, path: PathLike | None, columns: Sequence[str], truth: Sequence[str] | None = None
) -> Data:
    if path is None:
        return bundle.golden()
    return read_data(Path(path), bundle.manifest.interface, _names(columns), truth)


def _require(option: str, given: str, choices: Sequence[str]) -> None:
    if given not in choices:
        raise InputError(f"there is no {option} {given}.", f"Use {option} {', '.join(choices)}.")


def _source(source: Any) -> Any:
    return Path(source) if isinstance(source, str | os.PathLike) else source


def _path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def _names(columns: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        name.strip() for name in (columns.split(",") if isinstance(columns, str) and columns else columns)
    )


def _overrides(options: ModelOptions, **others: Any) -> Overrides:
    if unknown := options.keys() - ModelOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    given |= {key: dict(given[key]) for key in ("fix", "state") if key in given}
    given["shape"] = {name: tuple(sizes) for name, sizes in given.get("shape", {}).items()}
    if "custom_layers" in given:
        given["custom_layers"] = os.path.abspath(given["custom_layers"])
    return Overrides(**given, **others)
