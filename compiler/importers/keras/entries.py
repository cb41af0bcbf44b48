"""Reads the JSON in which Keras describes a model.

An entry is the dictionary for one layer or model, with its `class_name` and its `config`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Entry = dict[str, Any]
MODELS = ("Sequential", "Functional", "Model")


@dataclass(frozen=True)
class TensorRef:
    """One result of one use of a layer."""

    layer: str
    use: int
    result: int


class Arguments(NamedTuple):
    """What one use of a layer is called with."""

    args: list[Any]
    kwargs: dict[str, Any]


def class_name(entry: Entry) -> str:
    """The class of the entry, without the package that a registered class has in front."""
    return str(entry["class_name"]).rpartition(">")[2]


def layer_name(entry: Entry) -> str:
    """The name that the user or Keras gave to the layer."""
    return str(entry.get("name") or entry["config"]["name"])


def layers_of(model: Entry) -> list[Entry]:
    """The layers of a model. An early Sequential model has that list as its whole config."""
    config = model["config"]
    return config if isinstance(config, list) else config["layers"]


def arguments_of(inbound_node: Any, entry: Entry) -> Arguments:
    """The arguments of one use of a layer, with a `TensorRef` for each tensor."""
    if not isinstance(inbound_node, dict):
        return _keras_2_arguments(inbound_node, entry)
    if inbound_node.keys() == {"args", "kwargs"}:
        return Arguments(decode(inbound_node["args"], refs=False), decode(inbound_node["kwargs"], refs=False))
    return _keras_2_arguments(list(inbound_node.values()), entry)


def _keras_2_arguments(inbound_node: list[Any], entry: Entry) -> Arguments:
    """Keras 2 stores only the first argument by position, and the others with each tensor in it."""
    is_bare_tensor = isinstance(inbound_node[0], str)
    tensors = [inbound_node] if is_bare_tensor else inbound_node
    values = [decode(tensor[:3]) for tensor in tensors]
    kwargs = decode(tensors[0][3]) if len(tensors[0]) > 3 else {}
    if len(values) > 1 or (class_name(entry) == "TFOpLambda" and not is_bare_tensor):
        return Arguments([values], kwargs)
    return Arguments([values[0]], kwargs)


def decode(value: Any, refs: bool = True) -> Any:
    """Python values for Keras's JSON. With `refs`, a list like ["dense", 0, 0] names a tensor."""
    if isinstance(value, list):
        return _decode_list(value, refs)
    if isinstance(value, dict):
        return _decode_dictionary(value, refs)
    return value


def _decode_list(items: list[Any], refs: bool) -> Any:
    names_a_tensor = refs and len(items) == 3 and isinstance(items[0], str) and isinstance(items[1], int)
    if not names_a_tensor:
        return [decode(item, refs) for item in items]
    if items[0] == "_CONSTANT_VALUE":
        return decode(items[2])
    return TensorRef(*items)


def _decode_dictionary(value: dict[str, Any], refs: bool) -> Any:
    config = value.get("config", {})
    match value.get("class_name"):
        case "__keras_tensor__":
            return TensorRef(*config["keras_history"])
        case "__tuple__" | "TensorShape":
            return decode(value["items"] if "items" in value else config["value"], refs)
        case "__numpy__" | "__tensor__":
            return np.array(config["value"], np.float64)
        case "__slice__":
            return slice(config["start"], config["stop"], config["step"])
        case "__ellipsis__":
            return ...
        case _ if value.keys() == {"start", "stop", "step"}:
            return slice(value["start"], value["stop"], value["step"])
        case _:
            return {key: decode(item, refs) for key, item in value.items()}


def leaves(value: Any) -> Iterator[Any]:
    """As `keras.tree.flatten`, but a dictionary keeps the file's order."""
    if isinstance(value, dict):
        yield from leaves(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from leaves(item)
    else:
        yield value
