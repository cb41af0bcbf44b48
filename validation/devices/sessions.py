"""Loads an exported graph into ONNX Runtime or LiteRT."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from typing import assert_never

from onbeat.compiler.errors import CannotRunError, first_line
from onbeat.compiler.ops import Array
from onbeat.profiles.runtimes import FileFormat

_LITERT_PACKAGES = ("ai_edge_litert", "tflite_runtime")  # its name now, and its earlier one


@dataclass(frozen=True)
class Session:
    """A graph that is ready to run on one thread."""

    version: str  # the runtime's name and release
    run: Callable[[list[Array]], list[Array]]  # from the graph's inputs to its outputs


def open_session(file_format: FileFormat, model: bytes) -> Session:
    """Load the graph into the runtime that reads its format."""
    assert file_format != "c"
    try:
        match file_format:
            case "onnx":
                return _onnx_runtime(model)
            case "tflite":
                return _litert(model)
            case _:
                assert_never(file_format)
    except (RuntimeError, ValueError) as error:
        raise CannotRunError(
            f"the runtime cannot load the model: {first_line(error)}.", "Upgrade it."
        ) from None


def _onnx_runtime(model: bytes) -> Session:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # only fatal errors
    try:
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        raise RuntimeError(error) from None
    names = [tensor.name for tensor in session.get_inputs()]

    def run(inputs: list[Array]) -> list[Array]:
        return session.run(None, dict(zip(names, inputs, strict=True)))

    return Session(f"ONNX Runtime {onnxruntime.__version__}", run)


def _litert(model: bytes) -> Session:
    package = next((name for name in _LITERT_PACKAGES if find_spec(name)), None)
    if package is None:
        raise CannotRunError(
            "LiteRT is not installed.",
            "Install onbeat's `tflite` extra (in its folder: pip install '.[tflite]').",
        )
    module = importlib.import_module(f"{package}.interpreter")
    interpreter = module.Interpreter(model_content=model, num_threads=1)
    interpreter.allocate_tensors()
    input_indices = [tensor["index"] for tensor in interpreter.get_input_details()]
    output_indices = [tensor["index"] for tensor in interpreter.get_output_details()]

    def run(inputs: list[Array]) -> list[Array]:
        for index, value in zip(input_indices, inputs, strict=True):
            interpreter.set_tensor(index, value)
        interpreter.invoke()
        return [interpreter.get_tensor(index) for index in output_indices]

    return Session(f"LiteRT {version(package)}", run)
