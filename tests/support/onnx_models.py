"""Small ONNX models, and ONNX Runtime's outputs for them."""

from functools import cache
from itertools import count

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from tests.support.arrays import flat, noise


class OnnxGraph:
    """Builds an ONNX model: `graph.Relu(x)` adds a node, and arrays among its inputs become weights."""

    def __init__(self, opset=20, **shapes):
        self.opset = opset
        self.shapes = shapes
        self.nodes = []
        self.weights = []
        self._numbers = count()

    def _new_name(self, stem):
        """Equal graphs get equal names, and so share a build. The inputs set a loop's body apart."""
        return "_".join([f"{stem}{next(self._numbers)}", *self.shapes])

    def __getattr__(self, kind):
        def add(*inputs, outputs=1, **attributes):
            names = [self._new_name(kind.lower()) for _ in range(outputs)]
            self.nodes.append(helper.make_node(kind, list(map(self._name, inputs)), names, **attributes))
            return names[0] if outputs == 1 else names

        return add

    def _name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.weights.append(numpy_helper.from_array(array, self._new_name("weight")))
        return self.weights[-1].name

    def model(self, *outputs):
        starts = [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
            for name, shape in self.shapes.items()
        ]
        ends = [helper.make_empty_tensor_value_info(name) for name in outputs]
        domains = {node.domain: 1 for node in self.nodes} | {"": self.opset}
        return helper.make_model(
            helper.make_graph(self.nodes, "test", starts, ends, self.weights),
            opset_imports=[helper.make_opsetid(*entry) for entry in domains.items()],
            ir_version=9,
        )


def onnx_session(model):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def onnx_runtime(model, *inputs):
    """ONNX Runtime's flat outputs for cases along the first axis."""
    session = onnx_session(model)
    names = [value.name for value in session.get_inputs()]
    cases = [session.run(None, dict(zip(names, case, strict=True))) for case in zip(*inputs, strict=True)]
    return flat([np.stack(values) for values in zip(*cases, strict=True)]).astype(np.float64)


@cache
def dense_model(inputs=3, outputs=2):
    graph = OnnxGraph(x=(1, inputs))
    hidden = graph.Tanh(graph.Gemm("x", noise(inputs, 6, seed=1), noise(6, seed=2)))
    return graph.model(graph.MatMul(hidden, noise(6, outputs, seed=3)))


@cache
def causal_model(window=6, channels=2):
    """Takes [1, time, channel], and has a receptive field of 5."""
    graph = OnnxGraph(x=(1, window, channels))
    x = graph.Transpose("x", perm=[0, 2, 1])
    x = graph.Tanh(graph.Conv(x, noise(5, channels, 3, seed=1) / 2, pads=[2, 0]))
    x = graph.Conv(x, noise(1, 5, 2, seed=2), noise(1, seed=3), pads=[2, 0], dilations=[2])
    return graph.model(graph.Gather(x, -1, axis=2))


@cache
def mixed_network():
    """Calls the kernels that the examples do not, at sizes that fill no vector."""
    graph = OnnxGraph(x=(1, 3, 21))
    lag = np.subtract.outer(np.arange(19), np.arange(19))
    x = graph.MaxPool(graph.Conv("x", noise(3, 1, 2), group=3), kernel_shape=[2])
    states = graph.GRU(graph.Transpose(x, perm=[2, 0, 1]), noise(1, 15, 3), noise(1, 15, 5), hidden_size=5)
    rows = graph.Reshape(states, [19, 5])
    scores = graph.Where(abs(lag) < 3, graph.MatMul(rows, graph.Transpose(rows)), -np.inf)
    mixed = graph.LayerNormalization(graph.MatMul(graph.Softmax(scores), rows), noise(5))
    chosen = graph.Gather(noise(5, 2), graph.ArgMax(graph.Gather(mixed, 0)))
    return graph.model(graph.Softmax(graph.MatMul(graph.Transpose(mixed), rows)), chosen)
