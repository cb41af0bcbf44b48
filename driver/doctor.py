"""Which tools and extras are present."""

import shutil
from importlib.metadata import PackageNotFoundError, version

from msgspec import Struct

from onbeat.compiler.errors import OnbeatError
from onbeat.targets.toolchain import host_helper

# Each has the distributions that provide it, its use, and the extra that installs it.
_PACKAGES = {
    "PyWavelets": ("pywavelets", "the CWT and the DWT", ""),
    "ONNX Runtime": ("onnxruntime", "ONNX models, --runtime onnx and tensorrt", ""),
    "unicorn": ("unicorn", "--on emulator", ""),
    "capstone": ("capstone", "the stack and cycles of Arm code", ""),
    "pyserial": ("pyserial", "--on serial:PORT", ""),
    "PyArrow": ("pyarrow", "Parquet files", "parquet"),
    "TensorFlow": ("tensorflow tensorflow-cpu", "verify of Keras models", "keras"),
    "tf2onnx": ("tf2onnx", "SavedModel and custom Keras layers", "tensorflow"),
    "XGBoost": ("xgboost xgboost-cpu", "verify of its models", "xgboost"),
    "LightGBM": ("lightgbm", "verify of its models", "lightgbm"),
    "scikit-learn": ("scikit-learn", "its models", "sklearn"),
    "GPflow": ("gpflow", "its models, in an environment of its own", "gpflow"),
    "LiteRT": ("ai-edge-litert tflite-runtime", "verify of TFLite models, --runtime tflite", "tflite"),
}
_PROGRAMS = {
    "ssh": ("--on ssh:HOST", "openssh-client"),
    "qemu-system-arm": ("the test firmware without a board", "qemu-system-arm"),
    "arm-none-eabi-gcc": ("your own firmware, or --cc", "gcc-arm-none-eabi"),
    "cmake": ("a bundle's CMakeLists.txt", "cmake"),
}


class Finding(Struct, frozen=True):
    """`found` is a version or a path, and None for what is missing."""

    name: str
    found: str | None
    needed_for: str
    remedy: str
    required: bool = False


def examine() -> list[Finding]:
    findings = [_compiler()]
    for name, (distributions, use, extra) in _PACKAGES.items():
        found = next(filter(None, map(_version, distributions.split())), None)
        findings.append(
            Finding(name, found, use, f"pip install '.[{extra}]'" if extra else "pip install .", not extra)
        )
    for name, (use, debian) in _PROGRAMS.items():
        findings.append(Finding(name, shutil.which(name), use, f"apt install {debian}"))
    return findings


def _compiler() -> Finding:
    """It is tried, since one that is installed can still lack a cache or a folder where code may run."""
    try:
        host_helper("onbeat.validation.parity", "warping.c")
    except OnbeatError as error:
        return Finding("C compiler", None, "each build", " ".join(str(error).split()), True)
    return Finding("C compiler", f"ziglang {_version('ziglang')}", "each build", "pip install ziglang", True)


def _version(distribution: str) -> str | None:
    try:
        return version(distribution)
    except PackageNotFoundError:
        return None
