"""Models whose layers are code: SavedModels, and Keras with custom layers. tf2onnx traces them."""

import logging
import os
import re
import runpy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from onbeat.compiler.errors import CannotRunError, InputError, OnbeatError, UnsupportedError, first_line
from onbeat.compiler.graph import Node
from onbeat.compiler.importers.onnx.importer import import_onnx

from . import refusal_to_run
from .model import ImportOptions, Model, Settings

SAVED_MODEL = "saved_model.pb"
_NOTE = "The model was traced by tf2onnx."
_HARMLESS = re.compile(
    r"VarHandleOp|VarIsInitializedOp|\w*VariableOp|Variable(V2|Shape)?|Assign|Resource(Gather|GatherNd|StridedSliceAssign)|"
    r"DisableCopyOnRead|RestoreV2|StatefulPartitionedCall|While|If|Case|Assert|CheckNumerics|TensorArray\w*|"
    r"Random\w+|TruncatedNormal|CudnnRNN\w*"
)
_OUTSIDE = re.compile("File|PyFunc|Dataset|Save|Debug|Immutable")


def import_saved_model(path: Path, content: bytes, options: ImportOptions) -> Model:
    with _tensorflow(f"the SavedModel {path.parent}") as tf:
        if not options.allow_pickle:
            _refuse_side_effects(path, content)
        loaded = tf.saved_model.load(str(path.parent))
        if not loaded.signatures:
            raise InputError(f"{path.parent} has no signature.", "Save it with model.export().")
        key = "serving_default" if "serving_default" in loaded.signatures else next(iter(loaded.signatures))
        function = loaded.signatures[key]
        specs = dict(sorted(function.structured_input_signature[1].items()))
        inputs = options.make_inputs({name: spec.shape.as_list() for name, spec in specs.items()})
        names = sorted(function.structured_outputs)

        def call(*values: Any) -> list[Any]:
            results = function(**dict(zip(specs, values, strict=True)))
            return [results[name] for name in names]

        model = _trace(tf, call, inputs, [spec.dtype for spec in specs.values()], path.parent)
    variables = tuple(sorted(path.parent.glob("variables/*")))
    facts = {"description": "a TensorFlow SavedModel", "output_names": tuple(names), "companions": variables}
    return replace(model, library="tensorflow", settings={"signature": key}, **facts)  # type: ignore[arg-type]


def _refuse_side_effects(path: Path, content: bytes) -> None:
    """TensorFlow runs a part of the graph as it loads it, and has operators for files and for Python."""
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
    from tensorflow.python.framework import op_def_registry

    for meta in SavedModel.FromString(content).meta_graphs:
        graph, objects = meta.graph_def, meta.object_graph_def
        savers = [
            own for own in graph.library.function if "_traced_save_" in own.signature.name and objects.nodes
        ]
        called = {
            node.attr[key].func.name
            for own in graph.library.function
            for node in own.node_def
            for key in node.attr
        }
        called |= set(objects.concrete_functions)  # so a saver that nothing calls is harmless
        others = [own for own in graph.library.function if own not in savers or own.signature.name in called]
        for op in sorted(
            {node.op for nodes in (graph.node, *(own.node_def for own in others)) for node in nodes}
        ):
            definition = op_def_registry.get(op)
            if not _HARMLESS.fullmatch(op) and (
                (definition and definition.is_stateful) or _OUTSIDE.search(op)
            ):
                raise refusal_to_run(f"{path.parent} holds the operator {op}")


def trace_keras_file(path: Path, major: int, options: ImportOptions, refusal: UnsupportedError) -> Model:
    with _tensorflow(str(path)):
        code = options.custom_layers
        os.environ.setdefault("TF_USE_LEGACY_KERAS", str(int(major == 2)))
        keras = import_module("tf_keras" if major == 2 and find_spec("tf_keras") else "keras")
        custom = (
            {name: value for name, value in runpy.run_path(str(code)).items() if callable(value)}
            if code
            else {}
        )
        try:
            source = keras.models.load_model(str(path), custom_objects=custom, compile=False, safe_mode=False)
        except Exception as error:
            raise UnsupportedError(
                f"{refusal.cause}\nKeras cannot load it either: {first_line(error)[:150]}",
                "Name the Python file that defines its layers with --custom-layers.",
            ) from error
    model = trace_keras(source, options, refusal)
    settings = Settings(keras_major=major, runs_code=True)
    if code:
        settings["custom_layers"] = True
    return replace(model, settings=settings, companions=(code,) if code else ())


def trace_keras(source: Any, options: ImportOptions, refusal: Exception) -> Model:
    known = refusal if isinstance(refusal, UnsupportedError) else UnsupportedError(first_line(refusal))
    layers = list(source._flatten_layers())
    if not find_spec("tf2onnx"):
        raise UnsupportedError(known.cause, "Install onbeat's `tensorflow` extra, which traces such layers.")
    if any(getattr(layer, "stateful", False) for layer in layers):
        raise UnsupportedError(known.cause, "A stateful model cannot be traced. Use standard layers.")
    with _tensorflow("the model") as tf:
        given = getattr(source, "inputs", None) or []
        declared = {x.name: list(x.shape) for x in given} or {
            name: [None] * len(shape) for name, shape in options.shapes.items()
        }
        if not declared:
            raise InputError("the model does not state its inputs.", "Give shape={'x': (1, ...)}.")
        inputs = options.make_inputs({name: [1, *shape[1:]] for name, shape in declared.items()})

        def call(*values: Any) -> Any:
            return tf.nest.flatten(source(list(values) if len(values) > 1 else values[0], training=False))

        try:
            model = _trace(tf, call, inputs, [tf.float32] * len(inputs), Path("its trace by tf2onnx"))
        except UnsupportedError as error:
            raise UnsupportedError(
                f"{known.cause}\n{error.cause}", "Replace them with standard layers."
            ) from None
    names = tuple(f"output_{i}" for i in range(len(model.output_names)))
    return replace(model, library="keras", description="Keras, with custom layers", output_names=names)


def _trace(
    tf: Any, call: Callable[..., Any], inputs: tuple[Node, ...], types: list[Any], path: Path
) -> Model:
    import tf2onnx

    specs = [
        tf.TensorSpec(x.shape, kind, f"x{i}") for i, (x, kind) in enumerate(zip(inputs, types, strict=True))
    ]
    proto, _ = tf2onnx.convert.from_function(tf.function(call, input_signature=specs), specs, opset=17)
    model = import_onnx(path, proto.SerializeToString(), ImportOptions())
    by_name = {spec.name: x for spec, x in zip(specs, inputs, strict=True)}
    outputs = model.graph.apply([by_name[x.name] for x in model.graph.inputs])
    return replace(model, graph=replace(model.graph, inputs=inputs, outputs=tuple(outputs)), notes=(_NOTE,))


@contextmanager
def _tensorflow(what: str) -> Iterator[Any]:
    if not find_spec("tf2onnx") or not find_spec("tensorflow"):
        raise CannotRunError(f"tf2onnx is needed to read {what}.", "Install onbeat's `tensorflow` extra.")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    try:
        yield import_module("tensorflow")
    except OnbeatError:
        raise
    except Exception as error:
        raise InputError(
            f"{what} cannot be traced: {first_line(error)}", "Check that TensorFlow can run it."
        ) from error
