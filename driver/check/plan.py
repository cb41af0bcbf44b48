"""Turns the recipes and bundles that `check` was given into one task for each of their targets."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from onbeat.compiler.errors import InputError, OnbeatError, closest
from onbeat.compiler.naming import c_name
from onbeat.compiler.recipe import Demands, Recipe, is_recipe, load_recipe
from onbeat.driver.requests import CheckRequest
from onbeat.profiles import HOST
from onbeat.targets import find_profile
from onbeat.targets.manifest import MANIFEST, read_manifest
from onbeat.validation.bundle import Bundle
from onbeat.validation.parity.origin import Libraries

from .report import TargetResult, verdict_on_error
from .task import EACH_TARGET, Task, places_by_target

DEFAULT_FOLDER = "build/check"


@dataclass(frozen=True)
class _Source:
    """A recipe, a model file or a bundle to check. One that cannot be read has its error as its recipe."""

    path: Path
    name: str
    recipe: Recipe | OnbeatError


def plan_tasks(paths: Sequence[Path], targets: Sequence[str], request: CheckRequest) -> list[Task]:
    """With `targets`, a recipe is checked on those that it lists, and on those that no recipe lists."""
    if not paths:
        raise InputError("there is nothing to check.", "Give one or more recipes.")
    distinct_paths = {path.resolve(): path for path in paths}.values()
    sources = [_read_source(path) for path in distinct_paths]

    unlisted = set(targets)
    for source in sources:
        if isinstance(source.recipe, Recipe):
            unlisted -= set(source.recipe.targets or [HOST])
    for target in unlisted:
        find_profile(target)  # refuses a misspelt one

    name_counts = Counter(source.name for source in sources)
    tasks = []
    for source in sources:
        if isinstance(source.recipe, OnbeatError):
            tasks.append(_failed_task(source, source.recipe, request))
        elif _is_bundle(source.path):
            tasks.append(_bundle_task(source, source.recipe, request))
        else:
            listed = source.recipe.targets or (HOST,)
            chosen = [target for target in targets or listed if target in listed or target in unlisted]
            folder = _folder_of(source, request, shares_its_name=name_counts[source.name] > 1)
            tasks += _recipe_tasks(source, source.recipe, chosen, folder, request)
    _check_places(tasks, request)
    return tasks


def files_read_for(source: Path) -> list[Path]:
    """What a check of it reads, and no report may replace."""
    with suppress(OnbeatError):
        if _is_bundle(source):
            return Bundle(source).own_and_source_files()
        if is_recipe(source):
            recipe = load_recipe(source)
            named = [path for path in (recipe.model.path, recipe.data.path) if path]
            return [source, *(source.parent / path for path in named)]
    return [source]


def _is_bundle(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def _read_source(path: Path) -> _Source:
    try:
        if _is_bundle(path):
            return _read_bundle(path)
        recipe = load_recipe(path) if is_recipe(path) else Recipe()
        return _Source(path, c_name(recipe.options.name, path), recipe)
    except OnbeatError as error:
        return _Source(path, path.stem, error)


def _read_bundle(path: Path) -> _Source:
    """A bundle has the limits of its recipe, if that is still there."""
    manifest = read_manifest(path)
    recipe = Recipe()
    if manifest.source.recipe:
        with suppress(InputError):
            recipe = load_recipe(path / manifest.source.recipe.path)
    return _Source(path, manifest.name, recipe)


def _failed_task(source: _Source, error: OnbeatError, request: CheckRequest) -> Task:
    """A task that has its verdict already, so that one broken recipe hides no other result."""
    result = TargetResult(
        name=source.name, recipe=str(source.path), target="", verdicts=[verdict_on_error("build", error)]
    )
    return Task(source=source.path, result=result, demands=Demands(), request=request, libraries=Libraries())


def _bundle_task(source: _Source, recipe: Recipe, request: CheckRequest) -> Task:
    target = read_manifest(source.path).target.name
    # The manifest names the profile that `host` stood for.
    is_host = target not in recipe.check.targets and target == find_profile(HOST).name
    return Task(
        source=source.path,
        result=TargetResult(name=source.name, recipe=str(source.path), target=target, profile=target),
        demands=recipe.check.on(HOST if is_host else target),
        request=request,
        libraries=Libraries(),
    )


def _recipe_tasks(
    source: _Source, recipe: Recipe, targets: Sequence[str], folder: Path, request: CheckRequest
) -> list[Task]:
    libraries = Libraries()  # one training library serves all targets
    tasks = []
    for target in dict.fromkeys(targets):
        is_profile_file = target.lower().endswith(".toml")
        subfolder = Path(target).stem if is_profile_file else Path(target).name
        task = Task(
            source=source.path,
            result=TargetResult(name=source.name, recipe=str(source.path), target=target),
            demands=recipe.check.on(target),
            request=request,
            libraries=libraries,
            out=folder / subfolder,
        )
        tasks.append(task)
    return tasks


def _folder_of(source: _Source, request: CheckRequest, shares_its_name: bool) -> Path:
    """The folder of a recipe's bundles. Recipes of one name are told apart by a hash of their paths."""
    name = source.name
    if shares_its_name:
        name += "-" + sha256(os.fsencode(source.path.resolve())).hexdigest()[:6]
    return Path(request.out or DEFAULT_FOLDER, name)


def _check_places(tasks: Sequence[Task], request: CheckRequest) -> None:
    """A place for a target that is not checked would be dropped in silence."""
    known = {EACH_TARGET}
    for task in tasks:
        known |= {task.result.target, task.result.profile}
    for target in sorted(places_by_target(request)):
        if target not in known:
            raise InputError(
                f"--on names {target!r}, which is not checked{closest(target, known)}.",
                "Write it as TARGET=WHERE.",
            )
