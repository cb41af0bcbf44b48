"""Walks the layers of a saved Keras 2 or Keras 3 model."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from onbeat.compiler.errors import UnsupportedError
from onbeat.compiler.files.isolation import isolated
from onbeat.compiler.files.limits import check_nodes
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Model, Problems, Settings, Unknown
from onbeat.compiler.ops import Scan

from . import attention, layers, recurrent, shapes, wrappers  # noqa: F401
from .call import LAYERS, MODELS, Call, class_name
from .file import KerasFile, Weights, open_keras
from .json import Ref, arguments_of, decode, leaves
from .masks import drops_masks, masked, passes_mask
from .operators import OPERATORS, apply_operator, operator_name

_ADD_ONS = ("TCN", "WeightNormalization", "WeightNorm")
_REMEDY = (
    "Replace them with layers that docs/supported.md lists. Or, if you trust the file's code, let tf2onnx "
    "trace it: add --allow-pickle, and --custom-layers FILE.py for classes of your own."
)


def import_keras(path: Path, content: bytes, options: ImportOptions) -> Model:
    file = isolated(partial(open_keras, path, content), len(content))
    try:
        return _import_layers(path, file, options)
    except UnsupportedError as refusal:
        if not options.allow_pickle:
            raise
        from onbeat.compiler.importers.traced import trace_keras_file

        return trace_keras_file(path, int(file.version[0]), options, refusal)


def _import_layers(path: Path, file: KerasFile, options: ImportOptions) -> Model:
    if class_name(file.config) not in MODELS:
        raise UnsupportedError(
            f"{path} holds the subclassed model {class_name(file.config)!r}, whose code is not in the file.",
            _REMEDY,
        )
    inputs = options.make_inputs(_input_shapes(file.config))
    problems = Problems(path, "layer")
    walker = _Walker(file, problems)
    outputs = walker.model(file.config, file.weights, list(inputs), "")
    problems.raise_if_any(_REMEDY)

    config = file.config["config"]
    if class_name(file.config) == "Sequential":
        names = [_name(_layers(file.config)[-1])] * len(outputs)
    else:
        ends = decode(config["output_layers"])
        names = list(ends) if isinstance(ends, dict) else [ref.layer for ref in leaves(ends)]
    names = [f"{name}_{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    low_precision = re.search(r"'(mixed_b?float16|b?float16)'", str(config))
    notes = [f"The model has {low_precision[1]} layers; onbeat computes in float32."] if low_precision else []
    if (
        walker.masks
        and file.version[0] == "3"
        and any(isinstance(x.op, Scan) for x in Graph((), tuple(outputs)).nodes)
    ):
        notes.append(
            f"Masks {'end at' if drops_masks(file.version) else 'pass through'} recurrent layers, as in the "
            f"Keras {file.version} that saved the model. Keras 3.16 differs from earlier versions in this."
        )
    settings = Settings(keras_major=int(file.version[0]))
    if walker.masks and file.version[0] == "3":
        settings["masks_pass"] = not drops_masks(file.version)
    return Model(
        "keras",
        f"Keras {file.version}",
        Graph(inputs, (*outputs, *walker.carries)),
        tuple(names),
        notes=tuple(notes),
        settings=settings,
        mask_value=next(
            (e["config"].get("mask_value") for e in _layers(file.config) if class_name(e) == "Masking"), None
        ),
        integer_inputs=tuple(x.name for x in inputs if x in walker.indices),
    )


def _layers(model: dict[str, Any]) -> list[dict[str, Any]]:
    config = model["config"]
    return config if isinstance(config, list) else config["layers"]


def _name(entry: dict[str, Any]) -> str:
    return str(entry.get("name") or entry["config"]["name"])


def _input_shapes(model: dict[str, Any]) -> dict[str, list[int | None]]:
    entries = _layers(model)
    if class_name(model) == "Sequential":
        chosen = entries[:1]
    else:
        by_name = {_name(entry): entry for entry in entries}
        chosen = [by_name[ref.layer] for ref in leaves(decode(model["config"]["input_layers"]))]
    input_shapes = {}
    for entry in chosen:
        config = entry["config"]
        shape = config.get("batch_shape") or config.get("batch_input_shape")
        shape = (
            shape or model.get("build_config", {}).get("input_shape") or model["config"]["build_input_shape"]
        )
        if config.get("dtype") == "string":
            raise UnsupportedError(
                f"the input {_name(entry)!r} is not a number.", "Save it with float inputs."
            )
        name = _name(entry) if class_name(entry) == "InputLayer" else "input"
        input_shapes[name] = [1, *decode(shape)[1:]]
    return input_shapes


class _Walker:
    def __init__(self, file: KerasFile, problems: Problems) -> None:
        self._file = file
        self._problems = problems
        self._layer_count = 0  # a model inside another counts each time that it is called
        self.masks: dict[Node, Node] = {}
        self.carries: list[Node] = []
        self.indices: set[Node] = set()  # what an Embedding reads

    def model(self, model: dict[str, Any], weights: Weights, inputs: list[Any], scope: str) -> list[Any]:
        entries = _layers(model)
        self._layer_count += len(entries)
        check_nodes(self._layer_count)
        stored = self._weights_by_layer(entries, weights, scope)
        if class_name(model) != "Sequential":
            return self._functional(model["config"], stored, inputs, scope)
        for entry in entries:
            if class_name(entry) != "InputLayer":
                inputs = self._layer(entry, stored, [inputs[0] if len(inputs) == 1 else inputs], {}, scope)
        return inputs

    def _weights_by_layer(
        self, entries: list[dict[str, Any]], weights: Weights, scope: str
    ) -> dict[str, Weights]:
        if not weights.by_class and not scope:
            return defaultdict(lambda: weights, self._file.top_level)
        if not weights.by_class:
            return {_name(entry): weights.inside(_name(entry)) for entry in entries}
        found, seen = {}, Counter[str]()
        for entry in entries:
            folder = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", class_name(entry)).lower()
            found[_name(entry)] = weights.inside(
                f"layers/{folder}" + (f"_{seen[folder]}" if seen[folder] else "")
            )
            seen[folder] += 1
        return found

    def _functional(
        self, config: dict[str, Any], stored: dict[str, Weights], inputs: list[Any], scope: str
    ) -> list[Any]:
        pending = [
            (entry, use, arguments_of(node, entry))
            for entry in config["layers"]
            for use, node in enumerate(entry["inbound_nodes"])
        ]
        outputs = list(leaves(decode(config["output_layers"])))
        if self._file.version.startswith("3"):
            # Keras 3 counts the uses of a nested Functional model from 1 here, and from 0 elsewhere.
            nested = {_name(entry) for entry in config["layers"] if class_name(entry) == "Functional"}
            outputs = [replace(ref, use=ref.use - (ref.layer in nested)) for ref in outputs]
        refs = [ref for *_, call in pending for ref in leaves(call) if isinstance(ref, Ref)] + outputs
        first_use = _first_uses(config["layers"], refs)
        starts = leaves(decode(config["input_layers"]))
        results = {(ref.layer, 0): [x] for ref, x in zip(starts, inputs, strict=True)}

        def key(ref: Ref) -> tuple[str, int]:
            return ref.layer, ref.use - first_use[ref.layer]

        def resolve(value: Any) -> Any:
            if isinstance(value, Ref):
                found = results[key(value)]
                return found[0] if isinstance(found[0], Unknown) else found[value.result]
            if isinstance(value, dict):
                return {name: resolve(item) for name, item in value.items()}
            return list(map(resolve, value)) if isinstance(value, list) else value

        while pending:
            waiting = []
            for entry, use, call in pending:
                if all(key(ref) in results for ref in leaves(call) if isinstance(ref, Ref)):
                    args, kwargs = resolve(call)
                    results[_name(entry), use] = self._layer(entry, stored, args, kwargs, scope)
                else:
                    waiting.append((entry, use, call))
            if len(waiting) == len(pending):
                raise ValueError(f"the layer {_name(waiting[0][0])!r} reads one that does not exist")
            pending = waiting
        return resolve(outputs)

    def _layer(
        self,
        entry: dict[str, Any],
        stored: dict[str, Weights],
        args: list[Any],
        kwargs: dict[str, Any],
        scope: str,
    ) -> list[Any]:
        kind, name, weights = class_name(entry), scope + _name(entry), stored[_name(entry)]
        if kind in MODELS:
            return self.model(entry, weights, list(leaves(args)), f"{name}/")
        operator = operator_name(entry)
        if _is_users_own(entry):
            self._problems.add(f"the custom layer {kind}", name)
        elif operator not in OPERATORS if operator else kind not in LAYERS:
            self._problems.add(entry["config"].get("function", kind) if operator else kind, name)
        elif not any(isinstance(value, Unknown) for value in leaves([args, kwargs])):
            # A wrapped model keeps its JSON, which is decoded as it is walked.
            wrapped = {
                key: value
                for key, value in entry["config"].items()
                if key == "layer" and class_name(value) in MODELS
            }
            config = decode(entry["config"], refs=False) | wrapped
            nested = partial(self.model, scope=f"{name}/")
            call = Call(
                kind, config, weights, self._file.version, args, kwargs, self.masks, self.carries, nested
            )
            with self._problems.importing(kind, name):
                if kwargs.get("training"):
                    raise UnsupportedError("training=True")
                if "_from_" in str(call.get("dtype")) or "Quantized" in str(call.get("dtype")):
                    raise UnsupportedError("quantised weights")
                if config.get("stateful") and any(carry.name == name for carry in self.carries):
                    raise UnsupportedError("state, and more than one use")
                result = apply_operator(operator, call) if operator else LAYERS[kind](call)
                if passes_mask(call) and not operator:
                    result = masked(call, result, self.masks.get(call.x))
                elif any(result is x for x in leaves(args)):
                    result = masked(call, result, None)
                self.indices |= {call.x} if kind == "Embedding" else set()
                self.carries[:] = [name_new_nodes(carry, name) for carry in self.carries]
                return [name_new_nodes(y, name) if isinstance(y, Node) else y for y in leaves([result])]
        return [Unknown()]


def _first_uses(entries: list[dict[str, Any]], refs: list[Ref]) -> dict[str, int]:
    """Where each layer's uses count from, which for nested models depends on the version."""
    read: dict[str, set[int]] = defaultdict(set)
    for ref in refs:
        read[ref.layer].add(ref.use)
    for entry in entries:
        uses = read.get(_name(entry))
        if uses and min(uses) > 0 and len(uses) < len(entry["inbound_nodes"]):
            raise ValueError(f"it is unclear which use of the layer {_name(entry)!r} is meant")
    return {name: min(uses) for name, uses in read.items()}


def _is_users_own(entry: dict[str, Any]) -> bool:
    """A class of the user's may share its name with one of Keras's, and do something else."""
    package = str(entry.get("module", "keras")).partition(".")[0]
    return package not in ("keras", "tf_keras", "tensorflow") and class_name(entry) not in _ADD_ONS
