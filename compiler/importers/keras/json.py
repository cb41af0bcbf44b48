"""Decodes the JSON in which Keras describes a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .call import class_name


@dataclass(frozen=True)
class Ref:
    """One result of one use of a layer."""

    layer: str
    use: int
    result: int


def arguments_of(node: Any, entry: dict[str, Any]) -> list[Any]:
    """`[args, kwargs]` of one use of a layer."""
    if isinstance(node, dict) and node.keys() == {"args", "kwargs"}:
        return [decode(node["args"], refs=False), decode(node["kwargs"], refs=False)]
    node = list(node.values()) if isinstance(node, dict) else node
    # Keras 2 stores only the first argument by position, and the others with each tensor in it.
    tensors = [node] if isinstance(node[0], str) else node
    values = [decode(item[:3]) for item in tensors]
    kwargs = decode(tensors[0][3]) if len(tensors[0]) > 3 else {}
    is_list = len(values) > 1 or (class_name(entry) == "TFOpLambda" and not isinstance(node[0], str))
    return [[values if is_list else values[0]], kwargs]


def decode(value: Any, refs: bool = True) -> Any:
    """Python values for Keras's JSON. With `refs`, a list like ["dense", 0, 0] names a tensor."""
    if isinstance(value, list):
        if refs and len(value) == 3 and isinstance(value[0], str) and isinstance(value[1], int):
            return decode(value[2]) if value[0] == "_CONSTANT_VALUE" else Ref(*value)
        return [decode(item, refs) for item in value]
    if not isinstance(value, dict):
        return value
    config = value.get("config", {})
    match value.get("class_name"):
        case "__keras_tensor__":
            return Ref(*config["keras_history"])
        case "__tuple__" | "TensorShape":
            return decode(value["items"] if "items" in value else config["value"], refs)
        case "__numpy__" | "__tensor__":
            return np.array(config["value"], np.float64)
        case "__slice__":
            return slice(config["start"], config["stop"], config["step"])
        case "__ellipsis__":
            return ...
    if value.keys() == {"start", "stop", "step"}:
        return slice(value["start"], value["stop"], value["step"])
    return {key: decode(item, refs) for key, item in value.items()}


def leaves(value: Any) -> Iterator[Any]:
    """As `keras.tree.flatten`, but a dictionary keeps the file's order."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value
