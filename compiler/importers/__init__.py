"""Reads models into the graph. Each importer loads its libraries on first use."""

import codecs
import re
from dataclasses import dataclass, replace
from hashlib import sha256
from importlib import import_module
from pathlib import Path

from onbeat.compiler.errors import InputError, parsing, read_file
from onbeat.compiler.files.limits import MAX_WEIGHTS, MAX_WORK, LimitError, check_nodes
from onbeat.compiler.graph import Graph
from onbeat.compiler.ops import Scan

from .model import ImportOptions, Library, Model
from .rewire import rewire

__all__ = ["ImportOptions", "Library", "Model", "import_model"]


@dataclass(frozen=True)
class Format:
    title: str
    importer: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the file's content


# The content decides where it can, since Keras has written both of its formats under both names.
PICKLE = Format("a pickle", "live.import_pickle", (".pkl", ".pickle", ".joblib", ".sav"), b"\x80[\x02-\x05]")
FORMATS = (
    PICKLE,
    Format(
        "a Keras model",
        "keras.importer.import_keras",
        (".keras", ".h5", ".hdf5"),
        rb"\x89HDF|PK.*config\.json",
    ),
    Format(
        "a plain model file",
        "machines.plain_model.import_plain",
        (".npz", ".mat"),
        rb'MATLAB |PK.*onbeat_model|.{0,9}\{.*"onbeat_model"',
    ),
    Format("an XGBoost model", "forests.xgboost.import_xgboost", (".json", ".ubj"), rb"\{.{0,4096}?learner"),
    Format("a LightGBM model", "forests.lightgbm.import_lightgbm", (".txt",), rb"tree\r?\nversion=v"),
    Format("a TFLite model", "tflite.importer.import_tflite", (".tflite",), rb"....TFL3"),
    Format("an ONNX model", "onnx.importer.import_onnx", (".onnx",), rb"(?!)"),
    Format("a SavedModel", "traced.import_saved_model", (".pb",), rb"(?!)"),
)
_KNOWN = f"onbeat reads .toml recipes and {', '.join(s for kind in FORMATS for s in kind.suffixes)}."


def import_model(source: Path | object, options: ImportOptions) -> Model:
    if isinstance(source, Path):
        model = import_file(model_file(source), options)
    else:
        from .live import import_live

        model = import_live(source, options)
    if options.missing is not None and model.library != "xgboost":
        raise InputError(
            "`missing` is for XGBoost, and this model is not from it.", "Remove it from the recipe."
        )
    if options.std and not model.settings.get("std"):
        raise InputError(f"a model of {model.description} has no standard deviation.", "Leave out --std.")
    return rewire(model, options.state)


def model_file(path: Path) -> Path:
    """A SavedModel is a folder, which its graph's file stands for."""
    return path / "saved_model.pb" if (path / "saved_model.pb").is_file() else path


def import_file(path: Path, options: ImportOptions) -> Model:
    content = read_file(path)
    kind = _recognize(path, content)
    if kind is PICKLE and not options.allow_pickle:
        raise refusal_to_run(f"{path} is a pickle")
    module, function = kind.importer.rsplit(".", 1)
    importer = getattr(import_module(f".{module}", __package__), function)
    with parsing(path, kind.title):
        model = importer(path, content, options)
        _check_size(model.graph)
    return replace(model, path=path, sha256=sha256(content).hexdigest())


def _check_size(graph: Graph) -> None:
    nodes = graph.all_nodes
    check_nodes(len(nodes))
    weights = sum(node.op.weight_count for node in nodes if not isinstance(node.op, Scan))
    constants = sum(node.size for node in nodes if node.constant is not None)
    for what, count, most in (
        ("weights", weights + constants, MAX_WEIGHTS),
        ("inputs and outputs", sum(node.size for node in (*graph.inputs, *graph.outputs)), MAX_WEIGHTS),
        ("operations in a step", _work(graph), MAX_WORK),
    ):
        if count > most:
            raise LimitError(f"it has {count:,} {what}, and the limit is {most:,}")


def _work(graph: Graph) -> int:
    return sum(
        node.op.length * (1000 + _work(node.op.body))
        if isinstance(node.op, Scan)
        else max(node.size, node.op.multiplies(node.shape))
        for node in graph.nodes
    )


def refusal_to_run(what: str) -> InputError:
    return InputError(
        f"{what}, and loading it runs whatever code its author put there.",
        "Add --allow-pickle if you trust the file, or save the model in its library's own format.",
    )


def _recognize(path: Path, content: bytes) -> Format:
    if content.startswith(b"version https://git-lfs"):
        raise InputError(
            f"{path} is a Git LFS pointer, not the model.", "Fetch the model with `git lfs pull`."
        )
    if path.suffix.lower() in (".pt", ".pth"):
        raise InputError(f"{path} is a PyTorch pickle.", "Export the model with torch.onnx.export().")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    by_content = (kind for kind in FORMATS if re.match(kind.signature, content, re.DOTALL))
    by_name = (kind for kind in FORMATS if path.suffix.lower() in kind.suffixes)
    if kind := next(by_content, None) or next(by_name, None):
        return kind
    raise InputError(f"{path} is not a kind of model that onbeat knows.", _KNOWN)
