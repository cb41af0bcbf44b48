"""Reads a --data file for a bundle."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..compiler.errors import InputError, read_file
from ..compiler.interface import Channel, Interface
from .arrays import read_arrays
from .data import Data
from .table import read_table

RATE_TOLERANCE = 0.02


def read_data(path: Path, interface: Interface, columns: Sequence[str] = ()) -> Data:
    if path.suffix.lower() == ".npz":
        if columns:
            raise InputError(f"{path} holds arrays, which have no columns.", "Leave out --columns.")
        data = read_arrays(path, read_file(path), interface)
    else:
        data = _read_recording(path, interface, columns)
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


def _read_recording(path: Path, interface: Interface, columns: Sequence[str]) -> Data:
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
    table = read_table(path, channels)
    edges = np.cumsum([port.width for port in interface.inputs])[:-1]
    return Data(
        path.name,
        np.split(table.values, edges, axis=1),
        table.trial_starts,
        lines=table.lines,
        times=table.times,
    )
