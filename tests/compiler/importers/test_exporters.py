"""ONNX as PyTorch and tf2onnx write it."""

from types import SimpleNamespace

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
import tf2onnx

import onbeat
from tests.support import (
    EXAMPLES,
    SAVED,
    OnnxGraph,
    assert_close,
    noise,
    onnx_runtime,
    outputs_of,
    refusal,
    windows,
)

each_exporter = pytest.mark.parametrize("exporter", ["script", "dynamo"])
CLUTTER = ("pad", "transpose", "gather", "concat")


@each_exporter
@pytest.mark.parametrize("name", ["trimmed_tcn", "padded_tcn", "cnn", "recurrent", "transformer"])
def test_pytorch_models_match_pytorch(build, name, exporter):
    cases = np.load(SAVED / f"pytorch_{name}.npz")
    bundle = build(SAVED / f"pytorch_{name}.{exporter}.onnx")
    assert_close(outputs_of(bundle, cases["input_0"]), cases["output_0"], 2e-5)
    assert onbeat.verify(bundle).passed


@each_exporter
@pytest.mark.parametrize(("name", "time_axis"), [("trimmed_tcn", 2), ("padded_tcn", 1)])
def test_pytorch_tcns_are_recognised_as_causal(build, name, time_axis, exporter):
    path = SAVED / f"pytorch_{name}.{exporter}.onnx"
    cases = np.load(SAVED / f"pytorch_{name}.npz")
    report = onbeat.inspect(path, stream=True)
    assert report.streaming.mode == "incremental"
    assert not [layer for layer in report.layers if layer.operation.startswith(CLUTTER)]
    recording = np.moveaxis(cases["input_0"], time_axis, 1)
    length = recording.shape[1]
    results = outputs_of(build(path, stream=True), np.concatenate(recording))
    assert_close(results[length - 1 :: length], cases["output_0"], 2e-5)


@each_exporter
def test_pytorchs_masked_attention_is_computed_as_a_band(exporter):
    layers = onbeat.inspect(SAVED / f"pytorch_transformer.{exporter}.onnx").layers
    assert "attention, a band of 5 of 20 keys" in [layer.operation for layer in layers]


@pytest.mark.parametrize("kind", ["dynamic", "static"])
def test_models_that_onnx_runtime_quantised(build, tmp_path, kind):
    from onnxruntime import quantization

    source = SAVED / "pytorch_cnn.dynamo.onnx"
    path = tmp_path / "model.onnx"
    cases = noise(30, 1, 3, 20)
    model = onnx.load(source)
    del model.graph.value_info[:]
    if kind == "dynamic":
        quantization.quantize_dynamic(model, path, weight_type=quantization.QuantType.QUInt8)
    else:
        feeds = iter({"x": case} for case in cases)
        quantization.quantize_static(model, path, SimpleNamespace(get_next=lambda: next(feeds, None)))
    assert_close(outputs_of(build(path), cases), onnx_runtime(onnx.load(path), cases), 0.01)


def test_opset_7_takes_its_parameters_as_attributes(build):
    graph = OnnxGraph(opset=7, x=(1, 2, 6))
    x = graph.Clip(graph.Pad("x", pads=[0, 0, 1, 0, 0, 2], value=0.5), min=-1.0, max=0.7)
    x = graph.Upsample(graph.Slice(x, starts=[1], ends=[-1], axes=[2]), scales=[1.0, 1.0, 2.0])
    first, _ = graph.Split(graph.Softmax(x), split=[9, 5], axis=2, outputs=2)
    model = graph.model(graph.Unsqueeze(graph.ReduceSum(first, axes=[1]), axes=[0]))
    assert_close(outputs_of(build(model), noise(5, 2, 6)), onnx_runtime(model, noise(5, 1, 2, 6)))


def test_weights_in_a_second_file_are_read_and_missed(build, tmp_path):
    cases = np.load(SAVED / "pytorch_cnn.npz")
    path = tmp_path / "cnn.onnx"
    model = onnx.load(SAVED / "pytorch_cnn.dynamo.onnx")
    onnx.save(model, path, save_as_external_data=True, location="cnn.onnx.data", size_threshold=200)
    assert_close(outputs_of(build(path), cases["input_0"]), cases["output_0"], 2e-5)
    (tmp_path / "cnn.onnx.data").unlink()
    assert "cnn.onnx.data, which is missing" in refusal("inspect", path)


@pytest.mark.parametrize("opset", [11, 18])
def test_the_tcn_through_tf2onnx_compiles_to_what_the_keras_file_does(build, opset):
    path = EXAMPLES["knee_tcn"].with_suffix(".keras")
    model = keras.models.load_model(path)
    spec = [tf.TensorSpec((None, 60, 7), name="x")]
    proto, _ = tf2onnx.convert.from_function(tf.function(model, input_signature=spec), spec, opset=opset)
    assert {"Pad", "Transpose"} <= {node.op_type for node in proto.graph.node}

    for stream in (False, True):
        converted, direct = (onbeat.inspect(source, stream=stream).layers for source in (proto, path))
        assert sorted(x.operation for x in converted) == sorted(x.operation for x in direct)
    recording = noise(100, 7)
    assert_close(outputs_of(build(proto, stream=True), recording)[59:], model(windows(recording, 60)), 2e-5)
