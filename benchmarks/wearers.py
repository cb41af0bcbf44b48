"""How far a quantised build is off on people that it never saw, as a multiple of the error that it reports.

Run it as `python -m benchmarks.wearers FOLDER`, with the folder that holds the recordings.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import onbeat
from onbeat.compiler.interface import SATURATED
from onbeat.compiler.ops import Array
from onbeat.examples.training import read_table

CYCLES = "gait_cycle_ankle.csv"
INPUTS = ("gait_cycle", "ankle_angle", "speed", "height", "mass")
PEOPLE = (4, 8, 33)  # in the data of one build
PRECISIONS = ("int16", "int8", "int8x8")


def inputs_of(table: Any) -> Array:
    return np.column_stack([table[name] for name in INPUTS]).astype(np.float32)


def trained_network(table: Any) -> Any:
    network = make_pipeline(
        StandardScaler(), MLPRegressor(hidden_layer_sizes=(32, 32), max_iter=15, random_state=0)
    )
    with warnings.catch_warnings(action="ignore"):  # it need not converge
        return network.fit(inputs_of(table), table["ankle_moment"])


def ratios(network: Any, precision: str, data: Path, unseen: Path, scratch: Path) -> tuple[float, float]:
    """The largest error on the unseen people over the reported one: in all rows, and in unflagged ones."""
    options = {"precision": precision, "max_error": "100%", "data": data}
    bundle = onbeat.build(network, "host", mkdtemp(dir=scratch), **options)
    assert bundle.manifest.quantization
    reported = bundle.manifest.quantization.max_error
    playback = onbeat.run(bundle, unseen)
    errors = np.abs(playback.outputs[0].ravel() - network.predict(np.load(unseen)["input_0"]))
    return errors.max() / reported, errors[playback.flags & SATURATED == 0].max(initial=0) / reported


def summary(values: Array) -> str:
    return f"{np.median(values):.2f}, {values.max():.2f}"


def main(folder: Path, scratch: Path) -> None:
    table = read_table(folder / CYCLES)
    network, x, subjects = trained_network(table), inputs_of(table), np.asarray(table["subject"])
    unseen, data = scratch / "unseen.npz", scratch / "data.npz"
    np.savez(unseen, input_0=inputs_of(read_table(folder / "test" / CYCLES)))
    names = np.unique(subjects)

    print(
        "| people | builds | precision | by time | by subject | by time, unflagged | by subject, unflagged |"
    )
    print("|---|---|---|---|---|---|---|")
    for count in PEOPLE:
        draws = [
            np.isin(subjects, names[first : first + count])
            for first in range(0, len(names) - count + 1, count)
        ]
        for precision in PRECISIONS:
            by_time, by_subject = [], []
            for rows in draws:
                np.savez(data, input_0=x[rows])
                by_time.append(ratios(network, precision, data, unseen, scratch))
                np.savez(data, input_0=x[rows], subject=subjects[rows].astype(str))
                by_subject.append(ratios(network, precision, data, unseen, scratch))
            columns = np.stack([by_time, by_subject], axis=2).reshape(len(draws), -1).T
            figures = " | ".join(summary(column) for column in columns)
            print(f"| {count} | {len(draws)} | {precision} | {figures} |", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
