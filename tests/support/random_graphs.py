"""Seeded random ONNX networks on [1, channel, time]."""

import numpy as np

from tests.support import OnnxGraph

ACTIVATIONS = ("Relu", "Tanh", "Sigmoid", "Elu", "LeakyRelu", "Softsign", "HardSwish")


class RandomNetwork:
    """`model` is a few random layers, and `window` its input's channels and length.

    Each layer's method adds its nodes after `x`, and updates `x`, `channels` and `length`.
    """

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.channels = self.pick(2, 3, 9)
        self.length = self.pick(8, 21, 40)
        self.window = self.channels, self.length
        self.graph = OnnxGraph(x=(1, *self.window))
        self.x = "x"
        steps = [self.convolution] * 4 + [self.residual, self.branches, self.norm, self.activation] * 2
        steps += [self.pool, self.crop, self.pad, self.dense, self.scale, self.squeeze_and_excite]
        steps += [self.recurrent, self.recurrent, self.attention, self.layer_norm]
        self.convolution()
        for _ in range(self.pick(1, 3, 5, 7)):
            self.pick(*steps)()
        self.model = self.graph.model(*(self.head() for _ in range(self.pick(1, 1, 2))))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def weights(self, *shape):
        return self.random.standard_normal(shape) / np.sqrt(np.prod(shape[1:]))

    def convolved(self, x, width, causal=False):
        size = self.pick(1, 2, 3)
        dilation = self.pick(1, 1, 2, 3)
        span = (size - 1) * dilation
        before = span if causal else self.pick(span, span, span, span // 2)
        groups = self.pick(1, 1, self.channels) if width % self.channels == 0 else 1
        kernel = self.weights(width, self.channels // groups, size), self.weights(width)
        return self.graph.Conv(x, *kernel, pads=[before, span - before], dilations=[dilation], group=groups)

    def convolution(self):
        width = self.pick(1, 3, 8, 18, 35)
        size = min(self.length, self.pick(2, 3))
        stride = self.pick(1, 1, 2)
        if self.pick(True, True, False):
            self.x = self.convolved(self.x, width)
        else:
            self.x = self.graph.Conv(self.x, self.weights(width, self.channels, size), strides=[stride])
            self.length = (self.length - size) // stride + 1
        self.channels = width

    def activation(self):
        self.x = getattr(self.graph, self.pick(*ACTIVATIONS))(self.x)

    def residual(self):
        inner = self.graph.Tanh(self.convolved(self.x, self.channels, causal=True))
        self.x = getattr(self.graph, self.pick("Add", "Mul", "Sub", "Max"))(self.x, inner)

    def branches(self):
        self.x = self.graph.Concat(self.convolved(self.x, 2), self.x, axis=1)
        self.channels += 2

    def norm(self):
        values = [self.weights(self.channels) for _ in range(3)]
        self.x = self.graph.BatchNormalization(self.x, *values, self.random.uniform(0.5, 2, self.channels))

    def scale(self):
        shape = self.pick((1, 1), (self.channels, 1), (1, self.length))
        self.x = getattr(self.graph, self.pick("Add", "Mul", "Div"))(
            self.x, self.random.uniform(0.5, 2, shape)
        )

    def pool(self):
        size = min(self.length, self.pick(2, 3))
        stride = self.pick(1, 2, 3)
        pool = getattr(self.graph, self.pick("MaxPool", "AveragePool"))
        before = self.pick(0, 0, size - 1)
        self.x = pool(self.x, kernel_shape=[size], strides=[stride], pads=[before, 0])
        self.length = (self.length + before - size) // stride + 1

    def crop(self):
        kept = range(self.length)[self.pick(0, 1, 3) : self.pick(None, -1, -2) : self.pick(1, 1, 2)]
        if kept:
            self.x = self.graph.Slice(self.x, [kept.start], [kept.stop], [2], [kept.step])
            self.length = len(kept)

    def pad(self):
        before, after = self.pick((2, 0), (3, 0), (1, 1))
        self.x = self.graph.Pad(self.x, [0, 0, before, 0, 0, after], mode=self.pick("constant", "edge"))
        self.length += before + after

    def dense(self):
        width = self.pick(4, 17)
        x = self.graph.Transpose(self.x, perm=[0, 2, 1])
        x = self.graph.MatMul(x, self.weights(width, self.channels).T)
        x = self.graph.Softmax(x) if self.pick(True, False) else x
        self.x = self.graph.Transpose(x, perm=[0, 2, 1])
        self.channels = width

    def recurrent(self):
        kind, gates = self.pick(("RNN", 1), ("GRU", 3), ("LSTM", 4))
        size = self.pick(3, 16, 19)
        direction, count = self.pick(("forward", 1), ("forward", 1), ("reverse", 1), ("bidirectional", 2))
        weights = [self.random.normal(0, n**-0.5, (count, gates * size, n)) for n in (self.channels, size)]
        options = {"linear_before_reset": self.pick(0, 1)} if kind == "GRU" else {}
        x = self.graph.Transpose(self.x, perm=[2, 0, 1])
        bias = self.weights(count, 2 * gates * size)
        y = getattr(self.graph, kind)(x, *weights, bias, hidden_size=size, direction=direction, **options)
        self.channels = count * size
        self.x = self.graph.Reshape(
            self.graph.Transpose(y, perm=[2, 1, 3, 0]), [1, self.channels, self.length]
        )

    def attention(self):
        graph = self.graph
        lag = np.subtract.outer(*[np.arange(self.length)] * 2)
        queries = graph.Transpose(self.convolved(self.x, 4), perm=[0, 2, 1])
        scores = graph.Div(graph.MatMul(queries, self.convolved(self.x, 4)), 2.0)
        allowed = self.pick(lag == lag, lag >= 0, abs(lag) < 3)
        if self.pick(True, False):
            scores = graph.Where(allowed, scores, -np.inf)
        else:
            scores = graph.Add(scores, np.where(allowed, -0.1 * abs(lag), -1e9))
        mixed = graph.MatMul(graph.Softmax(scores), graph.Transpose(self.x, perm=[0, 2, 1]))
        self.x = graph.Transpose(mixed, perm=[0, 2, 1])

    def layer_norm(self):
        x = self.graph.Transpose(self.x, perm=[0, 2, 1])
        x = self.graph.LayerNormalization(
            x, self.weights(self.channels), self.weights(self.channels), epsilon=0.1
        )
        self.x = self.graph.Transpose(x, perm=[0, 2, 1])

    def squeeze_and_excite(self):
        self.x = self.graph.Mul(self.x, self.graph.Sigmoid(self.graph.GlobalAveragePool(self.x)))

    def head(self):
        graph = self.graph
        match self.pick("last", "last", "last", "any", "flat", "mean", "sequence"):
            case "last":
                return graph.Gather(self.x, -1, axis=2)
            case "any":
                return graph.Gather(self.x, self.random.integers(self.length), axis=2)
            case "flat":
                return graph.MatMul(graph.Flatten(self.x), self.weights(3, self.channels * self.length).T)
            case "mean":
                return graph.ReduceMean(self.x, [2])
        return graph.Neg(self.x)
