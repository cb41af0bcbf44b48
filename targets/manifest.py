"""A bundle's manifest.json."""

import os
from hashlib import sha256
from math import prod
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import InputError, parsing, read_file
from onbeat.compiler.importers import Library, Model
from onbeat.compiler.interface import Channel, Interface
from onbeat.compiler.passes.stream import Streaming
from onbeat.profiles import Profile
from onbeat.profiles.runtimes import RuntimeName

from .toolchain import library_file

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
GOLDEN = "golden.npz"

Runtime = RuntimeName  # TEMPORARY
FileName = Annotated[str, Meta(pattern=r"^\w[\w.-]*(/\w[\w.-]*)*\Z")]


class FileRecord(Struct, frozen=True):
    """A file that the bundle was built from. The path is relative to the bundle."""

    path: str
    sha256: str

    @classmethod
    def of(cls, path: Path, bundle: Path, digest: str | None = None) -> "FileRecord":
        relative = os.path.relpath(path.parent.resolve() / path.name, bundle.resolve())
        return cls(relative, digest or sha256(read_file(path)).hexdigest())


class Source(Struct, frozen=True):
    """`model` is None for a build from a live object, or of signal steps alone."""

    library: Library
    description: str
    settings: dict[str, Any]
    model: FileRecord | None
    companions: tuple[FileRecord, ...]
    recipe: FileRecord | None

    @classmethod
    def of(cls, model: Model, recipe: Path | None, bundle: Path) -> "Source":
        return cls(
            model.library,
            model.description,
            dict(model.settings),
            FileRecord.of(model.path, bundle, model.sha256) if model.path else None,
            tuple(FileRecord.of(path, bundle) for path in model.companions),
            FileRecord.of(recipe, bundle) if recipe else None,
        )


class Tensor(Struct, frozen=True):
    name: str
    shape: tuple[int, ...]


class State(Struct, frozen=True):
    """An input that starts as zeros, and then takes this output of the step before."""

    input: str
    output: str
    shape: tuple[int, ...]
    is_history: bool  # else the model's own state, which a step without a result leaves as it was

    @property
    def size(self) -> int:
        return prod(self.shape)


class Tensors(Struct, frozen=True):
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    states: tuple[State, ...]
    flags: str | None = None  # with signal steps, a last output: HELD unless the others are new, and more


class LayerFormat(Struct, frozen=True):
    """The bytes are those of its weights, points or leaves."""

    name: str
    operation: str
    format: str
    points: int  # that a kernel machine keeps, or 0 for all
    bytes_before: int
    bytes: int
    error_share: float


class PrecisionReport(Struct, frozen=True):
    """The errors are those of the output nearest its bound, against the float model on the proving rows."""

    layers: tuple[LayerFormat, ...]
    data: str
    synthetic: bool
    choosing_rows: int
    proving_rows: int
    output: str
    unit: str
    max_error: float
    rms_error: float
    bound: float
    range: float
    watched_ranges: tuple[tuple[float, float], ...]  # of each input channel, or none

    @property
    def formats(self) -> list[str]:
        return sorted({layer.format for layer in self.layers})

    @property
    def formats_text(self) -> str:
        return " and ".join(self.formats) or "f32"

    @property
    def outcome(self) -> str:
        share = f" ({100 * self.max_error / self.range:.2g} % of its range)" if self.range else ""
        error = f"{self.max_error:.3g} {self.unit}".rstrip()
        return f"{self.output} is off by up to {error}{share}, with a bound of {self.bound:.3g}"


class OutputCost(Struct, frozen=True):
    """How far an output is from what training would give, in its units."""

    name: str
    unit: str
    max_error: float
    rms_error: float
    range: float
    rms_error_past_delay: float | None = None  # against training's output as much earlier

    @classmethod
    def of(cls, channel: Channel, *figures: float) -> "OutputCost":
        return cls(channel.name, channel.unit, *map(rounded, figures))


class ZeroPhaseReport(Struct, frozen=True):
    """`outputs` is empty without a real recording."""

    steps: tuple[str, ...]
    delay_s: float
    outputs: tuple[OutputCost, ...] = ()
    data: str = ""
    rows: int = 0


class ScaleForm(Struct, frozen=True):
    """`form` is sliding, exact or cut, with `size` taps; or projected, to that rank.

    `error` is relative RMS.
    """

    scale: float
    form: str
    size: int
    error: float


class CwtReport(Struct, frozen=True):
    """The errors are against the exact CWT, on windows that the fit did not see."""

    tolerance: float
    scales: tuple[ScaleForm, ...]
    worst_channel_error: float = 0.0
    outputs: tuple[OutputCost, ...] = ()  # of the model
    data: str = ""
    windows: int = 0
    exact_multiplies: int = 0
    multiplies: int = 0


def rounded(value: float) -> float:
    """For a figure in a manifest. Its last digits vary with the BLAS, and a build should repeat."""
    return float(f"{value:.6g}")


class Manifest(Struct, frozen=True):
    format: int
    onbeat_version: str
    name: Annotated[str, Meta(pattern=r"^\w+\Z")]
    target: Profile
    compiler: str
    precision: str
    rate_hz: float | None
    delay_s: float  # added by the algorithm, apart from compute time
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    max_error: ErrorBound
    interface: Interface
    streaming: Streaming | None
    source: Source
    data_ranges: tuple[tuple[float, float], ...]  # of each input channel; empty without real data
    files: dict[FileName, str]
    static_ram_bytes: int = 0  # code and constants that the board copies to RAM
    code_hash: str = ""  # what NAME_hash returns, in hexadecimal
    multiplies: int = 0  # in a step
    runtime: Runtime = "c"
    tensors: Tensors | None = None  # of the model file, where a runtime runs it
    quantization: PrecisionReport | None = None
    zero_phase: ZeroPhaseReport | None = None
    cwt: CwtReport | None = None

    @property
    def total_ram_bytes(self) -> int:
        return self.ram_bytes + self.stack_bytes + self.static_ram_bytes

    @property
    def library_file(self) -> str:
        """The file that `run`, `verify` and `profile` run."""
        suffix = {"onnx": "onnx", "tensorrt": "onnx", "tflite": "tflite"}.get(self.runtime)
        return f"{self.name}.{suffix}" if suffix else library_file(self.name, self.target)

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def read_manifest(bundle: Path) -> Manifest:
    path = bundle / MANIFEST
    if not path.is_file():
        cause = (
            f"{bundle} is not a bundle: it has no {MANIFEST}."
            if bundle.exists()
            else f"{bundle} does not exist."
        )
        raise InputError(cause, "Give the folder that `onbeat build` wrote.")
    content = read_file(path)
    with parsing(path, "a bundle's manifest"):
        version = msgspec.json.decode(content)["format"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{bundle} has format {version}, which is newer than this onbeat.", "Upgrade onbeat."
            )
        return msgspec.json.decode(content, type=Manifest)


def read_checked(bundle: Path, manifest: Manifest, name: str) -> bytes:
    """A file of the bundle, provided that it is the one that was built."""
    path = bundle / name
    content = path.read_bytes() if path.is_file() else None
    if content is None or sha256(content).hexdigest() != manifest.files.get(name):
        state = "is missing" if content is None else "has changed since the build"
        raise InputError(f"{path} {state}.", "Build the bundle again, or restore the file.")
    return content
