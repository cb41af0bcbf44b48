"""ONNX Runtime, LiteRT and TensorFlow."""

from __future__ import annotations

import importlib
import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .common import Predict, in_steps


def open_onnx(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    content = model if isinstance(model, str) else model.SerializeToString()
    if "layers" in job:
        content, wanted = _with_inner_outputs(model, job["layers"])
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names = {"float": "float32", "double": "float64"}
    types = {x.name: names.get(x.type[7:-1], x.type[7:-1]) for x in session.get_inputs()}

    def as_numbers(result: Any) -> Any:
        """A classifier may return dictionaries of probabilities, and words as labels."""
        if isinstance(result, list):
            return np.array([[row[label] for label in job["classes"]] for row in result])
        if result.dtype == object:
            return np.vectorize(job["classes"].index)(result)
        return result

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        cases = [
            session.run(None, {name: np.asarray(x[i], types[name]) for name, x in zip(job["inputs"], inputs)})
            for i in range(len(inputs[0]))
        ]
        return [np.stack(list(map(as_numbers, values))) for values in zip(*cases)]

    def inner_values(inputs: Sequence[Any]) -> Sequence[Any]:
        values = dict(zip((y.name for y in session.get_outputs()), predict(inputs)))
        return [values.get(name, np.zeros(0)) for name in wanted]

    return f"ONNX Runtime {onnxruntime.__version__}", inner_values if "layers" in job else predict


def _with_inner_outputs(model: Any, layers: list[str]) -> tuple[bytes, list[str]]:
    """The model with these nodes' first results as its outputs, and the name of each."""
    import onnx

    proto = onnx.load(model) if isinstance(model, str) else onnx.load_from_string(model.SerializeToString())
    results = {node.name or node.output[0]: node.output[0] for node in proto.graph.node if node.output}
    wanted = [results.get(name, "") for name in layers]
    del proto.graph.output[:]
    proto.graph.output.extend(onnx.ValueInfoProto(name=name) for name in wanted if name)
    return proto.SerializeToString(), wanted


def open_tflite(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    """With the reference kernels, since LiteRT's tuned ones differ from each other by many steps."""
    from importlib.metadata import version

    package = (
        "tflite_runtime"
        if find_spec("tflite_runtime") and not find_spec("ai_edge_litert")
        else "ai_edge_litert"
    )
    runtime, current = importlib.import_module(f"{package}.interpreter"), list[Any]()

    def restart() -> None:
        current[:] = [
            runtime.Interpreter(model, experimental_op_resolver_type=runtime.OpResolverType.BUILTIN_REF)
        ]
        for given, name in zip(current[0].get_input_details(), job["inputs"]):
            if list(given["shape"]) != job["shapes"][name]:
                current[0].resize_tensor_input(given["index"], job["shapes"][name])
        current[0].allocate_tensors()

    def step(case: Sequence[Any]) -> Sequence[Any]:
        (interpreter,) = current
        for given, x in zip(interpreter.get_input_details(), case):
            scale, zero = given["quantization"]
            if scale and np.dtype(given["dtype"]).kind != "f":
                limits = np.iinfo(given["dtype"])
                x = np.clip(np.rint(x / np.float32(scale)) + zero, limits.min, limits.max)
            interpreter.set_tensor(given["index"], np.asarray(x[0], given["dtype"]))
        interpreter.invoke()
        results = [
            (interpreter.get_tensor(y["index"]), *y["quantization"]) for y in interpreter.get_output_details()
        ]
        return [(y[None] * 1.0 - zero) * (scale or 1) for y, scale, zero in results]

    def predict(inputs: Sequence[Any]) -> Sequence[Any]:
        return in_steps(inputs if job["stateful"] else [*inputs, np.ones(len(inputs[0]))], step, restart)

    return f"LiteRT {version(package)}, reference kernels", predict


def open_saved_model(model: Any, job: dict[str, Any]) -> tuple[str, Predict]:
    import tensorflow as tf

    loaded = tf.saved_model.load(os.path.dirname(model))

    def step(case: Sequence[Any]) -> Sequence[Any]:
        function = loaded.signatures[job["signature"]]
        specs = function.structured_input_signature[1]
        results = function(**{name: tf.cast(x[0], specs[name].dtype) for name, x in zip(job["inputs"], case)})
        return [results[name].numpy()[None] for name in job["outputs"]]

    return f"TensorFlow {tf.__version__}", lambda inputs: in_steps(
        [*inputs, np.zeros(len(inputs[0]))], step, str
    )
