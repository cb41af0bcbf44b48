"""Reads and writes .npz files of ready model inputs and their outputs."""

import zipfile
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path

import numpy as np

from onbeat.compiler.errors import InputError, parsing
from onbeat.compiler.files.limits import load_npz
from onbeat.compiler.interface import Interface, Port, by_time, from_time
from onbeat.compiler.ops import Array, Shape, format_shape
from onbeat.validation.data.tables.trials import LABELS

from .dataset import Data

FORMAT_VERSION = 1


def read_arrays(path: Path, content: bytes, interface: Interface) -> Data:
    with parsing(path, "an .npz file"):
        return from_arrays(path, load_npz(content), interface)


def holds_inputs(arrays: Mapping[str, Array], interface: Interface) -> bool:
    return "input_0" in arrays or all(port.name in arrays for port in interface.inputs)


def from_arrays(path: Path, arrays: Mapping[str, Array], interface: Interface) -> Data:
    if "onbeat_format" in arrays and int(arrays["onbeat_format"]) > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer onbeat.", "Upgrade onbeat.")
    _check_order(path, arrays.get("channels", np.zeros(0)).ravel().tolist(), interface)
    given = _pick(path, arrays, "input", interface.inputs)
    ports = list(zip(given, interface.inputs, strict=True))
    # Data for the model as it was trained also serve a build with fixed inputs.
    given = [p.without_fixed(x) if p.fixed and _holds(x, (p.width + len(p.fixed),)) else x for x, p in ports]
    ports = list(zip(given, interface.inputs, strict=True))
    if all(_holds(x, (port.width,)) for x, port in ports) and any(port.window > 1 for _, port in ports):
        inputs = [x.reshape(len(x), -1) for x in given]
    else:
        inputs = [_as_cases(path, x, port) for x, port in ports]
        inputs = [x[:, 0] for x in inputs] if interface.window == 1 else inputs

    expected = None
    others = arrays.keys() - {port.name for port in interface.inputs}
    if "output_0" in arrays or interface.outputs[0].name in others:
        outputs = zip(_pick(path, arrays, "output", interface.outputs), interface.outputs, strict=True)
        expected = [_as_cases(path, y, port) for y, port in outputs]
    # Cases are apart from each other, so a model with state starts anew for each unless `trial` joins them.
    apart = interface.stateful and interface.window == 1 and not interface.chain
    trial = arrays.get("trial", np.arange(len(inputs[0])) * apart)
    kept = _kept_rows(path, arrays["output_rows"], inputs, expected) if "output_rows" in arrays else None
    whole = (*inputs, *(expected if expected and kept is None else ()), trial)
    if len(counts := {len(np.atleast_1d(x)) for x in whole}) > 1 or 0 in counts:
        raise InputError(
            f"the arrays in {path} hold {' and '.join(map(str, sorted(counts)))} cases.",
            "Give each the same number along its first axis, and at least one.",
        )
    with np.errstate(over="ignore"):
        inputs = [x.astype(np.float32) for x in inputs]
    times = arrays.get("time", np.zeros(()))
    labels = {key: arrays[key] for key in LABELS if key in arrays and arrays[key].shape == trial.shape}
    changes = np.any([x[1:] != x[:-1] for x in (trial, *labels.values())], axis=0)
    starts = (0, *(np.flatnonzero(changes) + 1).tolist())
    names = {c.name: c.column or c.name for c in interface.output_channels}
    truth = {
        name: arrays[key].ravel()
        for name, key in names.items()
        if key in others - {p.name for p in interface.outputs}
    }
    spans = [arrays.get(f"range_{i}", np.zeros(())) for i in range(len(interface.outputs))]
    return Data(
        str(arrays.get("name", path.name)),
        inputs,
        starts,
        bool(np.all(arrays.get("synthetic", False))),
        expected,
        str(arrays.get("computed_by", f"the outputs in {path.name}")),
        str(arrays.get("made_for", "")),
        times=times if times.shape == trial.shape and times.dtype.kind in "fiu" else None,
        kept=kept,
        spans=spans if [x.shape for x in spans] == [(2, port.width) for port in interface.outputs] else None,
        layers=dict(arrays.get("layers", np.zeros((0, 2))).astype(str).tolist()),
        truth={name: y for name, y in truth.items() if y.shape == trial.shape and y.dtype.kind in "fiu"},
        trial_labels=tuple({key: str(x[start]) for key, x in labels.items()} for start in starts if labels),
    )


def _check_order(path: Path, stored: list[str], interface: Interface) -> None:
    names = [channel.name for channel in interface.input_channels]
    if stored != names and sorted(map(str, stored)) == sorted(names):
        own, other = next(pair for pair in zip(names, stored, strict=True) if pair[0] != pair[1])
        raise InputError(
            f"the columns {own!r} and {other!r} are swapped: {path} holds {', '.join(stored[:12])}.",
            "List `inputs` in the order that the model was trained on.",
        )


def _kept_rows(path: Path, rows: Array, inputs: list[Array], expected: list[Array] | None) -> Array:
    fits = rows.dtype.kind == "i" and expected and all(rows.shape == y.shape[:1] for y in expected)
    if not fits or (np.diff([-1, *rows, len(inputs[0])]) < 1).any():
        raise InputError(
            f"`output_rows` in {path} does not fit its outputs.", "List each one's row, in order."
        )
    return rows


def _pick(path: Path, arrays: Mapping[str, Array], side: str, ports: Sequence[Port]) -> list[Array]:
    found = []
    for index, port in enumerate(ports):
        # The models' own names come first: Keras 2 calls its first input `input_1`.
        name = port.name if all(other.name in arrays for other in ports) else f"{side}_{index}"
        if name not in arrays:
            raise InputError(
                f"{path} has no array {name!r}; it has {', '.join(list(arrays)[:8]) or 'none'}.",
                f"Save the {side} under that name, or as {port.name!r}.",
            )
        if (
            not isinstance(arrays[name], np.ndarray)
            or arrays[name].dtype.kind not in "fiub"
            or not arrays[name].ndim
        ):
            raise InputError(f"{name!r} in {path} is not an array of numbers.", "Save one case in each row.")
        steps = port.quantization
        if steps and steps.zero_point is not None and arrays[name].dtype.kind in "iu":
            mean, std = (
                from_time(np.tile(v, (1, port.window, 1)), port.shape, port.time_axis).ravel()
                for v in port.scaling
            )
            real = (arrays[name].astype(np.float64) - steps.zero_point) * steps.step
            found.append(real.reshape(len(real), -1) * std + mean if mean.any() or (std != 1).any() else real)
        else:
            found.append(arrays[name])
    return found


def _holds(cases: Array, shape: Shape) -> bool:
    return [size for size in cases.shape[1:] if size != 1] == [size for size in shape if size != 1]


def _as_cases(path: Path, cases: Array, port: Port) -> Array:
    """As [case, time, channel], from the bundle's layout or the source model's."""
    if _holds(cases, port.shape) or _holds(cases, (port.size,)):
        return by_time(cases, port.shape, port.time_axis)
    if _holds(cases, port.source_shape):
        whole = by_time(cases, port.source_shape, port.source_time_axis)[:, -port.window :]
        return port.without_fixed(whole.reshape(len(whole), port.window, -1))
    raise InputError(
        f"{port.name!r} in {path} has the shape {format_shape(cases.shape)}, "
        f"but the model's is {format_shape(port.shape)}.",
        f"Save it as N×{format_shape(port.shape)}, with one case along the first axis.",
    )


def encode_data(data: Data, interface: Interface) -> bytes:
    arrays = {
        f"input_{i}": x if data.is_recording else from_time(x, port.shape, port.time_axis)
        for i, (x, port) in enumerate(zip(data.inputs, interface.inputs, strict=True))
    }
    for i, (y, port) in enumerate(zip(data.expected or (), interface.outputs, strict=False)):
        arrays[f"output_{i}"] = from_time(y, port.shape, port.time_axis).astype(np.float32)
    if data.kept is not None:
        arrays["output_rows"] = data.kept
    arrays |= {f"range_{i}": span for i, span in enumerate(data.spans or ())}
    if data.layers:
        arrays["layers"] = np.array(list(data.layers.items()))
    if all(port.channels for port in interface.inputs):
        arrays["channels"] = np.array([channel.name for channel in interface.input_channels])
    if data.is_recording:
        arrays["trial"] = np.repeat(np.arange(len(data.trials), dtype=np.int32), list(map(len, data.trials)))
    facts = {key: np.array(getattr(data, key)) for key in ("name", "synthetic", "computed_by", "made_for")}
    return encode_npz(arrays | facts | {"onbeat_format": np.array(FORMAT_VERSION)})


def encode_npz(arrays: Mapping[str, Array]) -> bytes:
    """With fixed dates, so that equal arrays give equal bytes."""
    content = BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            member = BytesIO()
            np.save(member, np.array(array, order="C"), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED)
    return content.getvalue()
