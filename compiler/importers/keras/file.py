"""Opens .keras and .h5 files without Keras, so that none of their code runs."""

import json
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import MAX_MODEL_BYTES, MAX_WEIGHTS, LimitError, check_archive
from onbeat.compiler.files.matlab import read_dataset
from onbeat.compiler.ops import Array

from .entries import Entry


class StoredArray(NamedTuple):
    """An array with the folders that it lies in, and its own name last."""

    path: tuple[str, ...]
    array: Array


@dataclass(frozen=True)
class Weights:
    """The stored arrays of a layer and all inside it, by their paths below it, in the file's order."""

    arrays: tuple[StoredArray, ...] = ()
    by_class: bool = False  # .keras files name a layer's folder after its class; .h5 files, after the layer

    def variables(self) -> list[Array]:
        """The arrays of the layer itself. An .h5 file does not tell them from those of layers inside it."""
        if not self.by_class:
            return [array for _, array in self.arrays]
        numbered = {int(path[1]): array for path, array in self.arrays if path[0] == "vars"}
        return [numbered[number] for number in sorted(numbered)]

    def inside(self, *folders: str) -> "Weights":
        """The arrays under the first of these folders that has any."""
        for folder in folders:
            found = self._under(tuple(folder.split("/")))
            if found:
                return Weights(tuple(found), self.by_class)
        return Weights((), self.by_class)

    def numbered(self, pattern: str, place: int) -> "Weights":
        """Of the folders `pattern`, `pattern_1` and so on at any depth, the one at this place by number."""
        by_number: dict[int, list[StoredArray]] = defaultdict(list)
        for path, array in self.arrays:
            for depth, folder in enumerate(path):
                match = re.fullmatch(rf"{pattern}(?:_(\d+))?", folder)
                if match:
                    by_number[int(match[1] or 0)].append(StoredArray(path[depth + 1 :], array))
                    break
        if place >= len(by_number):
            return Weights((), self.by_class)
        return Weights(tuple(by_number[sorted(by_number)[place]]), self.by_class)

    def part(self, start: int, count: int) -> "Weights":
        """Some of the arrays by their order, for the layers in an .h5 file that share one folder."""
        return Weights(self.arrays[start : start + count], self.by_class)

    def wrapped(self) -> "Weights":
        """The arrays of the layer in a wrapper."""
        return self.inside("layer") if self.by_class else self

    def _under(self, folder: tuple[str, ...]) -> list[StoredArray]:
        found = []
        for path, array in self.arrays:
            # In .h5 files, a path starts with an unknown number of outer scopes.
            starts = range(1) if self.by_class else range(len(path) - 1)
            for start in starts:
                end = start + len(folder)
                if path[start:end] == folder:
                    found.append(StoredArray(path[end:], array))
                    break
        return found


@dataclass(frozen=True, kw_only=True)
class KerasFile:
    """All that a saved model holds, as plain data."""

    version: str  # of the Keras that saved it
    model: Entry
    weights: Weights
    top_level: dict[str, Weights]  # .h5 files keep each layer of the outermost model apart

    @property
    def keras_major(self) -> int:
        return int(self.version[0])


def open_keras(path: Path, content: bytes) -> KerasFile:
    """Read either format. Damage can crash HDF5, so call this in a process of its own."""
    if content.startswith(b"\x89HDF"):
        return _open_h5(path, content)
    return _open_archive(content)


def _open_archive(content: bytes) -> KerasFile:
    check_archive(content, MAX_MODEL_BYTES)
    with zipfile.ZipFile(BytesIO(content)) as archive:
        version = json.loads(archive.read("metadata.json"))["keras_version"]
        model = json.loads(archive.read("config.json"))
        store = BytesIO(archive.read("model.weights.h5"))
    arrays = []
    with h5py.File(store) as file:
        reader = _ArrayReader(file)

        def collect(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and not name.startswith("optimizer"):
                # Keras 2 wrote backslashes on Windows, and up to 2.13 another name for the list of layers.
                name = name.replace("_layer_checkpoint_dependencies", "layers")
                arrays.append(StoredArray(tuple(re.split(r"[/\\]", name)), reader.read(item)))

        file.visititems(collect)
    return KerasFile(
        version=version, model=model, weights=Weights(tuple(arrays), by_class=True), top_level={}
    )


def _open_h5(path: Path, content: bytes) -> KerasFile:
    with h5py.File(BytesIO(content)) as file:
        if "model_config" not in file.attrs:
            raise InputError(
                f"{path} is an HDF5 file, but does not describe a Keras model.",
                "Save it with model.save(); save_weights() leaves the layers out.",
            )
        reader = _ArrayReader(file)
        store = file["model_weights"]
        by_layer = {}
        for layer in _names(store, "layer_names"):
            group = store[layer]
            arrays = []
            for name in _names(group, "weight_names"):  # as in "dense/kernel:0"
                folders = tuple(name.partition(":")[0].split("/"))
                arrays.append(StoredArray(folders, reader.read(group[name])))
            by_layer[layer] = Weights(tuple(arrays))
        version = _text(file.attrs.get("keras_version", store.attrs.get("keras_version", "2")))
        model = json.loads(_text(file.attrs["model_config"]))
    return KerasFile(version=version, model=model, weights=Weights(), top_level=by_layer)


def _names(group: Any, key: str) -> list[str]:
    """A long list is split over the attributes `key0`, `key1` and so on."""
    chunks = [key] if key in group.attrs else [f"{key}{i}" for i in range(len(group.attrs))]
    names = []
    for chunk in chunks:
        names += [_text(name) for name in group.attrs.get(chunk, ())]
    return names


def _text(value: str | bytes) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _ArrayReader:
    """Counts what it reads, since HDF5 compresses, and so a small file may hold arrays of any size."""

    def __init__(self, file: Any) -> None:
        self._weights_left = MAX_WEIGHTS
        external = file.visititems_links(_name_if_external)
        if external:
            raise ValueError(f"{external!r} lies in another file")

    def read(self, dataset: Any) -> Array:
        self._weights_left -= dataset.size
        if self._weights_left < 0:
            raise LimitError(f"it has more than {MAX_WEIGHTS:,} weights")
        return np.asarray(read_dataset(dataset), np.float64)


def _name_if_external(name: str, link: Any) -> str | None:
    return name if isinstance(link, h5py.ExternalLink) else None
