"""Runs the shipped binary over data."""

import csv
from dataclasses import dataclass
from io import StringIO

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import FLAGS, WARMING_UP, Interface, by_time
from onbeat.compiler.ops import Array
from onbeat.validation.data.arrays import encode_npz
from onbeat.validation.data.dataset import Data, in_chunks
from onbeat.validation.devices.host import Device
from onbeat.validation.wording import printable

MOST_VALUES = 2**29


@dataclass(frozen=True)
class Playback:
    """One result for each row of the data. `outputs` has an array for each of the model's outputs."""

    interface: Interface
    outputs: list[Array]
    flags: Array
    notes: tuple[str, ...] = ()  # on the data

    @property
    def flag_counts(self) -> dict[str, int]:
        counts = {name: int(np.count_nonzero(self.flags & flag)) for name, flag in FLAGS.items()}
        return {name: count for name, count in counts.items() if count}

    def by_time(self) -> list[Array]:
        return [
            by_time(y, p.shape, p.time_axis)
            for y, p in zip(self.outputs, self.interface.outputs, strict=True)
        ]

    def as_npz(self) -> bytes:
        return encode_npz({f"output_{i}": y for i, y in enumerate(self.outputs)} | {"flags": self.flags})

    def as_csv(self) -> bytes:
        titles = [
            channel.name + f"@{step}" * (port.window > 1)
            for port in self.interface.outputs
            for step in range(port.window)
            for channel in port.all_channels
        ]
        text = StringIO()
        # A spreadsheet would run a title that starts like a formula.
        safe = ["'" * title.lstrip().startswith(tuple("=+-@")) + printable(title) for title in titles]
        csv.writer(text, lineterminator="\n").writerow([*safe, "flags"])
        columns = [y.reshape(len(y), -1) for y in (*self.by_time(), self.flags)]
        np.savetxt(text, np.concatenate(columns, axis=1), "%.9g", ",")
        return text.getvalue().encode()


def play(runner: Device, data: Data, kept: Array | None = None) -> Playback:
    """With `kept`, the outputs are those of these rows alone."""
    interface, kept = runner.manifest.interface, np.arange(len(data)) if kept is None else kept
    if len(kept) * interface.output_size > MOST_VALUES:
        raise InputError(
            f"{len(kept):,} results of {interface.output_size:,} values each are too many to hold.",
            "Give fewer rows, or take each Nth result with onbeat.load(bundle).run(samples, every=N).",
        )
    flat = np.zeros((len(kept), interface.output_size), np.float32)
    flags = np.full(len(data), WARMING_UP, np.int32)
    for trial in data.trials:
        runner.reset()
        for rows in in_chunks(np.array(data.stepped_rows(interface, trial)), interface):
            results, raised = runner.steps(data.step_inputs(interface, rows))
            # A streamed case takes a whole window of steps, of which the last has the result.
            places = slice(*np.searchsorted(kept, [rows[0], rows[-1] + 1]))
            flat[places], flags[rows] = results[-len(rows) :][kept[places] - rows[0]], raised[-len(rows) :]
    parts = np.split(flat, np.cumsum([port.size for port in interface.outputs])[:-1], axis=1)
    outputs = [y.reshape(len(kept), *port.shape) for y, port in zip(parts, interface.outputs, strict=True)]
    return Playback(interface, outputs, flags, data.notes)
