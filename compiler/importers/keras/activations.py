"""Keras's activations, by name and as layers."""

from collections.abc import Callable
from typing import Any

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.graph import Node

from .call import LAYERS, Call, class_name, layer
from .file import Weights

_SHARED = "relu relu6 selu sigmoid silu softplus softsign tanh mish hard_silu hard_tanh log_sigmoid"
ACTIVATIONS: dict[str, Callable[[Node], Node]] = {
    **{name: layers.FUNCTIONS[name] for name in _SHARED.split()},
    "linear": layers.FUNCTIONS["identity"],
    "exponential": layers.FUNCTIONS["exp"],
    "swish": layers.FUNCTIONS["silu"],
    "hard_swish": layers.FUNCTIONS["hard_silu"],
    "hard_sigmoid": layers.hard_sigmoid,
    "celu": layers.celu,
    "gelu": layers.gelu,
    "softmax": layers.softmax,
    "softmax_v2": layers.softmax,
    "LeakyReLU": lambda x: t.unary("leaky_relu", x, 0.3),
    "log_softmax": layers.log_softmax,
    "elu": lambda x: t.unary("elu", x, 1),
    "leaky_relu": lambda x: t.unary("leaky_relu", x, 0.2),
    "tanh_shrink": lambda x: t.subtract(x, t.unary("tanh", x)),
    "soft_shrink": lambda x: t.subtract(x, t.unary("clip", x, -0.5, 0.5)),
    "squareplus": lambda x: t.divide(t.add(x, t.unary("sqrt", t.add(t.multiply(x, x), 4))), 2),
}


def activate(call: Call, x: Node, activation: Any) -> Node:
    if isinstance(activation, dict):
        if activation["class_name"] != "function":
            return call.inner(class_name(activation), activation["config"], Weights((), False), x)
        if not str(activation.get("module")).startswith(("keras", "tf_keras", "tensorflow")):
            raise UnsupportedError(f"the custom activation {activation['config']!r}")
        activation = activation["config"]
    activation = activation or "linear"
    if activation == "hard_sigmoid" and call.keras_major == 2:
        return layers.hard_sigmoid(x, slope=0.2)
    if activation not in ACTIVATIONS:
        raise UnsupportedError(f"the activation {activation!r}")
    return ACTIVATIONS[activation](x)


def relu(x: Node, slope: float = 0, top: float | None = None, threshold: float = 0) -> Node:
    if threshold:
        below = t.multiply(t.unary("relu", t.subtract(threshold, x)), slope)
        x = t.subtract(layers.thresholded_relu(x, threshold), below)
    else:
        x = t.unary("leaky_relu", x, slope) if slope else t.unary("relu", x)
    return x if top is None else t.binary("minimum", x, top)


@layer("Softmax")
def softmax(call: Call) -> Node:
    if len(call.args) > 1 or call.mask:
        raise UnsupportedError("a mask")
    axis = call.get("axis", -1)
    return layers.softmax(call.x, axis if isinstance(axis, list) else [axis])


LAYERS.update(
    Activation=lambda call: activate(call, call.x, call.get("activation")),
    ELU=lambda call: t.unary("elu", call.x, call.get("alpha", 1.0)),
    LeakyReLU=lambda call: t.unary("leaky_relu", call.x, call.get("negative_slope", call.get("alpha", 0.3))),
    PReLU=lambda call: t.binary("prelu", call.x, *call.stored(True)),
    ReLU=lambda call: relu(
        call.x, call.get("negative_slope", 0), call.get("max_value"), call.get("threshold", 0)
    ),
    ThresholdedReLU=lambda call: layers.thresholded_relu(call.x, call.get("theta", 1.0)),
)
