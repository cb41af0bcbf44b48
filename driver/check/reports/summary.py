"""The tables that the terminal, the job summary and the page share.

A title that starts with > is of figures.
"""

from collections.abc import Sequence

from onbeat.driver.check.report import CheckReport, TargetResult
from onbeat.validation.parity.accuracy import Accuracy, Estimate
from onbeat.validation.parity.compare import StressResult
from onbeat.validation.wording import duration, size

Table = tuple[Sequence[str], list[Sequence[str]]]


def overview(report: CheckReport) -> Table:
    titles = "recipe", "target", ">error of range", ">worst tick", ">budget", "time is", ">flash", ">RAM", ""
    return titles, [(r.name, r.target, _error(r), *_time(r), *_memory(r), _status(r)) for r in report.results]


def _status(result: TargetResult) -> str:
    failed = ", ".join(own.check for own in result.verdicts if not own.passed)
    return f"{result.status.upper()}: {failed}" if failed else "pass"


def _error(result: TargetResult) -> str:
    worst = result.parity and result.parity.worst
    return f"{100 * worst.max_error / worst.range:.2g} %" if worst and worst.range else "-"


def _time(result: TargetResult) -> tuple[str, str, str]:
    if not (latency := result.latency):
        return "-", "-", ""
    return (
        duration(latency.worst_us),
        duration(latency.budget_us),
        latency.kind + ", disturbed" * latency.disturbed,
    )


def _memory(result: TargetResult) -> tuple[str, str]:
    return (size(result.memory.flash), size(result.memory.ram)) if result.memory else ("-", "-")


def remarks(result: TargetResult) -> list[str]:
    """What a reader should know of a result, though it fails nothing."""
    own = [verdict.message for verdict in result.verdicts if verdict.status in ("disturbed", "skipped")]
    synthetic = ["The data are synthetic."] * bool(result.parity and result.parity.synthetic)
    return own + synthetic + (result.parity.warnings if result.parity else [])


def accuracy_table(scores: Sequence[Accuracy], most_groups: int) -> Table:
    """All rows, then each subject or, where there is just one, each trial."""
    by = "subject" if any(own.by == "subject" for own in scores) else "trial"
    shown = [own for own in scores if own.by == "all"] + [own for own in scores if own.by == by][:most_groups]
    rows: list[Sequence[str]] = []
    for own in shown:
        output = own.output + f" [{own.unit}]" * bool(own.unit)
        lead = output, "all" if own.by == "all" else f"{own.by} {own.group}", f"{own.rows:,}"
        for side, s in (("source", own.source), ("device", own.device)):
            figures = map(_estimate, (s.rmse, s.nrmse_percent, s.mae, s.r2, s.pearson_r, s.dtw))
            rows.append((*(lead if side == "source" else ("", "", "")), side, *figures))
    return ("output", "on", ">rows", "", ">RMSE", ">nRMSE, %", ">MAE", ">R²", ">Pearson's r", ">DTW"), rows


def _estimate(estimate: Estimate) -> str:
    def text(value: float) -> str:
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    if estimate.value is None or estimate.low is None or estimate.high is None:
        return "-" if estimate.value is None else text(estimate.value)
    return f"{text(estimate.value)} ({text(estimate.low)}, {text(estimate.high)})"


def stress_table(results: Sequence[StressResult]) -> Table:
    rows: list[Sequence[str]] = []
    for own in results:
        errors = (f"{own.worst.max_error:.3g}", f"{own.worst.bound:.3g}") if own.worst else ("", "")
        flags = ", ".join(f"{count:,} {name}" for name, count in own.flags.items())
        status = {True: "pass", False: "FAIL", None: "not run"}[own.passed]
        rows.append((own.name, f"{own.rows_compared:,}", *errors, flags, status, own.note))
    return ("fault", ">rows", ">largest error", ">bound", "flags", "", ""), rows
