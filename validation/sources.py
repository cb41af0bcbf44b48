"""Finds the model that a bundle was built from, and gets expected outputs from it."""

import os
from hashlib import sha256
from pathlib import Path

from ..compiler.errors import InputError, read_file
from ..compiler.importers import ImportOptions, import_model, model_file, refusal_to_run
from ..compiler.program import is_recipe
from ..compiler.recipe import load_recipe
from ..targets.manifest import FileRecord, Source
from .bundle import Bundle
from .data import SELF_REFERENCE, Data
from .expected import with_expected
from .reference import NoReferenceError, OwnEvaluation, training_library


def ensure_expected(
    bundle: Bundle,
    data: Data,
    source: Path | object | None,
    allow_self_reference: bool,
    allow_pickle: bool,
    python: Path | None,
) -> Data:
    """Keep the outputs that the data bring, unless they are onbeat's own or a source is named."""
    stored = data.expected is not None
    if stored and data.computed_by != SELF_REFERENCE and source is None:
        return data
    record, interface = bundle.manifest.source, bundle.manifest.interface
    try:
        model = _find_model(bundle, source)
    except InputError as error:
        if not stored or source is not None:
            raise
        if allow_self_reference:
            return data
        raise NoReferenceError(
            f"the bundle was built without its training library, and {error.cause}",
            f"Build it again with onbeat's `{record.library}` extra installed, or give --source. "
            "--allow-self-reference accepts onbeat's own evaluation.",
        ) from None
    settings = record.settings
    if (
        isinstance(model, Path)
        and not allow_pickle
        and (settings.get("pickled") or settings.get("runs_code"))
    ):
        raise refusal_to_run(f"{model} holds a pickle or custom layers")
    companions = [_beside(model, record, other) for other in record.companions if isinstance(model, Path)]
    try:
        with training_library(record.library, model, settings, interface, python, companions) as reference:
            return with_expected(data, interface, reference)
    except NoReferenceError as error:
        if not allow_self_reference:
            fallback = (
                "--allow-self-reference accepts onbeat's own evaluation, which hides an import's faults."
            )
            raise NoReferenceError(error.cause, f"{error.remedy}\n{fallback}") from None
    wiring = settings.get("wiring", {})
    options = ImportOptions(
        shapes=wiring.get("inputs") or {port.name: port.source_shape for port in interface.core.inputs},
        all_trees="rounds" not in settings,
        missing=settings.get("missing"),
        std=settings.get("std", False),
        allow_pickle=allow_pickle,
        custom_layers=companions[0] if settings.get("custom_layers") else None,
        fixed=wiring.get("fixed", {}),
        state=wiring.get("state", {}),
    )
    return with_expected(data, interface, OwnEvaluation(import_model(model, options).graph))


def _find_model(bundle: Bundle, given: Path | object | None) -> Path | object:
    record = bundle.manifest.source
    if record.library == "none":  # the manifest holds all of the chain
        if isinstance(given, Path) and record.recipe:
            _check_hash(given, record.recipe)
        return None
    if given is None:
        if (stored := record.recipe or record.model) is None:
            raise InputError(
                "its source was a live model, not a file.", "Name that model, or its file, as the source."
            )
        given = Path(os.path.normpath(bundle.path.resolve() / stored.path))
        if not given.exists():
            raise InputError(
                f"the bundle's source is no longer at {given}.",
                "Name it with --source, or give an .npz that holds output_0.",
            )
    if not isinstance(given, Path):
        return given
    if is_recipe(given):
        if record.recipe:
            _check_hash(given, record.recipe)
        given = given.parent / load_recipe(given).model.path
    given = model_file(given)
    read_file(given)
    if not record.model and record.library in ("sklearn", "gpflow", "ensemble"):
        raise InputError(
            "the bundle was built from a live model.", "Pass that object as the source, from Python."
        )
    if record.model:
        _check_hash(given, record.model)
        for companion in record.companions:
            _check_hash(_beside(given, record, companion), companion)
    return given


def _beside(model: Path, source: Source, companion: FileRecord) -> Path:
    """Where a file lies that went with the model, given where the model lies now."""
    assert source.model
    return Path(
        os.path.normpath(model.parent / os.path.relpath(companion.path, Path(source.model.path).parent))
    )


def _check_hash(path: Path, record: FileRecord) -> None:
    if sha256(read_file(path)).hexdigest() != record.sha256:
        raise InputError(
            f"{path} is not the file that the bundle was built from: its hash differs.",
            "Build the bundle again, or name the original with --source.",
        )
