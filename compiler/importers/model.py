"""What all importers take and return."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from onbeat.compiler.errors import InputError, UnsupportedError, closest, first_line
from onbeat.compiler.files.limits import LimitError
from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.interface import Quantization
from onbeat.compiler.ops import Constant, Input, Shape, format_shape

Library = Literal[
    "keras",
    "onnx",
    "xgboost",
    "lightgbm",
    "sklearn",
    "gpflow",
    "tflite",
    "tensorflow",
    "plain",
    "ensemble",
    "none",
]


@dataclass(frozen=True)
class ImportOptions:
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    window: int | None = None
    all_trees: bool = False
    missing: float | None = None
    std: bool = False
    allow_pickle: bool = False
    custom_layers: Path | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    state: Mapping[str, str] = field(default_factory=dict)
    limits: tuple[float, float] | None = None  # of the first output in the model's units, for feedback

    def make_inputs(self, declared: Mapping[str, Sequence[int | None]]) -> tuple[Node, ...]:
        """Nodes for the shapes in a file, where None marks an open axis. A fixed input becomes a constant."""
        for name in self.shapes:
            if name not in declared and (name or len(declared) > 1):
                raise InputError(
                    f"the model has no input {name!r}{closest(name, declared)}.",
                    f"Write --shape INPUT=SIZES with one of: {', '.join(declared)}.",
                )
        shapes = {name: self._shape(name, tuple(shape)) for name, shape in declared.items()}
        return tuple(
            Node(
                Constant(np.full(shape, self.fixed[name])) if name in self.fixed else Input(shape), name=name
            )
            for name, shape in shapes.items()
        )

    def _shape(self, name: str, declared: tuple[int | None, ...]) -> Shape:
        if given := self.shapes.get(name) or self.shapes.get(""):
            if len(given) != len(declared) or any(
                a not in (None, b) for a, b in zip(declared, given, strict=True)
            ):
                raise InputError(
                    f"the shape {format_shape(given)} does not fit the input {name!r}, "
                    f"which is {format_shape(declared)}.",
                    "Give each axis, the batch axis too, and change only those marked ?.",
                )
            return tuple(given)
        shape = [(size or 1) if axis == 0 else size for axis, size in enumerate(declared)]
        if self.window and shape.count(None) == 1:
            shape[shape.index(None)] = self.window
        if None in shape:
            example = ",".join(str(size or "N") for size in shape)
            raise InputError(
                f"the input {name!r} has an axis of open size ({format_shape(declared)}).",
                f"Fix it with --shape {name}={example}.",
            )
        return tuple(size or 1 for size in shape)


class Wiring(TypedDict):
    """The source's own inputs and outputs, where some are fixed or carry a state."""

    inputs: dict[str, list[int]]
    outputs: list[str]
    fixed: dict[str, float]
    state: dict[str, str]
    has_own_state: bool


class Settings(TypedDict, total=False):
    """What the library must be told to predict as the graph does. A manifest stores it."""

    wiring: Wiring
    members: list[dict[str, Any]]  # of an ensemble: each one's library, outputs and settings
    pickled: bool
    std: bool
    limits: list[float]  # on a plain file's feedback
    float32: bool  # the rows that scikit-learn gets
    rounds: int  # XGBoost's
    missing: float
    all_trees: bool  # LightGBM's
    classes: list[Any]  # ONNX's labels
    shapes: dict[str, list[int]]  # of LiteRT's inputs
    signature: str  # a SavedModel's
    keras_major: int
    masks_pass: bool
    runs_code: bool
    custom_layers: bool


@dataclass(frozen=True)
class Model:
    """An imported model. Its graph has the source's own shapes, batch axis included."""

    library: Library
    description: str
    graph: Graph
    output_names: tuple[str, ...]
    feature_names: tuple[str, ...] = ()
    takes_missing: bool = False
    notes: tuple[str, ...] = ()
    settings: Settings = field(default_factory=Settings)
    quantized: dict[str, Quantization] = field(default_factory=dict)  # by the name of an input or output
    rounds_inside: bool = False  # so that one rounding that falls the other way shows in a float output
    integer_inputs: tuple[str, ...] = ()
    mask_value: float | None = None  # marks a time step that the model skips
    stream_axis: int | None = None  # of a model that is defined on a stream, and so streams by default
    companions: tuple[Path, ...] = ()  # other files that hold the model's weights
    path: Path | None = None
    sha256: str | None = None
    live: object = None


def class_in(package: str, value: object) -> str:
    """A class of the user's may share a name with one of the package's, and do something else."""
    kind = type(value)
    return (
        kind.__name__ if kind.__module__.startswith(f"{package}.") else f"{kind.__module__}.{kind.__name__}"
    )


class Unknown:
    """The result of a layer that could not be imported. Import goes on, to find all such layers."""


class Problems:
    def __init__(self, path: Path, noun: str) -> None:
        self._path = path
        self._noun = noun
        self._unsupported: dict[str, list[str]] = defaultdict(list)

    def add(self, what: str, name: str) -> None:
        self._unsupported[what].append(name)

    @contextmanager
    def importing(self, kind: str, name: str) -> Iterator[None]:
        """Note an unsupported option and go on; stop at a layer that makes no sense."""
        try:
            yield
        except UnsupportedError as error:
            self.add(f"{kind} with {error.cause}", name)
        except LimitError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{self._path}: the {self._noun} {name!r} ({kind}) does not fit: {first_line(error)}.",
                "Check the input's shape if you gave one, else save the model again.",
            ) from error

    @property
    def kinds(self) -> list[str]:
        return list(self._unsupported)

    def raise_if_any(self, remedy: str) -> None:
        if not self._unsupported:
            return
        lines = [f"{self._path} has {self._noun}s that onbeat cannot compile:"]
        for what, names in self._unsupported.items():
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            lines.append(f"  {what}: {', '.join(map(repr, names[:5]))}{more}")
        raise UnsupportedError("\n".join(lines), remedy)
