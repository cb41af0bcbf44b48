"""What to time, and the report on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct

from onbeat.compiler.bound import parse_duration
from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import by_port
from onbeat.compiler.ops import Array
from onbeat.compiler.program import check_rate
from onbeat.targets.manifest import Manifest
from onbeat.validation.data.dataset import Data
from onbeat.validation.reference.schedule import Schedule, no_strides

FORMAT_VERSION = 1
DEFAULT_RATE_HZ = 200.0
PACED_TICKS = 1000  # the fewest that have a 99.9th percentile
MAX_INPUT_VALUES = 2**24


class Percentiles(Struct, frozen=True):
    median_us: float
    p99_us: float
    p999_us: float
    max_us: float

    @classmethod
    def of(cls, nanoseconds: Array) -> "Percentiles":
        return cls(*(np.percentile(nanoseconds, [50, 99, 99.9, 100], method="higher") / 1e3).tolist())


class PacedRun(Struct, frozen=True):
    """`response` runs from when a tick was due to when its output was ready."""

    ticks: int
    compute: Percentiles
    wake_up: Percentiles
    response: Percentiles
    missed_deadlines: int
    missed_by_compute: int  # ticks whose compute time alone was over the budget
    kept_awake: bool = False
    busy_tick_us: float = 0.0  # the median compute time of the ticks that run the model


class Histogram(Struct, frozen=True):
    edges_us: list[float]
    counts: list[int]

    @classmethod
    def of(cls, nanoseconds: Array) -> "Histogram":
        """In 20 bins to a factor of ten."""
        bins = np.floor(20 * np.log10(np.maximum(nanoseconds, 1) / 1e3)).astype(int)
        edges = 10 ** (np.arange(bins.min(), bins.max() + 2) / 20)
        return cls([float(f"{edge:.4g}") for edge in edges], np.bincount(bins - bins.min()).tolist())


class Machine(Struct, frozen=True):
    """What a board says about itself. None where it does not."""

    model: str
    governor: str | None = None
    clock_mhz: float | None = None


class Count(Struct, frozen=True):
    typical: int
    worst: int

    @classmethod
    def of(cls, counts: Array) -> "Count":
        return cls(int(np.median(counts)), int(np.max(counts)))


class LayerTime(Struct, frozen=True):
    name: str
    operation: str
    time_us: float
    share: float
    instructions: int | None  # in the emulator


class LatencyReport(Struct, frozen=True, kw_only=True):
    """`kind` is "measured" or "estimated". `worst_us` is what the verdict holds against the budget."""

    format: int = FORMAT_VERSION
    passed: bool
    name: str
    target: str
    kind: str
    cpu: str
    real_time_priority: bool = False
    data: str
    synthetic: bool
    rate_hz: float
    budget_us: float
    delay_s: float
    worst_us: float
    back_to_back_ticks: int
    back_to_back: Percentiles
    back_to_back_mean_us: float
    paced: PacedRun | None = None  # only under Linux
    disturbed_runs: list[PacedRun] = []  # earlier paced runs that missed deadlines, and were repeated
    machine: Machine | None = None
    instructions: Count | None = None  # exact, from the emulator
    bad_input_instructions: int | None = None  # of a tick whose inputs are all NaN
    cycles: Count | None = None
    margin: float = 1.0  # on an estimate's worst tick
    counter: str | None = None  # that the test firmware read
    counter_ticks: Count | None = None  # which are no cycles under QEMU
    warnings: list[str] = []
    layers: list[LayerTime] = []  # with --layers
    histogram: Histogram | None = None  # of a paced run's response, else of the compute time
    disturbed: bool = False  # deadlines were missed, but the machine stalled and the model had room


@dataclass(frozen=True)
class Job:
    """What to time, and against what. Times are in nanoseconds."""

    manifest: Manifest
    data: Data
    rate_hz: float
    budget: float
    ticks: int | None

    @classmethod
    def of(
        cls, manifest: Manifest, data: Data, rate_hz: float | None, budget: str | None, ticks: int | None
    ) -> "Job":
        check_rate(rate_hz)
        rate_hz = rate_hz or manifest.rate_hz or DEFAULT_RATE_HZ
        if ticks is not None and not 1 <= ticks <= 10**8:
            raise InputError(f"cannot time {ticks} ticks.", "Give --ticks from 1 to 100,000,000.")
        allowed = round(1e9 / rate_hz) if budget is None else parse_duration(budget)
        return cls(manifest, data, rate_hz, allowed, ticks)

    @property
    def period(self) -> int:
        return round(1e9 / self.rate_hz)

    @cached_property
    def rows(self) -> Array:
        """The input of each step."""
        data, interface = self.data, self.manifest.interface
        rows = np.concatenate([np.array(data.stepped_rows(interface, trial), int) for trial in data.trials])
        per_row = interface.input_size if data.is_recording else sum(port.size for port in interface.inputs)
        if (chain := interface.chain) and chain.contacts and data.is_recording:  # skip any standing
            if not len(fresh := np.flatnonzero(Schedule.of(data, interface).fresh)):
                raise no_strides(data, chain)
            strides = (2 + chain.window * bool(chain.cycles)) * max(c.timeout for c in chain.contacts)
            start = next(trial.start for trial in data.trials if fresh[0] in trial)
            rows = rows[max(start, fresh[0] - strides * chain.decimation - interface.window) :]
        return data.step_inputs(interface, rows[: max(1, min(10**6, MAX_INPUT_VALUES // per_row))])

    @cached_property
    def lead_in(self) -> int:
        """The steps before a chain first runs its model. Until then its time would be too short."""
        interface = self.manifest.interface
        if not interface.chain or not interface.stream:
            return 0
        return int(np.argmax(Schedule.of(Data("", by_port(self.rows, interface.inputs)), interface).fresh))

    @property
    def fewest_ticks(self) -> int:
        """Past the lead-in, so many steps from the first row on include one that runs the model."""
        chain = self.manifest.interface.chain
        return self.lead_in + 1 if chain and chain.contacts else self.manifest.interface.period

    def rows_from(self, first: int, count: int) -> Array:
        return self.rows[np.arange(first, first + count) % len(self.rows)]

    def report(self, kind: str, cpu: str, times: Array, worst: float, **facts: Any) -> LatencyReport:
        """From steps that ran back to back. One that outlasts the period fails, whatever the budget."""
        keeps_up = np.mean(times) * facts.get("margin", 1) <= self.period
        if not keeps_up and worst <= self.budget and "paced" not in facts:
            slow = "A step takes longer than a period, so the loop falls behind, whatever the budget."
            facts |= {"passed": False, "warnings": [*facts.get("warnings", ()), slow]}
        defaults: dict[str, Any] = {
            "passed": bool(worst <= self.budget),
            "back_to_back_mean_us": float(np.mean(times)) / 1e3,
            "histogram": Histogram.of(times),
        }
        facts["warnings"] = [*facts.get("warnings", ()), *self.data.notes]
        return LatencyReport(
            name=self.manifest.name,
            target=self.manifest.target.name,
            kind=kind,
            cpu=cpu,
            data=self.data.name,
            synthetic=self.data.synthetic,
            rate_hz=self.rate_hz,
            budget_us=self.budget / 1e3,
            delay_s=self.manifest.delay_s,
            worst_us=float(worst) / 1e3,
            back_to_back_ticks=len(times),
            back_to_back=Percentiles.of(times),
            **defaults | facts,
        )
