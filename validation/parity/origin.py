"""Finds the model that a bundle was built from, and gets expected outputs from it."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from threading import RLock
from typing import Any

import msgspec
import numpy as np

from onbeat.compiler.errors import InputError, read_file
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.importers import ImportOptions, Library, import_model, model_file, refusal_to_run
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array, Input
from onbeat.compiler.passes.simplify import simplify
from onbeat.compiler.program import is_recipe
from onbeat.compiler.recipe import load_recipe
from onbeat.targets.manifest import FileRecord, Source
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.dataset import SELF_REFERENCE, Data
from onbeat.validation.reference.expected import MOST_VALUES, with_expected
from onbeat.validation.reference.models import NoReferenceError, OwnEvaluation, Reference, training_library

Expect = Callable[[Data, int], Data]  # as `with_expected`


class Libraries:
    """Keeps the training library of one model running, for each build and check that asks it."""

    def __init__(self) -> None:
        self._lock, self._running = RLock(), ExitStack()
        self._reference: Reference | None = None
        self._known: dict[bytes, Data] = {}

    def start(
        self,
        library: Library,
        model: Path | object,
        settings: Mapping[str, Any],
        interface: Interface,
        python: Path | None,
        companions: Sequence[Path],
    ) -> Expect:
        with self._lock:
            opened = training_library(library, model, settings, interface, python, companions)
            self._reference = reference = self._reference or self._running.enter_context(opened)

        def expect(data: Data, most: int) -> Data:
            digest = sha256(msgspec.json.encode([data.trial_starts, most, interface]))
            for x in data.inputs:
                digest.update(np.ascontiguousarray(x).data)
            with self._lock:
                if not (known := self._known.get(digest.digest())):
                    self._known[digest.digest()] = known = with_expected(data, interface, reference, most)
            return replace(
                data, expected=known.expected, kept=known.kept, computed_by=known.computed_by, layers={}
            )

        return expect

    def close(self) -> None:
        self._running.close()
        self._reference, self._known = None, {}


@dataclass(frozen=True)
class Origin:
    """A bundle's source model, which is looked for only when it is needed."""

    bundle: Bundle
    libraries: Libraries
    source: Path | object | None
    allow_self_reference: bool
    allow_pickle: bool
    python: Path | None

    def expected(self, data: Data) -> Data:
        """Keep the outputs that the data bring, unless they are onbeat's own or a source is named."""
        stored = data.expected is not None
        if stored and data.computed_by != SELF_REFERENCE and self.source is None:
            return data
        record, interface = self.bundle.manifest.source, self.bundle.manifest.interface
        try:
            _find_model(self.bundle, self.source)
        except InputError as error:
            if not stored or self.source is not None:
                raise
            if self.allow_self_reference:
                return data
            raise NoReferenceError(
                f"the bundle was built without its training library, and {error.cause}",
                f"Build it again with onbeat's `{record.library}` extra installed, or give --source. "
                "--allow-self-reference accepts onbeat's own evaluation.",
            ) from None
        model, companions = self._files()
        try:
            expect = self.libraries.start(
                record.library, model, record.settings, interface, self.python, companions
            )
            return expect(data, MOST_VALUES)
        except NoReferenceError as error:
            if not self.allow_self_reference:
                fallback = (
                    "--allow-self-reference accepts onbeat's own evaluation, which hides an import's faults."
                )
                raise NoReferenceError(error.cause, f"{error.remedy}\n{fallback}") from None
        return with_expected(data, interface, OwnEvaluation(self.model_graph()))

    def model_graph(self, simplified: bool = True) -> Graph:
        record, inputs = self.bundle.manifest.source, self.bundle.manifest.interface.core.inputs
        if record.library == "none":
            return Graph(signals := (Node(Input(inputs[0].source_shape), name="signal"),), signals)
        (model, companions), settings = self._files(), record.settings
        wiring = settings.get("wiring", {})
        options = ImportOptions(
            shapes=wiring.get("inputs") or {port.name: port.source_shape for port in inputs},
            all_trees="rounds" not in settings,
            missing=settings.get("missing"),
            std=settings.get("std", False),
            allow_pickle=self.allow_pickle,
            custom_layers=companions[0] if settings.get("custom_layers") else None,
            fixed=wiring.get("fixed", {}),
            state=wiring.get("state", {}),
            limits=settings.get("limits"),
        )
        graph = import_model(model, options).graph
        return simplify(graph) if simplified else graph

    def layer_values(self, names: Sequence[str], inputs: Sequence[Array]) -> dict[str, Array]:
        """What Keras or ONNX Runtime computes in those of these layers that it knows."""
        record, interface = self.bundle.manifest.source, self.bundle.manifest.interface
        if record.library not in ("keras", "onnx") or "wiring" in record.settings:
            return {}
        (model, companions), settings = self._files(), record.settings | {"layers": list(names)}
        try:
            with training_library(
                record.library, model, settings, interface, self.python, companions
            ) as library:
                values = library.predict(inputs)
        except NoReferenceError:
            return {}
        return {name: y for name, y in zip(names, values, strict=True) if y.size}

    def _files(self) -> tuple[Path | object, list[Path]]:
        model, record = _find_model(self.bundle, self.source), self.bundle.manifest.source
        if not isinstance(model, Path):
            return model, []
        if not self.allow_pickle and (record.settings.get("pickled") or record.settings.get("runs_code")):
            raise refusal_to_run(f"{model} holds a pickle or custom layers")
        return model, [_beside(model, record, other) for other in record.companions]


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
