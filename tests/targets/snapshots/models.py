"""Three small models whose generated C is kept here, so that any change of it shows in a diff.

To renew the files, run `make snapshots`, and read the diff before you commit it.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from onnx import TensorProto, helper

from onbeat.compiler.front_end import compile_source
from onbeat.compiler.options import CompileOptions
from onbeat.targets import find_profile
from onbeat.targets.c.emit import emit
from tests.support import OnnxGraph
from tests.support.signals import recipe, step

FOLDER = Path(__file__).parent


def sixteenths(*shape):
    """Weights that are exact in any arithmetic, so that the files are the same on each machine."""
    return (np.arange(np.prod(shape)) * 7 % 23 - 11).reshape(shape).astype(np.float32) / 16


def streamed_network(folder):
    graph = OnnxGraph(x=(1, 8, 3))
    x = graph.Transpose("x", perm=[0, 2, 1], name="by_channel")
    x = graph.Relu(graph.Conv(x, sixteenths(4, 3, 3), sixteenths(4), name="conv1"), name="relu1")
    x = graph.Conv(x, sixteenths(1, 4, 2), sixteenths(1), dilations=[5], name="conv2")
    model = graph.model(graph.Identity(x, name="torque"))
    return recipe(folder, onnx=model, name="streamed_network", stream=True, outputs=["torque"])


def forest(folder):
    trees = helper.make_node(
        "TreeEnsembleRegressor",
        ["x"],
        ["torque"],
        name="trees",
        domain="ai.onnx.ml",
        n_targets=1,
        nodes_treeids=[0, 0, 0, 1, 1, 1],
        nodes_nodeids=[0, 1, 2, 0, 1, 2],
        nodes_modes=["BRANCH_LT", "LEAF", "LEAF"] * 2,
        nodes_featureids=[0, 0, 0, 2, 0, 0],
        nodes_values=[0.5, 0, 0, -1.25, 0, 0],
        nodes_truenodeids=[1, 0, 0] * 2,
        nodes_falsenodeids=[2, 0, 0] * 2,
        target_treeids=[0, 0, 1, 1],
        target_nodeids=[1, 2, 1, 2],
        target_ids=[0] * 4,
        target_weights=[-1.0, 2.0, 0.25, 0.75],
    )
    given = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 3])
    returned = helper.make_tensor_value_info("torque", TensorProto.FLOAT, [1, 1])
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 3)]
    graph = helper.make_graph([trees], "forest", [given], [returned])
    return recipe(folder, onnx=helper.make_model(graph, opset_imports=opsets, ir_version=8), name="forest")


def signal_chain(folder):
    graph = OnnxGraph(x=(1, 2, 3))
    x = graph.MatMul(graph.Reshape("x", [1, 6], name="flat"), sixteenths(6, 1), name="dense")
    smooth = step("fir", taps=[0.25, 0.5, 0.25])
    model = graph.model(graph.Identity(x, name="torque"))
    return recipe(folder, smooth, onnx=model, name="signal_chain", hop=2, outputs=["torque"])


# Each file's name, with the function that writes its recipe and with its target.
SNAPSHOTS = {
    "streamed_network.c": (streamed_network, "stm32f407"),
    "forest.c": (forest, "x86-64-v3"),
    "signal_chain.c": (signal_chain, "aarch64"),
}
# The banner names the release in its first line. These lines vary with the file that the onnx library writes.
_VARYING = (" * Source: ", " *         SHA-256 ")


def generated(file):
    """The text that the snapshot should have."""
    write_recipe, target = SNAPSHOTS[file]
    with TemporaryDirectory() as folder:
        program = compile_source(write_recipe(Path(folder)), CompileOptions())
        source = emit(program, find_profile(target)).source
    _, *others = source.split("\n")
    kept = [line for line in others if not line.startswith(_VARYING)]
    return "\n".join([f"/* {file} is a snapshot. Its banner lacks the release and the model's file.", *kept])


if __name__ == "__main__":
    for file in SNAPSHOTS:
        (FOLDER / file).write_text(generated(file))
