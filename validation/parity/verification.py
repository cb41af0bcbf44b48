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
from onbeat.validation.data.stress import Fault, stressed
from onbeat.validation.devices.device import Device
from onbeat.validation.reference.golden import golden_part

from .accuracy import accuracy_of
from .compare import compared_rows, judge
from .divergence import case_of, explain
from .origin import Origin
from .playback import Playback, play
from .report import ParityReport, StressResult
from .traces import Trace, traces_of

FAILED_CASE = "failed_case.npz"


@dataclass(frozen=True)
class Verification:
    """Verifies one bundle on one device."""

    origin: Origin  # gives the expected outputs
    device: Device
    bound: ErrorBound
    case_file: Path  # where a failing case is saved

    def run(self, data: Data, stress: bool = False) -> tuple[ParityReport, list[Trace]]:
        """The report on these data, and the traces for its page. `stress` adds each fault of a sensor."""
        manifest = self.device.manifest
        interface = manifest.interface
        data = self.origin.expected(data)
        playback = play(self.device, data, data.kept)
        report = judge(manifest, playback, data, self.bound, ran_on=self.device.place)
        report = self._explained(report, data)
        rows = np.flatnonzero(compared_rows(data, interface))
        report = structs.replace(report, accuracy=accuracy_of(data, interface, playback.by_time(), rows))
        if stress:
            for fault, faulty_data in stressed(golden_part(data, interface), interface):
                report = self._under_stress(report, fault, faulty_data)
        return report, traces_of(report, playback, data, rows, manifest.rate_hz)

    def _under_stress(self, report: ParityReport, fault: Fault, data: Data | None) -> ParityReport:
        """The report with the result of one more fault."""
        if data is None:
            return _with_result(report, StressResult(fault.title, None, note=f"It needs {fault.needs}."))
        manifest = self.device.manifest
        data = self.origin.expected(data)
        playback = play(self.device, data, data.kept)
        compared = compared_rows(data, manifest.interface)
        excused = np.zeros_like(compared)
        if manifest.quantization:  # such a build promises its bound only where it does not raise SATURATED
            excused = compared & (playback.flags[data.expected_rows] & SATURATED > 0)
        rows = np.flatnonzero(compared & ~excused)
        if not len(rows):
            cause = "Each row raises SATURATED." if excused.any() else "No row has a result."
            return _with_result(
                report, StressResult(fault.title, None, flags=playback.flag_counts, note=cause)
            )

        under_fault = judge(manifest, playback, data, self.bound, ran_on=self.device.place, only=rows)
        unflagged = np.count_nonzero(compared & _lacks_bad_input_flag(playback, data))
        notes = []
        if excused.any():
            notes.append(f"{excused.sum():,} rows raise SATURATED, and are left out.")
        if unflagged:
            notes.append(f"{unflagged:,} rows with a bad input lack BAD_INPUT.")
        result = StressResult(
            name=fault.title,
            passed=under_fault.passed and not unflagged,
            rows_compared=len(rows),
            worst=under_fault.worst,
            flags=under_fault.flags,
            note=" ".join(notes),
        )
        if not report.divergence:  # only the first failure is explained
            report = structs.replace(report, divergence=self._explained(under_fault, data).divergence)
        return _with_result(report, result)

    def _explained(self, report: ParityReport, data: Data) -> ParityReport:
        """The report with the cause of its failure, if an output is past its bound. The case is saved."""
        if report.worst.passed:
            return report
        interface = self.device.manifest.interface
        case = case_of(data, interface, report.worst.worst_row)
        divergence = explain(self.origin, self.device, data, case, report.worst)
        divergence = structs.replace(divergence, data=data.name)
        if data.spans is None:  # else the data are such a case already
            try:
                write_file(self.case_file, encode_data(replace(case, truth={}), interface))
                divergence = structs.replace(divergence, case_file=str(self.case_file))
            except InputError as error:
                warnings = [*report.warnings, f"The case is not saved: {error.cause}"]
                report = structs.replace(report, warnings=warnings)
        return structs.replace(report, divergence=divergence)


def _with_result(report: ParityReport, result: StressResult) -> ParityReport:
    """A fault that could not be tried fails nothing."""
    passed = report.passed and result.passed is not False
    return structs.replace(report, passed=passed, stress=[*report.stress, result])


def _lacks_bad_input_flag(playback: Playback, data: Data) -> Array:
    """A mask over the rows with expected outputs, of those whose newest sample is bad and raised no flag."""
    newest = [x.reshape(len(x), -1, x.shape[-1])[:, -1] for x in data.inputs]
    is_bad = np.any([~np.isfinite(x).all(axis=1) for x in newest], axis=0)
    is_unflagged = playback.flags & BAD_INPUT == 0
    return (is_bad & is_unflagged)[data.expected_rows]
