"""The cases that trtexec runs on a Jetson, and the verdict on the outputs that it exports."""

from dataclasses import dataclass
from math import prod

import numpy as np
from msgspec import structs

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import InputError
from onbeat.compiler.files.reading import parsing
from onbeat.compiler.ops import Array
from onbeat.targets.manifest import Manifest
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.runtimes import RuntimeRunner
from onbeat.validation.devices.trtexec import Exports
from onbeat.validation.reference.schedule import Schedule

from .compare import compared_rows, judge
from .playback import play
from .report import ParityReport

CASE_COUNT = 24  # trtexec takes one at each start
STATE_TOLERANCE = 1e-3  # of a state's largest value
STATE_FLOOR = 1e-6  # the tolerance of a state that is all zeros
IN_PLACE_OF_NAN = 3e38  # an output that fails any bound


@dataclass(frozen=True)
class EngineCases:
    """Single steps from all over some data, as ONNX Runtime made them. Each list has one entry for a case."""

    rows: Array  # of the data
    inputs: list[list[Array]]  # the graph's inputs, and then its states
    next_states: list[list[Array]]


def engine_cases(manifest: Manifest, model: bytes, golden: Data) -> EngineCases:
    """The cases that a TensorRT bundle holds for its script."""
    return _cases(RuntimeRunner(manifest, model), golden)


def verify_exports(bundle: Bundle, exports: Exports, golden: Data, bound: ErrorBound) -> ParityReport:
    """Hold the outputs against the training library's, and the next states against ONNX Runtime's."""
    manifest = bundle.manifest
    tensors = manifest.tensors
    assert tensors
    board = exports.board(manifest)
    runner = RuntimeRunner(manifest, bundle.library)
    cases = _cases(runner, golden)
    # TensorRT's outputs replace ONNX Runtime's in the rows of the cases, and only those rows are judged.
    playback = play(runner, golden, golden.kept)
    rows = np.searchsorted(golden.expected_rows, cases.rows)
    wrong_states = set[str]()
    for number, (row, next_states) in enumerate(zip(rows, cases.next_states, strict=True)):
        file = f"output_{number}.json"
        with parsing(exports.origin / file, "trtexec's outputs"):
            values = {entry["name"]: np.array(entry["values"], np.float32) for entry in exports.entries(file)}
            for output, tensor in zip(playback.outputs, tensors.outputs, strict=True):
                exported = values[tensor.name].reshape(output[row].shape)
                output[row] = np.nan_to_num(exported, nan=IN_PLACE_OF_NAN)
            for state, expected in zip(tensors.states, next_states, strict=True):
                if not _is_near(values[state.output].reshape(prod(state.shape)), expected.ravel()):
                    wrong_states.add(state.output)

    report = judge(manifest, playback, golden, bound, ran_on=board.name, only=rows, ran_on_tensorrt=True)
    warnings = report.warnings + board.warnings
    if wrong_states:
        names = ", ".join(sorted(wrong_states))
        warnings.append(f"{names} differ from ONNX Runtime's, so later steps would be wrong.")
    matches = report.matches and not wrong_states
    return structs.replace(report, passed=matches, matches=matches, warnings=warnings)


def _is_near(state: Array, expected: Array) -> bool:
    return bool(np.abs(state - expected).max() <= STATE_TOLERANCE * np.abs(expected).max() + STATE_FLOOR)


def _cases(runner: RuntimeRunner, golden: Data) -> EngineCases:
    interface = runner.manifest.interface
    usable = golden.expected_rows[compared_rows(golden, interface)]
    usable = usable[Schedule.of(golden, interface).fresh[usable]]
    if not len(usable):
        raise InputError(f"no row of {golden.name} has a result to check.", "Give data with finite values.")
    chosen = usable[np.unique(np.linspace(0, len(usable) - 1, CASE_COUNT).astype(int))]
    cases = EngineCases(chosen, inputs=[], next_states=[])
    for trial in golden.trials:
        runner.reset()
        if not np.isin(chosen, trial).any():
            continue
        for row in golden.stepped_rows(interface, trial):
            runner.steps(golden.step_inputs(interface, np.array([row])))
            if row in chosen:
                cases.inputs.append(runner.fed)
                cases.next_states.append(runner.results[len(interface.outputs) :])
    return cases
