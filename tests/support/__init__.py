"""Helpers that the tests share."""

import shutil
import subprocess
import sys
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from click.testing import CliRunner
from numpy.lib.stride_tricks import sliding_window_view
from onnx import TensorProto, helper, numpy_helper

import onbeat
from onbeat.cli import cli
from onbeat.examples import packaged_recipes
from onbeat.validation.devices import open_device
from tests.support.bochs import steps_in_bochs

ONBEAT = str(Path(sys.executable).with_name("onbeat"))
SAVED = Path(__file__).parents[1] / "saved"
RECIPES = {name: path.resolve() for name, path in packaged_recipes().items()}
EXAMPLES = {name: path for name, path in RECIPES.items() if not name.endswith("_chain")}
# Each kernel set that this machine can run.
INTEGER_TARGETS = [name for name, p in onbeat.list_targets().items() if name == p.name and not p.lacking_here]
TARGETS = [name for name in INTEGER_TARGETS if not name.endswith("vnni")]
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]
_NUMBERS = count()  # names must differ between a graph and those inside it


def slow(*values):
    """A test's parameters, for `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


# Where this machine lacks AVX-512, `outputs_of` runs it in Bochs.
EMULATED = [slow("x86-64-v4")] * ("x86-64-v4" not in TARGETS)
EMULATED_INTEGER = EMULATED + [slow("x86-64-v4-vnni")] * ("x86-64-v4-vnni" not in INTEGER_TARGETS)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def flat(arrays):
    """One row for each case, with all inputs or outputs side by side as a step has them."""
    return np.concatenate([np.reshape(array, (len(array), -1)) for array in arrays], axis=1)


def windows(recording, length):
    return np.ascontiguousarray(sliding_window_view(recording, length, axis=0).swapaxes(1, 2))


def steps_of(manifest, library, rows):
    rows = np.reshape(rows, (len(rows), -1))
    if manifest.runtime == "c" and manifest.target.kernels == "avx512" and manifest.target.lacking_here:
        return steps_in_bochs(tool("bochs", "bochs bochs-term"), manifest, library, rows)
    with open_device(manifest, library) as device:
        return device.steps(rows)


def outputs_of(bundle, rows):
    return steps_of(bundle.manifest, bundle.library, rows)[0]


def by_output(bundle, values):
    """Splits flat rows into each output's columns."""
    return np.split(values, np.cumsum([port.size for port in bundle.manifest.interface.outputs])[:-1], 1)


def assert_close(actual, expected, share=1e-4):
    """Within a share of the expected range, or float32 rounding."""
    expected = np.asarray(expected, np.float64)
    assert np.isfinite(expected).all() and np.size(actual) == expected.size
    bound = max(share * np.ptp(expected), 2e-6 * np.abs(expected).max())
    np.testing.assert_allclose(np.reshape(actual, expected.shape), expected, rtol=0, atol=bound)


def command(*arguments, exits=0):
    """Run the command line in this process, and return what it printed."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == exits, result.output
    return result.output


def refusal(*arguments, exits=2):
    """The one message of a command that must fail, with a cause and a way out."""
    message = command(*arguments, exits=exits)
    assert message.startswith("error: ") and message.count("error: ") == 1, message
    assert "Traceback" not in message and len(message.splitlines()) >= 2, message
    return message


def tool(name, package=None):
    return shutil.which(name) or pytest.skip(f"needs {name}: apt install {package or name}")


def arm_gcc():
    return tool("arm-none-eabi-gcc", "gcc-arm-none-eabi libnewlib-arm-none-eabi")


def run(*arguments, text=True, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=text, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


class OnnxGraph:
    """Builds an ONNX model: `graph.Relu(x)` adds a node, and arrays among its inputs become weights."""

    def __init__(self, opset=20, **shapes):
        self.opset, self.shapes, self.nodes, self.weights = opset, shapes, [], []

    def __getattr__(self, kind):
        def add(*inputs, outputs=1, **attributes):
            names = [f"{kind.lower()}{next(_NUMBERS)}" + f"_{i}" * (i > 0) for i in range(outputs)]
            self.nodes.append(helper.make_node(kind, list(map(self._name, inputs)), names, **attributes))
            return names[0] if outputs == 1 else names

        return add

    def _name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.weights.append(numpy_helper.from_array(array, f"weight{next(_NUMBERS)}"))
        return self.weights[-1].name

    def model(self, *outputs):
        starts = [helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in self.shapes.items()]
        ends = [helper.make_empty_tensor_value_info(name) for name in outputs]
        domains = {node.domain: 1 for node in self.nodes} | {"": self.opset}
        return helper.make_model(
            helper.make_graph(self.nodes, "test", starts, ends, self.weights),
            opset_imports=[helper.make_opsetid(*entry) for entry in domains.items()],
            ir_version=9,
        )


def onnx_runtime(model, *inputs):
    """ONNX Runtime's flat outputs for cases along the first axis."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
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
    graph, lag = OnnxGraph(x=(1, 3, 21)), np.subtract.outer(np.arange(19), np.arange(19))
    x = graph.MaxPool(graph.Conv("x", noise(3, 1, 2), group=3), kernel_shape=[2])
    states = graph.GRU(graph.Transpose(x, perm=[2, 0, 1]), noise(1, 15, 3), noise(1, 15, 5), hidden_size=5)
    rows = graph.Reshape(states, [19, 5])
    scores = graph.Where(abs(lag) < 3, graph.MatMul(rows, graph.Transpose(rows)), -np.inf)
    mixed = graph.LayerNormalization(graph.MatMul(graph.Softmax(scores), rows), noise(5))
    chosen = graph.Gather(noise(5, 2), graph.ArgMax(graph.Gather(mixed, 0)))
    return graph.model(graph.Softmax(graph.MatMul(graph.Transpose(mixed), rows)), chosen)


def write_recipe(folder, model, text):
    """A recipe around an ONNX model. Keys of [model] can follow a line `[model]` in the text."""
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    text = text if "[model]" in text else f"{text}\n[model]"
    (path := folder / "recipe.toml").write_text(text.replace("[model]", '[model]\npath = "model.onnx"'))
    return path
