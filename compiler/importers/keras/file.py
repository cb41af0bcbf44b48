"""Opens .keras and .h5 files without Keras, so that none of their code runs."""

import json
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import MAX_MODEL_BYTES, MAX_WEIGHTS, LimitError, check_archive
from onbeat.compiler.files.matlab import read_dataset
from onbeat.compiler.ops import Array


@dataclass(frozen=True)
class Weights:
    """The stored arrays of a layer and all inside it, by their paths below it, in the file's order."""

    arrays: tuple[tuple[tuple[str, ...], Array], ...]
    by_class: bool  # .keras files name a layer's folder after its class; .h5 files, after the layer

    def own(self) -> list[Array]:
        if not self.by_class:
            return [array for _, array in self.arrays]
        numbered = {int(path[1]): array for path, array in self.arrays if path[0] == "vars"}
        return [numbered[number] for number in sorted(numbered)]

    def inside(self, *folders: str) -> "Weights":
        """The arrays under the first of these folders that has any."""
        for folder in folders:
            parts = tuple(folder.split("/"))
            found = []
            for path, array in self.arrays:
                # In .h5 files, a path starts with an unknown number of outer scopes.
                for start in range(1 if self.by_class else len(path) - 1):
                    if path[start : start + len(parts)] == parts:
                        found.append((path[start + len(parts) :], array))
                        break
            if found:
                return Weights(tuple(found), self.by_class)
        return Weights((), self.by_class)

    def numbered(self, name: str, place: int) -> "Weights":
        """Of the folders `name`, `name_1` and so on at any depth, the one at this place by its number."""
        found: dict[int, list[tuple[tuple[str, ...], Array]]] = defaultdict(list)
        for path, array in self.arrays:
            for depth, folder in enumerate(path):
                if match := re.fullmatch(rf"{name}(?:_(\d+))?", folder):
                    found[int(match[1] or 0)].append((path[depth + 1 :], array))
                    break
        return Weights(tuple(found[sorted(found)[place]] if place < len(found) else ()), self.by_class)

    def wrapped(self) -> "Weights":
        """The arrays of the layer in a wrapper."""
        return self.inside("layer") if self.by_class else self


@dataclass(frozen=True)
class KerasFile:
    version: str
    config: dict[str, Any]
    weights: Weights
    top_level: dict[str, Weights]  # .h5 files keep each layer of the outermost model apart


def open_keras(path: Path, content: bytes) -> KerasFile:
    if content.startswith(b"\x89HDF"):
        return _open_h5(path, content)
    check_archive(content, MAX_MODEL_BYTES)
    with zipfile.ZipFile(BytesIO(content)) as archive:
        version = json.loads(archive.read("metadata.json"))["keras_version"]
        config = json.loads(archive.read("config.json"))
        store = BytesIO(archive.read("model.weights.h5"))
    arrays = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("optimizer"):
            # Keras 2 wrote backslashes on Windows, and up to 2.13 another name for the list of layers.
            name = name.replace("_layer_checkpoint_dependencies", "layers")
            arrays.append((tuple(re.split(r"[/\\]", name)), reader.read(item)))

    with h5py.File(store) as file:
        reader = _Arrays(file)
        file.visititems(collect)
    return KerasFile(version, config, Weights(tuple(arrays), by_class=True), {})


def _open_h5(path: Path, content: bytes) -> KerasFile:
    with h5py.File(BytesIO(content)) as file:
        if "model_config" not in file.attrs:
            raise InputError(
                f"{path} is an HDF5 file, but does not describe a Keras model.",
                "Save it with model.save(); save_weights() leaves the layers out.",
            )
        reader, store = _Arrays(file), file["model_weights"]
        layers = {}
        for name in _names(store, "layer_names"):
            group = store[name]
            arrays = [
                (tuple(w.split(":")[0].split("/")), reader.read(group[w]))
                for w in _names(group, "weight_names")
            ]
            layers[name] = Weights(tuple(arrays), by_class=False)
        version = _text(file.attrs.get("keras_version", store.attrs.get("keras_version", "2")))
        return KerasFile(version, json.loads(_text(file.attrs["model_config"])), Weights((), False), layers)


def _names(group: Any, key: str) -> list[str]:
    """A long list is split over `key0`, `key1` and so on."""
    chunks = [key] if key in group.attrs else [f"{key}{i}" for i in range(len(group.attrs))]
    return [_text(name) for chunk in chunks for name in group.attrs.get(chunk, ())]


def _text(value: str | bytes) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _Arrays:
    """HDF5 compresses, so a small file may hold arrays of any size."""

    def __init__(self, file: Any) -> None:
        self._left = MAX_WEIGHTS
        if link := file.visititems_links(
            lambda name, link: name if isinstance(link, h5py.ExternalLink) else None
        ):
            raise ValueError(f"{link!r} lies in another file")

    def read(self, dataset: Any) -> Array:
        self._left -= dataset.size
        if self._left < 0:
            raise LimitError(f"it has more than {MAX_WEIGHTS:,} weights")
        return np.asarray(read_dataset(dataset), np.float64)
