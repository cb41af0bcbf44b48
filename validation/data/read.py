"""Reads a --data file for a bundle."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
from msgspec import structs

from onbeat.compiler.errors import InputError, parsing, read_file
from onbeat.compiler.files.limits import MAX_DATA_BYTES, load_npz
from onbeat.compiler.interface import Channel, Interface, by_port
from onbeat.compiler.ops import Array
from onbeat.validation.data.tables.columnar import matlab_arrays, read_parquet, sheet_of_arrays
from onbeat.validation.data.tables.sheet import Sheet, matches
from onbeat.validation.data.tables.text import read_text_sheet
from onbeat.validation.data.tables.trials import gap_note
from onbeat.validation.data.tables.workbook import read_workbook

from .arrays import from_arrays, holds_inputs
from .dataset import Data
from .tables import read_table

RATE_TOLERANCE = 0.02
# By their content, and failing that by their name, so that a damaged file is called damaged.
_KINDS = {
    "an .xlsx file": (rb"PK.*xl/workbook", (".xlsx", ".xlsm")),
    "an .npz file": (rb"PK\x03\x04", (".npz",)),
    "an .npy file": (rb"\x93NUMPY", (".npy",)),
    "a .mat file": (rb"MATLAB \d\.\d MAT-file", (".mat",)),
    "a Parquet file": (rb"PAR1", (".parquet", ".pq")),
}


def split_part(path: Path) -> tuple[Path, str]:
    """FILE#PART names a workbook's sheet, or a variable."""
    name, mark, part = str(path).rpartition("#")
    return (Path(name), part) if mark and not os.path.exists(path) and os.path.isfile(name) else (path, "")


def read_data(
    path: Path, interface: Interface, columns: Sequence[str] = (), truth: Sequence[str] | None = None
) -> Data:
    """`truth` names a column for each output. Left empty, the recipe's are read; with None, none is."""
    path, part = split_part(path)
    content = read_file(path, MAX_DATA_BYTES, may_be_pipe=True)
    by_content = (kind for kind, (start, _) in _KINDS.items() if re.match(start, content, re.DOTALL))
    by_name = (kind for kind, (_, suffixes) in _KINDS.items() if path.suffix.lower() in suffixes)
    kind = next(by_content, None) or next(by_name, "a table")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls file, or has a password.", "Save it as .xlsx or CSV.")
    with parsing(path, kind):
        data = _read(path, part, content, kind, interface, columns, _truth_channels(interface, truth))
    rate = interface.chain and interface.chain.rate_hz
    if rate and data.is_recording and (period := data.other_period(rate, RATE_TOLERANCE)):
        raise InputError(
            f"time in {path} steps by {period:.4g}, which in seconds is {1 / period:.4g} Hz, but the signal "
            f"steps are made for the recipe's rate of {rate:g} Hz.",
            "Resample the recording, or correct `rate_hz`.",
        )
    longest = max(map(len, data.trials))
    if data.is_recording and longest < interface.window:
        raise InputError(
            f"the longest trial in {path} has {longest} rows, but the model's window is {interface.window}.",
            "Give a longer recording. A trial ends where time steps back, or subject, trial or side changes.",
        )
    return data


def _read(
    path: Path,
    part: str,
    content: bytes,
    kind: str,
    interface: Interface,
    columns: Sequence[str],
    truths: Sequence[Channel],
) -> Data:
    arrays = _arrays(content, kind)
    if arrays is not None and not part and not columns:
        if kind == "an .npy file" and not arrays[""].dtype.names:
            note = f"{path.name} has no names, so its columns are taken in the model's order."
            return replace(from_arrays(path, {"input_0": arrays[""]}, interface), notes=(note,))
        is_named = kind == "an .npz file" and _has_a_column(path, arrays, interface)
        if holds_inputs(arrays, interface) or (kind == "an .npz file" and not is_named):
            data = from_arrays(path, arrays, interface)
            gaps = [] if data.times is None else gap_note(data.times, data.trial_starts, data.place)
            return replace(data, notes=tuple(gaps))
    channels = _input_channels(path, interface, columns)
    if arrays is not None:
        sheet = sheet_of_arrays(path, arrays, channels, part)
    elif kind == "an .xlsx file":
        sheet = read_workbook(path, content, channels, part)
    elif part:
        raise InputError(f"{path} has no sheets or variables.", f"Leave out #{part}.")
    else:
        sheet = (
            read_parquet(path, content)
            if kind == "a Parquet file"
            else read_text_sheet(path, content, channels)
        )
    return _recording(path, sheet, interface, channels, truths)


def _arrays(content: bytes, kind: str) -> dict[str, Array] | None:
    if kind == "an .npy file":
        return {"": np.lib.format.read_array(BytesIO(content), allow_pickle=False)}
    return (
        matlab_arrays(content)
        if kind == "a .mat file"
        else load_npz(content)
        if kind == "an .npz file"
        else None
    )


def _has_a_column(path: Path, arrays: dict[str, Array], interface: Interface) -> bool:
    try:
        columns = sheet_of_arrays(path, arrays, (), "").columns
    except InputError:
        return False
    return any(matches(columns, c.column or c.name) for port in interface.inputs for c in port.channels)


def _recording(
    path: Path, sheet: Sheet, interface: Interface, channels: Sequence[Channel], truths: Sequence[Channel]
) -> Data:
    table = read_table(sheet, channels, truths)
    data = Data(
        path.name,
        by_port(table.values, interface.inputs),
        table.trial_starts,
        lines=table.lines,
        times=table.times,
        truth=table.truth,
        trial_labels=table.trial_labels,
    )
    gaps = [] if table.ticks is None else gap_note(table.ticks, data.trial_starts, data.place)
    return replace(data, notes=(*table.notes, *gaps))


def _truth_channels(interface: Interface, columns: Sequence[str] | None) -> list[Channel]:
    outputs = interface.output_channels
    if not columns:
        return [c for port in interface.outputs for c in port.channels[:64] if columns is not None]
    if len(columns) != len(outputs):
        raise InputError(
            f"--truth names {len(columns)} columns, but the model has {len(outputs)} outputs.",
            "Name one for each, in their order. Leave a name empty for an output that has none.",
        )
    return [structs.replace(c, column=column) for c, column in zip(outputs, columns, strict=True) if column]


def _input_channels(path: Path, interface: Interface, columns: Sequence[str]) -> list[Channel]:
    channels, named = interface.input_channels, all(port.channels for port in interface.inputs)
    if not columns and not named:
        raise InputError(
            f"the model does not name its {len(channels)} input channels, "
            f"so onbeat cannot pick them from {path}.",
            "List the columns in the model's order with --columns A,B,..., or as `inputs` in a recipe.",
        )
    if columns:
        if len(columns) != len(channels):
            flat = interface.window == 1 and any(len(port.shape) > 1 for port in interface.inputs)
            raise InputError(
                f"--columns names {len(columns)} columns, but the model takes {len(channels)} channels.",
                "Name one for each channel." + " If the input is a window, build with --time-axis." * flat,
            )
        pairs = zip(channels, columns, strict=True)
        channels = [Channel(c.name, c.unit, column=column, labels=c.labels) for c, column in pairs]
    return channels
