"""One record for each runtime, which is what runs a bundle's model: compiled C, or a library's interpreter.

The command line imports this file at start-up, so it must not import NumPy.
"""

from dataclasses import dataclass
from typing import Literal

RuntimeName = Literal["c", "onnx", "tflite", "tensorrt"]
FileFormat = Literal["c", "onnx", "tflite"]
JetPackRelease = Literal["4.6", "5.1", "6.2"]


@dataclass(frozen=True, kw_only=True)
class Runtime:
    """What a runtime takes, and what it cannot run."""

    name: RuntimeName
    title: str  # as messages name it
    file_format: FileFormat  # also the suffix of the model's file
    # Whether a script on a Jetson builds an engine from the file. The file then keeps float weights, and
    # on any other machine ONNX Runtime stands in for the engine.
    builds_engine: bool = False
    has_forests: bool = True
    has_float64: bool = True
    has_settable_scalers: bool = False
    # Whether a layer can have int16 or int8 weights and wider values. If not, int8 means int8x8.
    has_integer_weights_alone: bool = True
    # Whether zero must be the middle of an int8 range.
    needs_symmetric_bytes: bool = False

    @property
    def is_c(self) -> bool:
        return self.file_format == "c"


RUNTIMES: dict[RuntimeName, Runtime] = {
    runtime.name: runtime
    for runtime in (
        Runtime(name="c", title="C", file_format="c", has_settable_scalers=True),
        Runtime(name="onnx", title="ONNX Runtime", file_format="onnx"),
        Runtime(name="tflite", title="LiteRT", file_format="tflite", has_float64=False),
        Runtime(
            name="tensorrt",
            title="TensorRT",
            file_format="onnx",
            builds_engine=True,
            has_forests=False,
            has_float64=False,
            has_integer_weights_alone=False,
            needs_symmetric_bytes=True,
        ),
    )
}


@dataclass(frozen=True)
class JetPack:
    """A release of NVIDIA's software for the Jetson."""

    tensorrt: str  # the release of TensorRT in it
    opset: int  # the newest ONNX opset which that reads


JETPACKS: dict[JetPackRelease, JetPack] = {
    "4.6": JetPack(tensorrt="8.2", opset=13),
    "5.1": JetPack(tensorrt="8.5", opset=17),
    "6.2": JetPack(tensorrt="10.3", opset=20),
}
