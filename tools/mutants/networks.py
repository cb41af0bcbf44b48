"""Tiny ONNX networks with seeded weights. Each function writes one to its path."""

from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper


class _Network:
    """Collects the nodes of one graph. A value is known by its name."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[TensorProto] = []

    def constant(self, values: object, dtype: type = np.float32) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def weights(self, *shape: int) -> str:
        return self.constant(0.5 * self._random.normal(size=shape))

    def node(self, kind: str, *inputs: str, **attributes: object) -> str:
        name = f"{kind.lower()}{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, inputs, [name], **attributes))
        return name

    def dense(self, x: str, inputs: int, outputs: int) -> str:
        return self.node("Gemm", x, self.weights(inputs, outputs), self.weights(outputs))

    def convolution(self, x: str, inputs: int, outputs: int, **attributes: object) -> str:
        return self.node("Conv", x, self.weights(outputs, inputs, 3), self.weights(outputs), **attributes)

    def batch_norm(self, x: str, channels: int) -> str:
        scale, offset, mean = (self.weights(channels) for _ in range(3))
        variance = self.constant(self._random.uniform(0.2, 1, channels))
        return self.node("BatchNormalization", x, scale, offset, mean, variance, epsilon=0.01)

    def save(
        self, path: Path, inputs: dict[str, list[int]], outputs: dict[str, tuple[str, list[int]]]
    ) -> None:
        """`inputs` holds shapes, and `outputs` each one's value and shape."""
        results = []
        for name, (value, shape) in outputs.items():
            self._nodes.append(helper.make_node("Identity", [value], [name]))
            results.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
        given = [helper.make_tensor_value_info(name, TensorProto.FLOAT, inputs[name]) for name in inputs]
        graph = helper.make_graph(self._nodes, path.stem, given, results, self._constants)
        onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9), path)


def dense(path: Path) -> None:
    net = _Network()
    x = net.node("Gemm", "x", net.weights(6, 4), net.weights(6), transB=1, alpha=0.8, beta=1.5)
    x = net.node("Tanh", net.batch_norm(x, 6))
    x = net.dense(net.dense(x, 6, 5), 5, 2)
    net.save(path, {"x": [1, 4]}, {"y": (x, [1, 2])})


def activations(path: Path) -> None:
    net = _Network()
    x = net.dense("x", 3, 3)
    branches = [
        net.node("LeakyRelu", x),
        net.node("Elu", x, alpha=0.7),
        net.node("HardSigmoid", x),
        net.node("Selu", x),
        net.node("Gelu", x),
        net.node("Gelu", x, approximate="tanh"),
        net.node("Softplus", x),
        net.node("Mul", x, net.node("Sigmoid", x)),
        net.node("Clip", x, net.constant(-0.5), net.constant(0.8)),
        net.node("Softmax", x),
        net.node("LayerNormalization", x, net.weights(3), net.weights(3), epsilon=0.01),
        net.node("Sub", net.constant(1), net.dense(x, 3, 3)),
        net.node("CumSum", x, net.constant(1, np.int64), reverse=1),
    ]
    y = net.dense(net.node("Concat", *branches, axis=1), 3 * len(branches), 2)
    net.save(path, {"x": [1, 3]}, {"y": (y, [1, 2])})


def tcn(path: Path) -> None:
    """Causal and dilated, so that it streams through ring buffers."""
    net = _Network()
    first = net.node("Relu", net.convolution("x", 3, 8, pads=[2, 0]))
    second = net.node("Tanh", net.convolution(first, 8, 8, pads=[4, 0], dilations=[2]))
    newest = net.node("Gather", net.node("Add", first, second), net.constant(-1, np.int64), axis=2)
    net.save(path, {"x": [1, 3, 10]}, {"y": (net.dense(newest, 8, 1), [1, 1])})


def cnn(path: Path) -> None:
    net = _Network()
    x = net.node("Pad", "x", net.constant([0, 0, 2, 0, 0, 0], np.int64))
    x = net.node("Relu", net.convolution(x, 3, 4))
    x = net.node("MaxPool", x, kernel_shape=[2], strides=[2])
    x = net.convolution(x, 4, 4, strides=[2], auto_pad="SAME_UPPER")
    x = net.node("AveragePool", x, kernel_shape=[2], pads=[1, 0], count_include_pad=1)
    y = net.dense(net.node("Flatten", x), 12, 1)
    net.save(path, {"x": [1, 3, 12]}, {"y": (y, [1, 1])})


def recurrent(path: Path) -> None:
    net = _Network()
    x = net.node("Transpose", "x", perm=[1, 0, 2])
    lstm = [net.weights(1, 12, 3), net.weights(1, 12, 3), net.weights(1, 24)]
    x = net.node("Squeeze", net.node("LSTM", x, *lstm, hidden_size=3), net.constant([1], np.int64))
    gru = [net.weights(1, 9, 3), net.weights(1, 9, 3), net.weights(1, 18)]
    x = net.node("GRU", x, *gru, hidden_size=3, linear_before_reset=1, direction="reverse")
    y = net.dense(net.node("Reshape", x, net.constant([1, 12], np.int64)), 12, 1)
    net.save(path, {"x": [1, 4, 3]}, {"y": (y, [1, 1])})


def stateful(path: Path) -> None:
    net = _Network()
    memory = net.node("Mul", "h", net.constant(0.8))
    state = net.node("Add", memory, net.node("Tanh", net.dense("x", 3, 4)))
    outputs = {"y": (net.dense(state, 4, 1), [1, 1]), "h_out": (state, [1, 4])}
    net.save(path, {"x": [1, 3], "h": [1, 4]}, outputs)


def attention(path: Path) -> None:
    net = _Network()
    queries, keys, values = (net.node("MatMul", "x", net.weights(3, 4)) for _ in range(3))
    scores = net.node("MatMul", queries, net.node("Transpose", keys, perm=[0, 2, 1]))
    mask = net.constant(np.where(np.tri(5), 0, -np.inf))
    shares = net.node("Softmax", net.node("Add", net.node("Mul", scores, net.constant(0.5)), mask))
    y = net.dense(net.node("Flatten", net.node("MatMul", shares, values)), 20, 1)
    net.save(path, {"x": [1, 5, 3]}, {"y": (y, [1, 1])})
