"""The things that a binary is compared with: the training library or, failing that, onbeat's own graph."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from onbeat.compiler.errors import CannotRunError, first_line
from onbeat.compiler.graph import Graph
from onbeat.compiler.importers import Library
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array, Op
from onbeat.validation.data.dataset import SELF_REFERENCE
from onbeat.validation.reference.libraries.common import Predict, in_steps

from . import libraries
from .formulas import Formulas

# Each library's name, and the extra that installs it.
LIBRARIES = {
    "keras": ("Keras", "keras"),
    "onnx": ("ONNX Runtime", ""),
    "xgboost": ("XGBoost", "xgboost"),
    "lightgbm": ("LightGBM", "lightgbm"),
    "sklearn": ("scikit-learn", "sklearn"),
    "gpflow": ("GPflow", "gpflow"),
    "tflite": ("LiteRT", "tflite"),
    "tensorflow": ("TensorFlow", "tensorflow"),
    "ensemble": ("the members' library", "all"),
}
# Loads the package by its path, since that Python may lack onbeat. The working folder must shadow no library.
_START_WORKER = """
import sys
sys.path[:] = filter(None, sys.path)
from importlib import util
spec = util.spec_from_file_location("onbeat_libraries", sys.argv[1])
package = sys.modules[spec.name] = util.module_from_spec(spec)
spec.loader.exec_module(package)
package.serve(*sys.argv[2:])
"""
_OTHER_WAYS = "point --reference-python at the Python that trained it, or give an .npz that holds output_0"


class NoReferenceError(CannotRunError):
    """The training library is absent, or cannot run the model."""


class Reference(Protocol):
    @property
    def name(self) -> str: ...

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        """One array for each of the source's inputs and outputs, with one case along the first axis.

        For a model with state the cases are steps, and a last input is true where the state starts anew.
        """


@dataclass(frozen=True)
class OwnEvaluation:
    graph: Graph
    name: str = SELF_REFERENCE
    state: dict[Op, Array] = field(default_factory=dict)
    given: list[Sequence[Array]] = field(default_factory=list)  # the last inputs

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        self.given[:] = [inputs]
        if len(inputs) == len(self.graph.inputs):
            return self.graph.evaluate(inputs)
        return in_steps(inputs, lambda case: self.graph.evaluate(case, self.state), self.state.clear)


class _NoModel:
    name = ""

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        return inputs


@contextmanager
def training_library(
    library: Library,
    model: Path | object,
    settings: Mapping[str, Any],
    interface: Interface,
    python: Path | None,
    companions: Sequence[Path] = (),
) -> Iterator[Reference]:
    """Starts the library at once, so that its slow import runs beside other work."""
    job = dict(settings) | {
        side: [port.name for port in getattr(interface.core, side)] for side in ("inputs", "outputs")
    }
    job |= {"stateful": interface.stateful, "companions": [str(path.absolute()) for path in companions]}
    if library == "none":
        yield _NoModel()
        return
    if library == "plain":
        assert isinstance(model, Path)
        yield Formulas(model, job)
        return
    if not isinstance(model, Path):
        yield _LiveModel(library, model, job)
        return
    command = [str(python or sys.executable), "-c", _START_WORKER, libraries.__file__]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "TF_CPP_MIN_LOG_LEVEL": "3"}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    try:
        process = subprocess.Popen(
            [*command, library, str(model.absolute()), json.dumps(job)], env=environment, **pipes
        )
    except OSError as error:
        raise CannotRunError(
            f"{command[0]} cannot be run: {error.strerror}.", "Correct --reference-python."
        ) from None
    try:
        yield _Worker(library, process)
    finally:
        process.kill()
        with suppress(OSError, ValueError):
            process.communicate()


class _Worker:
    """Its own process keeps a library's log lines, global settings and crashes away from the user's."""

    def __init__(self, library: Library, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin and process.stdout
        self._library = library
        self._requests, self._replies = process.stdin, process.stdout
        self._name = ""

    @property
    def name(self) -> str:
        self._name = self._name or str(self._reply()["version"])
        return self._name

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        assert self.name
        with suppress(BrokenPipeError):
            libraries.send(self._requests, *inputs)
        return list(self._reply().values())

    def _reply(self) -> dict[str, Any]:
        reply = libraries.receive(self._replies) or {"failure": "its process ended"}
        if "missing" in reply:
            raise NoReferenceError(
                f"{LIBRARIES[self._library][0]} is needed to compute the expected outputs, "
                f"and {reply['missing']} is not installed.",
                f"{_install(self._library)}, {_OTHER_WAYS}.",
            )
        if "failure" in reply:
            raise _failure(self._library, str(reply["failure"]).partition("\n")[0][:300])
        return reply


class _LiveModel:
    def __init__(self, library: Library, model: object, job: dict[str, Any]) -> None:
        self._library, self._model, self._job = library, model, job
        self._opened: tuple[str, Predict] | None = None

    @property
    def name(self) -> str:
        return self._open()[0]

    def predict(self, inputs: Sequence[Array]) -> Sequence[Array]:
        predict = self._open()[1]
        with self._blaming_the_library():
            return predict(inputs)

    def _open(self) -> tuple[str, Predict]:
        with self._blaming_the_library():
            self._opened = self._opened or libraries.open_model(self._library, self._model, self._job)
        return self._opened

    @contextmanager
    def _blaming_the_library(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise _failure(self._library, first_line(error)) from error


def _failure(library: Library, detail: str) -> NoReferenceError:
    return NoReferenceError(
        f"{LIBRARIES[library][0]} cannot run this model here ({detail.rstrip('.')}).",
        f"{_install(library)} if that is missing, {_OTHER_WAYS}.",
    )


def _install(library: Library) -> str:
    title, extra = LIBRARIES[library]
    return (
        f"Install onbeat's `{extra}` extra (in its folder: pip install '.[{extra}]')"
        if extra
        else f"Install {title}"
    )
