"""What `check` returns and writes. docs/check.schema.json is made from these types."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta, Struct

from onbeat.compiler.errors import OnbeatError
from onbeat.validation.parity.compare import ParityReport
from onbeat.validation.parity.verification import Trace
from onbeat.validation.timing.latency import LatencyReport

FORMAT_VERSION = 1

Status = Literal["pass", "fail", "error", "disturbed", "skipped"]


class Verdict(Struct, frozen=True):
    """`fail` is a limit that was missed, and `error` a check that could not be made. The others pass."""

    check: Literal["build", "parity", "inputs", "stress", "accuracy", "latency", "flash", "RAM", "baseline"]
    status: Status
    message: str
    exit_code: int = 0

    @property
    def passed(self) -> bool:
        return not self.exit_code


def verdict(check: str, passed: bool, message: str) -> Verdict:
    return Verdict(check, "pass" if passed else "fail", message, int(not passed))  # type: ignore[arg-type]


def verdict_on(check: str, error: OnbeatError) -> Verdict:
    return Verdict(check, "fail" if error.exit_code == 1 else "error", str(error), error.exit_code)  # type: ignore[arg-type]


class Footprint(Struct, frozen=True):
    """In bytes. A limit is the recipe's, else the board's."""

    flash: int
    state: int
    stack: int
    copied: int  # from flash to RAM
    flash_limit: int | None
    ram_limit: int | None

    @property
    def ram(self) -> int:
        return self.state + self.stack + self.copied


class TargetResult(Struct, kw_only=True):
    """One recipe on one target.

    `target` is as the recipe names it, and `profile` what that stands for here.
    """

    name: str
    recipe: str
    target: str
    profile: str = ""
    passed: bool = False
    verdicts: list[Verdict] = []
    bundle: str | None = None
    cached: bool = False
    seconds: float = 0.0
    precision: str | None = None
    multiplies: int | None = None  # in a step
    memory: Footprint | None = None
    parity: ParityReport | None = None
    latency: LatencyReport | None = None

    @property
    def title(self) -> str:
        return f"{self.name} on {self.target}" if self.target else self.name

    @property
    def status(self) -> Status:
        found = {own.status for own in self.verdicts}
        return "fail" if "fail" in found else "error" if "error" in found else "pass"


class CheckReport(Struct, frozen=True, kw_only=True):
    format: Annotated[int, Meta(description="Rises only when a field goes or changes its meaning.")]
    onbeat_version: str
    passed: bool
    exit_code: int
    baseline: str | None
    results: list[TargetResult]

    @property
    def failures(self) -> list[str]:
        return [
            f"{r.title}, {v.check}: {v.message}" for r in self.results for v in r.verdicts if not v.passed
        ]

    @property
    def outcome(self) -> str:
        count = len(self.results)
        return f"{sum(r.passed for r in self.results)} of {count} build{'s' * (count != 1)} passed"


@dataclass(frozen=True)
class Evidence:
    """A report, with the traces of each result for its page."""

    report: CheckReport
    traces: list[list[Trace]] = field(default_factory=list)
