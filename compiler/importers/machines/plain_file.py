"""The plain file for models that have no format of their own: its fields, as .json, .npz or .mat."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from onbeat.compiler.errors import InputError, closest
from onbeat.compiler.files.limits import MAX_MODEL_BYTES, load_npz
from onbeat.compiler.files.matlab import load_mat
from onbeat.compiler.ops import Array, format_shape

FORMAT_VERSION = 1
MAX_LAG = 100_000
_COMMON = "onbeat_model format inputs input_mean input_std output_mean output_std check_inputs check_outputs"
_LAGS = "input_lags output_lags linear bias"
KERNEL_FIELDS = "kind length_scale variance alpha offset degree columns".split()
FIELDS = {
    kind: f"{_COMMON} {own}".split()
    for kind, own in {
        "kernel_machine": "points kernel length_scale variance alpha weights targets noise mean slope "
        "whitened_covariance added_variance",
        "wavelet_network": f"{_LAGS} translations dilations weights",
        "arx": _LAGS,
        "phase_bank": "coefficients intercepts phase_input phase_range",
        "ensemble": "members",
    }.items()
}


@dataclass(frozen=True)
class Fields:
    """One model's fields, with checked access. A mistake raises ValueError."""

    values: Mapping[str, Any]

    def __contains__(self, name: str) -> bool:
        return name in self.values

    @property
    def kind(self) -> str:
        kind = str(self.values.get("onbeat_model", "")).strip().lower()
        if kind not in FIELDS:
            raise ValueError(f"`onbeat_model` must be one of {', '.join(FIELDS)}")
        return kind

    @property
    def members(self) -> list["Fields"]:
        return list(map(Fields, as_list(self.values["members"])))

    def refuse_others(self, known: list[str]) -> None:
        for name in self.values:
            if name not in known:
                raise ValueError(f"it has the unknown field `{name}`{closest(name, known)}")

    def array(self, name: str, *shape: int, default: Any = None) -> Array:
        """-1 is a size that the file decides. MATLAB drops axes of size 1, and one value stands for all."""
        if name not in self.values and default is None:
            raise ValueError(f"the field `{name}` is missing")
        try:
            value = np.array(self.values.get(name, default), np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"`{name}` is not an array of numbers") from None
        if not np.isfinite(value).all():
            raise ValueError(f"`{name}` holds NaN or infinity")
        if value.size == 1:
            return np.broadcast_to(value.ravel()[0], [abs(size) for size in shape])
        missing = [size for size in shape if size != 1]
        given = [size for size in value.shape if size != 1]
        # Open sizes that the file lacks are 1, the last one first.
        sizes = list(shape)
        for axis in reversed(range(len(shape))):
            if sizes[axis] == -1 and len(missing) > len(given):
                sizes[axis] = 1
                missing.remove(-1)
        if len(given) != len(missing) or any(
            want not in (-1, got) for want, got in zip(missing, given, strict=True)
        ):
            wanted = format_shape(tuple(None if size < 0 else size for size in shape))
            raise ValueError(f"`{name}` is {format_shape(value.shape)}, but must be {wanted}")
        remaining = iter(given)
        return value.reshape([1 if size == 1 else next(remaining) for size in sizes])

    def positive(self, name: str, *shape: int, default: Any = None) -> Array:
        value = self.array(name, *shape, default=default)
        if (value <= 0).any():
            raise ValueError(f"`{name}` must be positive")
        return value

    def whole(self, name: str, low: int, high: int, default: Any = None) -> list[int]:
        values = self.array(name, -1, default=default)
        if ((values % 1 != 0) | (values < low) | (values > high)).any():
            raise ValueError(f"`{name}` must hold whole numbers from {low} to {high}")
        return values.astype(int).tolist()


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def lags_of(fields: Fields) -> tuple[list[list[int]], list[int]]:
    """Of each input, and of the output. One list stands for all inputs."""
    given: Any = fields.values.get("input_lags", [0])
    each = as_list(given)
    if not any(np.ndim(item) for item in each):
        each = [given] * len(as_list(fields.values.get("inputs", [""])))
    inputs = [Fields({"input_lags": lags}).whole("input_lags", 0, MAX_LAG) for lags in each]
    return inputs, fields.whole("output_lags", 1, MAX_LAG, [])


def read_fields(content: bytes) -> Fields:
    if content.startswith(b"PK"):
        values = _nested(load_npz(content, MAX_MODEL_BYTES))
    elif content.startswith(b"MATLAB 7.3"):
        raise InputError("this .mat file is of version 7.3.", "Save it with save(..., '-v7').")
    elif content.startswith(b"MATLAB"):
        values = load_mat(content)
    else:
        values = json.loads(content)
    fields = Fields(values)
    if fields.array("format", default=FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("this plain model file is from a newer onbeat.", "Upgrade onbeat.")
    return fields


def flattened(value: Any, path: str = "") -> Iterator[tuple[str, Array]]:
    """The arrays of an .npz file, with names such as `members/0/points`."""
    if isinstance(value, Mapping) or (isinstance(value, list) and value and isinstance(value[0], Mapping)):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from flattened(item, f"{path}/{name}")
    else:
        yield path[1:], np.asarray(value)


def _nested(arrays: dict[str, Array]) -> Any:
    if "" in arrays:
        return arrays[""]
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        name, _, rest = path.partition("/")
        groups.setdefault(name, {})[rest] = array
    if all(map(str.isdecimal, groups)):
        return [_nested(groups[name]) for name in sorted(groups, key=int)]
    return {name: _nested(group) for name, group in groups.items()}
