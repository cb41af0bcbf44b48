"""The release gate: builds, verifies and times each recipe on each of its targets, and gives one verdict."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import get_args, get_type_hints

from threadpoolctl import threadpool_limits

from onbeat.compiler.errors import InputError, OnbeatError, closest
from onbeat.compiler.program import c_name, is_recipe
from onbeat.compiler.recipe import Recipe, load_recipe
from onbeat.profiles import HOST
from onbeat.targets import find_profile
from onbeat.targets.manifest import MANIFEST, read_manifest
from onbeat.validation.bundle import Bundle
from onbeat.validation.parity.origin import Libraries

from .baseline import against, read_baseline
from .report import FORMAT_VERSION, CheckReport, Evidence, TargetResult, Verdict, verdict_on
from .task import Options, Task

_ORDER = get_args(get_type_hints(Verdict)["check"])


def run_gate(
    sources: Sequence[Path],
    targets: Sequence[str],
    options: Options,
    baseline_file: Path | None,
    growth: float,
    jobs: int | None,
    progress: Callable[[str], object],
) -> Evidence:
    baseline = read_baseline(baseline_file) if baseline_file else None
    tasks = plan(sources, targets, options)
    names = {task.result.name for task in tasks}
    if baseline and not names & {result.name for result in baseline.results}:
        raise InputError(
            f"{baseline_file} holds no result for {', '.join(sorted(names))}.",
            "Give an earlier report of these recipes.",
        )
    _run(tasks, jobs or len(os.sched_getaffinity(0)), progress)
    results = [task.result for task in tasks]
    for result in results:
        result.verdicts += [against(baseline, result, growth)] if baseline and result.memory else []
        result.verdicts.sort(key=lambda own: _ORDER.index(own.check))
        result.passed = all(own.passed for own in result.verdicts)
    # A failure says more than bad input, and that more than a missing tool.
    exit_code = min(
        (own.exit_code for result in results for own in result.verdicts if not own.passed), default=0
    )
    report = CheckReport(
        format=FORMAT_VERSION,
        onbeat_version=version("onbeat"),
        passed=not exit_code,
        exit_code=exit_code,
        baseline=str(baseline_file) if baseline_file else None,
        results=results,
    )
    return Evidence(report, [task.traces for task in tasks])


def _run(tasks: list[Task], jobs: int, progress: Callable[[str], object]) -> None:
    """Threads will do, as the work is in the compiler, the training library and the emulator."""
    waiting = list(tasks)

    def prepare(task: Task) -> None:
        progress(f"Building and verifying {task.result.title}")
        task.prepare()
        waiting.remove(task)
        if not any(other.libraries is task.libraries for other in list(waiting)):
            task.libraries.close()

    with ExitStack() as stack:
        stack.callback((pool := ThreadPoolExecutor(jobs)).shutdown, cancel_futures=True)
        for task in tasks:
            stack.callback(task.libraries.close)
        with threadpool_limits(1 if min(jobs, len(tasks)) > 1 else None):
            list(pool.map(prepare, tasks))
        for task in (task for task in tasks if task.is_alone):
            progress(f"Timing {task.result.title}")
            task.finish()


def plan(sources: Sequence[Path], targets: Sequence[str], options: Options) -> list[Task]:
    """A target that no recipe lists is checked for all of them."""
    if not sources:
        raise InputError("there is nothing to check.", "Give one or more recipes.")
    recipes = {path: _read(path) for path in {path.resolve(): path for path in sources}.values()}
    listed = {
        t for _, recipe in recipes.values() if isinstance(recipe, Recipe) for t in recipe.targets or [HOST]
    }
    for target in set(targets) - listed:
        find_profile(target)
    clashes = Counter(name for name, _ in recipes.values())
    tasks = [
        task
        for path, (name, recipe) in recipes.items()
        for task in _tasks(path, name, recipe, targets, listed, clashes[name] > 1, options)
    ]
    known = {"", *(own for task in tasks for own in (task.result.target, task.result.profile))}
    if unknown := sorted(options.places.keys() - known):
        raise InputError(
            f"--on names {unknown[0]!r}, which is not checked{closest(unknown[0], known)}.",
            "Write it as TARGET=WHERE.",
        )
    return tasks


def files_of(source: Path) -> list[Path]:
    """What a check of it reads, and no report may replace."""
    with suppress(OnbeatError):
        if (source / MANIFEST).is_file():
            return Bundle(source).own_and_source_files()
        if is_recipe(source):
            recipe = load_recipe(source)
            return [source, *(source.parent / path for path in (recipe.model.path, recipe.data.path) if path)]
    return [source]


def _read(path: Path) -> tuple[str, Recipe | OnbeatError]:
    """A bundle has the limits of its recipe, if that is still there."""
    try:
        if (path / MANIFEST).is_file():
            manifest, recipe = read_manifest(path), Recipe()
            with suppress(InputError):
                recipe = load_recipe(path / manifest.source.recipe.path) if manifest.source.recipe else recipe
            return manifest.name, recipe
        recipe = load_recipe(path) if is_recipe(path) else Recipe()
        return c_name(recipe.name, path), recipe
    except OnbeatError as error:
        return path.stem, error


def _tasks(
    path: Path,
    name: str,
    recipe: Recipe | OnbeatError,
    chosen: Sequence[str],
    listed: set[str],
    shares_its_name: bool,
    options: Options,
) -> Iterator[Task]:
    libraries = Libraries()
    if isinstance(recipe, OnbeatError):
        result = TargetResult(name=name, recipe=str(path), target="", verdicts=[verdict_on("build", recipe)])
        yield Task(path, result, Recipe().check, options.out, options, libraries)
    elif (path / MANIFEST).is_file():
        target = read_manifest(path).target.name
        known = HOST if target not in recipe.check.targets and target == find_profile(HOST).name else target
        result = TargetResult(name=name, recipe=str(path), target=target, profile=target)
        yield Task(path, result, recipe.check.on(known), path, options, libraries)
    else:
        own = recipe.targets or (HOST,)
        folder = name + f"-{sha256(os.fsencode(path.resolve())).hexdigest()[:6]}" * shares_its_name
        for target in dict.fromkeys(t for t in chosen or own if t in own or t not in listed):
            part = Path(target).stem if target.lower().endswith(".toml") else Path(target).name
            result = TargetResult(name=name, recipe=str(path), target=target)
            yield Task(path, result, recipe.check.on(target), options.out / folder / part, options, libraries)
