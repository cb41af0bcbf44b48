"""The runtimes that onbeat is compared with, each on one thread and called in its cheapest way."""

import contextlib
import ctypes
import io
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.targets.binary import measure_library

Step = Callable[[Array], Array]

# Gives TL2cgen's function the signature of a step, so that the same C loop times both.
_TL2CGEN_STEP = """
#include "header.h"
int step(void *state, const float *input, float *output)
{
    output[0] = 0;
    predict((union Entry *)input, 0, output);
    return 0;
}
"""


def _with_fixed_shape(model: Any) -> tuple[Any, Any]:
    import tensorflow as tf

    spec = tf.TensorSpec((1, *model.inputs[0].shape[1:]), tf.float32, name="x")
    return tf.function(lambda x: model(x, training=False), input_signature=[spec]), spec


def to_onnx(model: Any) -> bytes:
    import tf2onnx

    function, spec = _with_fixed_shape(model)
    return tf2onnx.convert.from_function(function, [spec], opset=17)[0].SerializeToString()


def in_int8(model: bytes, calibration: Sequence[Array], folder: Path) -> bytes:
    """ONNX Runtime's post-training int8 with a scale for each channel. Unsigned, as no CPU then overflows."""
    from onnxruntime import quantization

    feeds = iter({"x": case} for case in calibration)
    reader = type("Reader", (), {"get_next": lambda self: next(feeds, None)})()
    (before := folder / "float.onnx").write_bytes(model)
    kinds = dict.fromkeys(("activation_type", "weight_type"), quantization.QuantType.QUInt8)
    quantization.quantize_static(before, after := folder / "int8.onnx", reader, per_channel=True, **kinds)
    return after.read_bytes()


def onnx_runtime(model: bytes) -> Step:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    (source,), (result,) = session.get_inputs(), session.get_outputs()
    kind = np.float64 if "double" in source.type else np.float32
    x = np.zeros([size if isinstance(size, int) else 1 for size in source.shape], kind)
    (y,) = session.run(None, {source.name: x})
    binding = session.io_binding()
    binding.bind_input(source.name, "cpu", 0, kind, x.shape, x.ctypes.data)
    binding.bind_output(result.name, "cpu", 0, kind, y.shape, y.ctypes.data)

    def step(row: Array) -> Array:
        x[...] = row
        session.run_with_iobinding(binding)
        return y

    return step


def litert(model: Any, calibration: Sequence[Array] = ()) -> Step:
    """With cases to calibrate on, in its post-training int8 between float inputs and outputs."""
    import tensorflow as tf
    from ai_edge_litert.interpreter import Interpreter
    from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

    function = _with_fixed_shape(model)[0].get_concrete_function()
    if type(model).__module__.startswith("tf_keras"):  # whose LSTM becomes LiteRT's own operator
        converter = tf.lite.TFLiteConverter.from_concrete_functions([function], model)
    else:
        converter = tf.lite.TFLiteConverter.from_concrete_functions(
            [convert_variables_to_constants_v2(function)]
        )
    if calibration:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([case] for case in calibration)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    with contextlib.redirect_stdout(io.StringIO()):
        content = converter.convert()
    interpreter = Interpreter(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    x, y = interpreter.get_input_details()[0]["index"], interpreter.get_output_details()[0]["index"]
    keeps_state = any("LSTM" in op["op_name"] for op in interpreter._get_ops_details())

    def step(row: Array) -> Array:
        if keeps_state:
            interpreter.reset_all_variables()
        interpreter.set_tensor(x, row)
        interpreter.invoke()
        return interpreter.get_tensor(y)

    return step


def tl2cgen(model: Path, folder: Path) -> tuple[Any, int]:
    """A C function with the signature of a step, and the flash size of its library."""
    import tl2cgen
    import treelite

    tl2cgen.generate_c_code(treelite.frontend.load_xgboost_model(model), folder, params={})
    (folder / "step.c").write_text(_TL2CGEN_STEP)
    flags = "-O3 -march=native -std=c99 -fPIC -shared -s -Wl,-Bsymbolic -o forest.so".split()
    subprocess.run(["gcc", *flags, *sorted(folder.glob("*.c")), "-lm"], cwd=folder, check=True)
    library = folder / "forest.so"
    return ctypes.CDLL(str(library)).step, measure_library(library.read_bytes(), []).flash_bytes
