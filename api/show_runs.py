"""Prints what running a bundle showed: its outputs, parity, latency, and the verdict of a check."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from onbeat.driver.check.report import CheckReport
from onbeat.driver.check.reports import summary
from onbeat.validation.parity.compare import OutputError, ParityReport
from onbeat.validation.parity.playback import Playback
from onbeat.validation.timing.latency import LatencyReport, Percentiles
from onbeat.validation.wording import data_label, duration

from .show_models import show_signal_costs
from .terminal import MAX_ROWS, conclude, count, remarks, say, show_table, verdict


def show_playback(playback: Playback, out: str) -> None:
    say(f"Wrote {len(playback.flags):,} rows to {out}{_flag_summary(playback.flag_counts)}")
    remarks("warning", playback.notes)


def show_check(report: CheckReport) -> None:
    show_table(*summary.overview(report))
    notes = defaultdict[tuple[str, str], list[str]](list)
    for result in report.results:
        for text in summary.remarks(result):
            notes[result.name, text].append(result.target)
    remarks("note", (f"{name} on {', '.join(targets)}: {text}" for (name, text), targets in notes.items()))
    for result in report.results:
        for own in (own for own in result.verdicts if not own.passed):
            say(f"{result.title}, {own.check}: {own.status.upper()}", "bold red")
            for line in own.message.split("\n"):
                say(f"  {line}")
    cached = sum(result.cached for result in report.results)
    conclude(report.passed, report.outcome + f"; {cached} came from the cache" * bool(cached))


def show_parity(report: ParityReport, bundle: str) -> None:
    data = data_label(report.data, report.synthetic)
    say(f"{report.name} on {report.target} against {report.reference}", "bold")
    say(f"{report.rows_compared:,} rows of {data}{_flag_summary(report.flags)}; run on {report.ran_on}")
    shown = report.outputs
    if len(shown) > MAX_ROWS:
        shown = sorted(shown, key=lambda o: (o.passed, -o.max_error / (o.bound or 1e-300)))[:MAX_ROWS]
        say(f"The {MAX_ROWS} of {len(report.outputs)} outputs that are nearest their bound or over it:")
    rows = [
        (
            o.name,
            o.unit,
            f"{o.max_error:.3g}",
            _share(o),
            f"{o.rms_error:.3g}",
            f"{o.bound:.3g}",
            o.worst_place,
            verdict(o.passed),
        )
        for o in shown
    ]
    show_table(
        ("output", "unit", ">largest error", ">of range", ">RMS error", ">bound", "worst at", ""), rows
    )
    for output in shown:
        if not output.passed:
            values = f"{output.actual_there:.9g}, but should be {output.expected_there:.9g}"
            say(f"{output.name} at {output.worst_place} is {values}")
    for line in report.divergence.lines(bundle) if report.divergence else ():
        say(line)
    if report.stress:
        show_table(*summary.stress_table(report.stress))
    if report.accuracy:
        say("Against the truth, with 95 % intervals:")
        show_table(*summary.accuracy_table(report.accuracy, MAX_ROWS))
    if report.zero_phase:
        say("That is against the filters that the device runs. Apart from it:")
        show_signal_costs(report.zero_phase, None)
    own = ["This compares onbeat with itself, so it cannot show a mistake in reading the model."]
    remarks("warning", report.warnings + own * report.self_reference)
    conclude(report.passed, f"the bound is {report.bound}")


def show_latency(report: LatencyReport) -> None:
    paced, machine, data = report.paced, report.machine, data_label(report.data, report.synthetic)
    say(f"{report.name} on {report.target}, {report.kind} on {report.cpu}", "bold")
    if machine and (machine.governor or machine.clock_mhz):
        clock = f"{machine.clock_mhz:.0f} MHz" if machine.clock_mhz else "unknown"
        say(f"Clock: {clock}; governor: {machine.governor or 'none'}")
    spreads = {"back to back: compute": report.back_to_back}
    if paced:
        priority = "real-time" if report.real_time_priority else "normal"
        say(f"{paced.ticks:,} ticks at {report.rate_hz:g} Hz and {priority} priority over {data}")
        spreads |= {
            "paced: compute": paced.compute,
            "paced: wake-up delay": paced.wake_up,
            "paced: due until done": paced.response,
        }
    else:
        say(f"{report.back_to_back_ticks:,} ticks over {data}")
        spreads = {f"compute, {report.kind}": report.back_to_back}
    show_table(
        ("", ">median", ">99 %", ">99.9 %", ">maximum"), [(name, *_times(s)) for name, s in spreads.items()]
    )
    for title, counted in (
        ("Instructions, exact", report.instructions),
        (f"Cycles, {report.kind}", report.cycles),
        (f"Ticks of {report.counter}", report.counter_ticks if report.kind == "estimated" else None),
    ):
        if counted:
            say(f"{title}: {counted.typical:,} in a typical tick, {counted.worst:,} in the worst")
    if report.bad_input_instructions:
        say(f"Instructions in a tick whose inputs are all NaN: {report.bad_input_instructions:,}")
    if paced:
        say(f"Mean step back to back, without the clock's own cost: {duration(report.back_to_back_mean_us)}")
    if report.layers:
        say(f"By layer, {report.kind} on a build with marks:")
        show_table(
            ("layer", "operation", ">time", ">share", ">instructions"),
            [
                (
                    x.name[-48:],
                    x.operation,
                    duration(x.time_us),
                    f"{100 * x.share:.1f} %",
                    count(x.instructions or 0),
                )
                for x in report.layers
                if x.share >= 0.001
            ],
        )
    say(f"Delay added by the algorithm: {report.delay_s * 1e3:g} ms")
    remarks("warning", report.warnings)
    if paced:
        outcome = f"{paced.missed_deadlines:,} of {paced.ticks:,} deadlines missed"
    elif report.kind == "estimated":
        margin = f"a margin of {report.margin:g}× included"
        outcome = f"the worst tick is estimated at {duration(report.worst_us)}, {margin}"
    else:
        outcome = f"the worst tick took {duration(report.worst_us)}"
    conclude(report.passed, f"{outcome}, with a budget of {duration(report.budget_us)}")


def show_demo(results: Sequence[tuple[ParityReport, LatencyReport]]) -> None:
    rows = []
    for parity, latency in results:
        assert latency.paced
        compute = _times(latency.paced.compute)
        worst = max(parity.outputs, key=lambda output: output.max_error)
        outcome = verdict(parity.passed and latency.passed)
        rows.append(
            (
                parity.name,
                parity.reference,
                _share(worst),
                compute[0],
                compute[-1],
                str(latency.paced.missed_deadlines),
                outcome,
            )
        )
    show_table(("model", "compared with", ">error of range", ">median step", ">slowest", ">missed", ""), rows)
    latency = results[0][1]
    say(f"Data: {data_label(latency.data, latency.synthetic)}, with stored outputs of each library.")
    say(f"Times: {latency.kind} at {latency.rate_hz:g} Hz on {latency.cpu} ({latency.target}).")
    remarks(
        "warning",
        [f"{report.name}: {text}" for pair in results for report in pair for text in report.warnings],
    )
    passed = all(report.passed for pair in results for report in pair)
    conclude(passed, f"the bound is {results[0][0].bound}, and the budget {duration(latency.budget_us)}")


def _share(output: OutputError) -> str:
    return f"{100 * output.max_error / output.range:.2g} %" if output.range else "-"


def _flag_summary(counts: Mapping[str, int]) -> str:
    return "; flags: " * bool(counts) + ", ".join(f"{rows:,} {name}" for name, rows in counts.items())


def _times(spread: Percentiles) -> list[str]:
    return [duration(value) for value in (spread.median_us, spread.p99_us, spread.p999_us, spread.max_us)]
