"""Compares the shipped binary's outputs with the expected ones."""

import shlex

import numpy as np
from msgspec import Struct, structs

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, Port
from onbeat.compiler.ops import Array
from onbeat.compiler.signal.approximate import relative_errors
from onbeat.compiler.signal.chain import Chain, Cwt
from onbeat.targets.manifest import CwtReport, Manifest, ZeroPhaseReport
from onbeat.validation.data.dataset import SELF_REFERENCE, Data
from onbeat.validation.devices.host import Device
from onbeat.validation.reference.schedule import Schedule, no_strides

from .accuracy import Accuracy
from .data_warnings import data_warnings
from .playback import Playback, play

FORMAT_VERSION = 1


class OutputError(Struct, frozen=True):
    """The errors of one output channel, in its units. Rows count from 0."""

    name: str
    unit: str
    max_error: float
    rms_error: float
    range: float
    bound: float
    worst_row: int
    worst_place: str
    expected_there: float
    actual_there: float
    passed: bool

    @property
    def outcome(self) -> str:
        error = f"{self.max_error:.3g} {self.unit}".rstrip()
        return f"{self.name} is off by up to {error} with a bound of {self.bound:.3g}"


class Divergence(Struct, frozen=True):
    """Why parity fails. `inputs` are the newest sample at `place`, as text, since one may be NaN."""

    layer: str | None
    cause: str
    output: str
    place: str
    inputs: dict[str, str]
    data: str = ""
    case_file: str | None = None

    def lines(self, bundle: str) -> list[str]:
        replay = shlex.join(["onbeat", "verify", bundle, "--data", self.case_file or ""])
        return [
            f"The first layer that diverges is {self.layer!r}. " * bool(self.layer) + self.cause,
            f"It shows at {self.place} of {self.data}: " + ", ".join(map(" = ".join, self.inputs.items())),
            *[f"To replay that case: {replay}"] * bool(self.case_file),
        ]


class StressResult(Struct, frozen=True):
    """`passed` is None for a fault that could not be tried."""

    name: str
    passed: bool | None
    rows_compared: int = 0
    worst: OutputError | None = None
    flags: dict[str, int] = {}
    note: str = ""


class ParityReport(Struct, frozen=True):
    format: int
    passed: bool
    name: str
    target: str
    reference: str
    self_reference: bool
    data: str
    synthetic: bool
    rows_compared: int
    bound: str
    outputs: list[OutputError]
    flags: dict[str, int]
    warnings: list[str]
    ran_on: str = "this machine"
    zero_phase: ZeroPhaseReport | None = None  # from the build, as is `cwt`
    cwt: CwtReport | None = None
    divergence: Divergence | None = None
    accuracy: list[Accuracy] = []
    stress: list[StressResult] = []

    @property
    def worst(self) -> OutputError:
        """The output that is furthest past its bound, or nearest to it."""
        return max(self.outputs, key=lambda own: (not own.passed, own.max_error / (own.bound or 1e-300)))


def compare(device: Device, data: Data, bound: ErrorBound, whole: Data | None = None) -> ParityReport:
    """Where `data` is a part of `whole`, a percentage is of the outputs' range on all of that."""
    return judge(device.manifest, play(device, data, data.kept), data, bound, device.place, whole)


def judge(
    manifest: Manifest,
    playback: Playback,
    data: Data,
    bound: ErrorBound,
    place: str,
    whole: Data | None = None,
    only: Array | None = None,
) -> ParityReport:
    assert data.expected is not None
    live, defined = comparable_rows(data, manifest.interface)
    rows = np.flatnonzero(live & defined) if only is None else only
    chain = manifest.interface.chain
    if chain and chain.contacts and not live.any():
        raise no_strides(data, chain)
    if not len(rows):
        raise InputError(
            f"no row of {data.name} can be compared: inputs or expected outputs are NaN or infinite.",
            "Give data with finite values, in the range that the model was trained on.",
        )
    spans = output_spans(whole or data, manifest.interface)
    ports = zip(manifest.interface.outputs, playback.by_time(), data.expected, spans, strict=True)
    outputs = [
        error
        for port, actual, expected, span in ports
        for error in _errors(port, actual[rows], expected[rows].astype(np.float64), span, bound, data, rows)
    ]
    if bound.rms and chain:
        outputs = _by_scale_and_channel(outputs, data.expected[0][rows], chain, bound)
    warnings = data_warnings(manifest, data)
    if manifest.runtime == "tensorrt" and "TensorRT" not in place:
        warnings.append("This checks the graph, not TensorRT. For that, give --on ssh:HOST or --results.")
    if skipped := np.count_nonzero(live & ~defined):
        near = ", or jumps within the signal steps' rounding" * bool(chain and chain.near_jumps)
        warnings.append(f"{skipped} rows are left out, because the reference is NaN or infinite there{near}.")
    if data.kept is not None and not data.spans:
        warnings.append(f"The outputs are large, so all {len(data):,} rows ran but only some are compared.")
    if all(output.range == 0 for output in outputs):
        warnings.append("The expected outputs do not vary on these data, so they prove little.")
    if moving := np.count_nonzero(np.any([y[~live].any(axis=(1, 2)) for y in playback.by_time()], axis=0)):
        warnings.append(f"{moving} rows should be zero, as they are warming up or stale, and are not.")
    return ParityReport(
        FORMAT_VERSION,
        all(output.passed for output in outputs) and not moving,
        manifest.name,
        manifest.target.name,
        data.computed_by,
        data.computed_by == SELF_REFERENCE,
        data.name,
        data.synthetic,
        len(rows),
        str(bound),
        outputs,
        playback.flag_counts,
        warnings,
        place,
        manifest.zero_phase,
        manifest.cwt,
    )


def comparable_rows(data: Data, interface: Interface) -> tuple[Array, Array]:
    """Of the rows with expected outputs: those that have a result, and those where these are finite."""
    defined = np.all([np.isfinite(y).all(axis=(1, 2)) for y in data.expected or ()], axis=0)
    return Schedule.of(data, interface).live[data.expected_rows], defined


def output_spans(data: Data, interface: Interface) -> list[Array]:
    """For each output, the lowest and the highest expected value of each channel."""
    if data.spans:
        return data.spans
    rows = np.logical_and(*comparable_rows(data, interface))
    return [
        np.array([y[rows].min(axis=(0, 1)), y[rows].max(axis=(0, 1))], float) for y in data.expected or ()
    ]


def _errors(
    port: Port, actual: Array, expected: Array, span: Array, bound: ErrorBound, data: Data, rows: Array
) -> list[OutputError]:
    low, high = span
    results = []
    for i, (channel, limit) in enumerate(
        zip(port.all_channels, bound.in_units(low, high, port.output_step), strict=True)
    ):
        errors = np.abs(actual[..., i] - expected[..., i])
        row, time = np.unravel_index(np.argmax(errors), errors.shape)
        results.append(
            OutputError(
                channel.name,
                channel.unit,
                float(errors[row, time]),
                float(np.sqrt(np.mean(errors**2))),
                float(high[i] - low[i]),
                float(limit),
                int(data.expected_rows[rows[row]]),
                data.place(data.expected_rows[rows[row]]) + f", step {time}" * (port.window > 1),
                float(expected[row, time, i]),
                float(actual[row, time, i]),
                bool(errors[row, time] <= limit),
            )
        )
    return results


def _by_scale_and_channel(
    columns: list[OutputError], expected: Array, chain: Chain, bound: ErrorBound
) -> list[OutputError]:
    """A fast CWT is held to its tolerance. Each figure is a share of the RMS of that scale or channel."""
    assert isinstance(chain.transform, Cwt)
    places = np.arange(len(columns)).reshape(len(chain.windowed), len(chain.transform.scales), -1)
    squares = np.array([column.rms_error for column in columns]) ** 2
    energies = np.square(expected, dtype=np.float64).mean(axis=(0, 1))
    errors = np.concatenate(relative_errors(squares[places].sum(axis=2), energies[places].sum(axis=2)))
    names = [*(f"scale {scale:.4g}" for scale in chain.transform.scales), *chain.windowed]
    results = []
    for name, own, error in zip(names, [*places.swapaxes(0, 1), *places], errors.tolist(), strict=True):
        worst = max((columns[i] for i in own.flat), key=lambda column: column.max_error)
        size, limit = float(np.sqrt(energies[own].mean())) or 1, bound.value / 100
        shares = {"max_error": worst.max_error / size, "rms_error": error, "range": worst.range / size}
        results.append(
            structs.replace(worst, name=name, unit="of RMS", **shares, bound=limit, passed=error <= limit)
        )
    return results
