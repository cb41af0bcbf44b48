"""All that `verify` does on a device: parity, accuracy, stress, and the cause of a failure."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from msgspec import structs

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import BAD_INPUT, SATURATED
from onbeat.compiler.ops import Array
from onbeat.targets.store import write_file
from onbeat.validation.data.arrays import encode_data
from onbeat.validation.data.dataset import Data
from onbeat.validation.data.stress import stressed
from onbeat.validation.devices.host import Device
from onbeat.validation.reference.golden import golden_part

from .accuracy import accuracy_of
from .compare import ParityReport, StressResult, comparable_rows, judge
from .divergence import case_of, explain
from .origin import Origin
from .playback import Playback, play

FAILED_CASE = "failed_case.npz"
TRACED_ROWS, TRACED_OUTPUTS = 1200, 4


@dataclass(frozen=True)
class Trace:
    """One output around its worst row, for a picture. `x` is the time in seconds where there is a rate."""

    name: str
    unit: str
    x: Array
    x_title: str
    expected: Array
    actual: Array
    truth: Array | None
    bound: float


@dataclass(frozen=True)
class Verification:
    origin: Origin
    device: Device
    bound: ErrorBound
    case_file: Path

    def run(self, data: Data, stress: bool = False) -> tuple[ParityReport, list[Trace]]:
        manifest = self.device.manifest
        data = self.origin.expected(data)
        playback = play(self.device, data, data.kept)
        report = self._explained(judge(manifest, playback, data, self.bound, self.device.place), data)
        rows = np.flatnonzero(np.logical_and(*comparable_rows(data, manifest.interface)))
        accuracy = accuracy_of(data, manifest.interface, playback.by_time(), rows)
        report = structs.replace(report, accuracy=accuracy)
        for title, faulty in (
            stressed(golden_part(data, manifest.interface), manifest.interface) if stress else ()
        ):
            report = self._under_stress(report, title, faulty)
        return report, _traces(report, playback, data, rows, manifest.rate_hz)

    def _under_stress(self, report: ParityReport, title: str, data: Data | None) -> ParityReport:
        def adding(result: StressResult, own: ParityReport = report) -> ParityReport:
            facts = {"passed": report.passed and result.passed is not False, "divergence": own.divergence}
            return structs.replace(report, stress=[*report.stress, result], **facts)

        if data is None:
            needs = "three inputs that differ in x, y and z" if "turned" in title else "an analogue input"
            return adding(StressResult(title, None, note=f"It needs {needs}."))
        manifest, data = self.device.manifest, self.origin.expected(data)
        playback = play(self.device, data, data.kept)
        compared = np.logical_and(*comparable_rows(data, manifest.interface))
        # A quantised build promises its bound only where it does not raise SATURATED.
        excused = (
            compared & (playback.flags[data.expected_rows] & SATURATED > 0) & bool(manifest.quantization)
        )
        if not (rows := np.flatnonzero(compared & ~excused)).size:
            cause = "Each row raises SATURATED." if excused.any() else "No row has a result."
            return adding(StressResult(title, None, flags=playback.flag_counts, note=cause))
        own = judge(manifest, playback, data, self.bound, self.device.place, only=rows)
        is_bad = np.any(
            [~np.isfinite(x.reshape(len(x), -1, x.shape[-1])[:, -1]).all(axis=1) for x in data.inputs], 0
        )
        unflagged = np.count_nonzero(
            compared & (is_bad & (playback.flags & BAD_INPUT == 0))[data.expected_rows]
        )
        notes = [f"{excused.sum():,} rows raise SATURATED, and are left out."] * bool(excused.any())
        notes += [f"{unflagged:,} rows with a bad input lack BAD_INPUT."] * bool(unflagged)
        result = StressResult(
            title, own.passed and not unflagged, len(rows), own.worst, own.flags, " ".join(notes)
        )
        return adding(result, report if report.divergence else self._explained(own, data))

    def _explained(self, report: ParityReport, data: Data) -> ParityReport:
        if report.worst.passed:
            return report
        interface = self.device.manifest.interface
        case = case_of(data, interface, report.worst.worst_row)
        found = structs.replace(explain(self.origin, self.device, data, case, report.worst), data=data.name)
        if data.spans is None:  # else the data are such a case already
            try:
                write_file(self.case_file, encode_data(replace(case, truth={}), interface))
                found = structs.replace(found, case_file=str(self.case_file))
            except InputError as error:
                report = structs.replace(
                    report, warnings=[*report.warnings, f"The case is not saved: {error.cause}"]
                )
        return structs.replace(report, divergence=found)


def _traces(
    report: ParityReport, playback: Playback, data: Data, rows: Array, rate_hz: float | None
) -> list[Trace]:
    interface, traces = playback.interface, []
    columns = {
        channel.name: (expected[:, -1, i], actual[:, -1, i])
        for port, expected, actual in zip(
            interface.outputs, data.expected or (), playback.by_time(), strict=True
        )
        for i, channel in enumerate(port.all_channels)
    }
    errors = sorted(report.outputs, key=lambda o: -o.max_error / (o.bound or 1e-300))
    for error in [own for own in errors if own.name in columns][:TRACED_OUTPUTS]:
        step = interface.period if data.kept is None and interface.period < 50 else 1
        worst = int(np.searchsorted(data.expected_rows[rows], error.worst_row))
        first = max(worst % step, min(worst - step * TRACED_ROWS // 2, len(rows) - step * TRACED_ROWS))
        shown = rows[first + (worst - first) % step :: step][:TRACED_ROWS]
        own, is_timed = data.expected_rows[shown], rate_hz and data.is_recording
        x, title = (own / rate_hz, "seconds from the first row") if rate_hz and is_timed else (own, "row")
        truth = data.truth[error.name][own] if error.name in data.truth else None
        expected, actual = (y[shown].astype(np.float64) for y in columns[error.name])
        traces.append(Trace(error.name, error.unit, x, title, expected, actual, truth, error.bound))
    return traces
