"""Prints reports to the terminal."""

import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence

from rich.console import Console

from .compiler.interface import Interface
from .compiler.ops import format_shape
from .compiler.passes.stream import Streaming
from .profiles import Profile
from .targets.manifest import CwtReport, OutputCost, PrecisionReport, ZeroPhaseReport
from .terminal import conclude, remarks, say, show_table, styled, verdict
from .validation.boards import BoardFit
from .validation.bundle import Bundle, Cost
from .validation.doctor import Finding
from .validation.gate.report import CheckReport
from .validation.inspection import Inspection
from .validation.latency import LatencyReport, Spread
from .validation.parity import OutputError, ParityReport
from .validation.playback import Playback
from .validation.reports import summary
from .validation.wording import data_label, duration, size

MAX_ROWS = 12
_STREAMING = {
    "incremental": "incremental: each tick computes one new time step, and equals the windowed model",
    "partial": "partly incremental: the first layers compute one new time step, the rest recompute a window",
    "recomputed": "recomputed: each tick keeps the window and computes all of it again",
}


def show_inspection(report: Inspection) -> None:
    say(f"{report.name}: {report.source}" + f", {report.weights:,} weights" * bool(report.weights), "bold")
    _show_interface(report.interface)
    rows = [
        (
            layer.name[-48:],
            layer.operation,
            format_shape(layer.shape),
            _count(layer.weights),
            _count(layer.multiplies),
        )
        for layer in report.layers
    ]
    show_table(("layer", "operation", "result", ">weights", ">MACs"), rows)
    costs = f"{report.multiplies_as_saved:,} as saved, {report.multiplies_windowed:,} once simplified"
    say(
        f"MACs or tree levels in a step: {costs}"
        + f", {report.multiplies_streamed:,} streamed" * bool(report.streaming)
    )
    if report.streaming:
        _show_streaming(
            report.streaming, "Streaming is" if report.interface.stream else "With --stream it would be"
        )
    else:
        say("No input has a known time axis, so a step takes the whole input.")
    remarks("note", report.notes)
    if report.boards:
        _show_boards(report.boards)


def show_bundle(bundle: Bundle) -> None:
    manifest, target = bundle.manifest, bundle.manifest.target
    how = (
        f"{target.kernels} kernels" if manifest.runtime == "c" else f"{manifest.runtime}; {manifest.compiler}"
    )
    say(f"Built {manifest.name} for {target.name} ({how}) in {bundle.path}", "bold")
    _show_interface(manifest.interface)
    if manifest.streaming:
        _show_streaming(manifest.streaming, "Streaming is")
    if manifest.tensors:
        states = f"{len(manifest.tensors.states)} states of {manifest.ram_bytes:,} B in all"
        say(f"{manifest.library_file}: {manifest.flash_bytes:,} B, with {states}")
    else:
        say(
            f"Flash {manifest.flash_bytes:,} B, RAM {manifest.ram_bytes:,} B, "
            f"stack at most {manifest.stack_bytes:,} B"
        )
    if manifest.static_ram_bytes:
        say(f"The board also copies {manifest.static_ram_bytes:,} B of code and constants to RAM.")
    _show_signal_costs(manifest.zero_phase, manifest.cwt)
    if manifest.quantization:
        _show_precision(manifest.quantization, bundle.costs)
    remarks("note", bundle.notes)


def show_progress(line: str) -> None:
    Console(stderr=True).print(styled(line, "dim"), soft_wrap=True)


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
        _show_signal_costs(report.zero_phase, None)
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
    for title, count in (
        ("Instructions, exact", report.instructions),
        (f"Cycles, {report.kind}", report.cycles),
        (f"Ticks of {report.counter}", report.counter_ticks if report.kind == "estimated" else None),
    ):
        if count:
            say(f"{title}: {count.typical:,} in a typical tick, {count.worst:,} in the worst")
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
                    _count(x.instructions or 0),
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


def show_targets(profiles: Mapping[str, Profile]) -> None:
    rows = []
    for name, profile in sorted(
        profiles.items(), key=lambda entry: (bool(entry[1].core), entry[1].machine != "arm")
    ):
        lacking = f"no: lacks {', '.join(profile.lacking_here)}" if profile.lacking_here else "yes"
        is_emulated = profile.core or (profile.lacking_here and profile.machine == "aarch64")
        board = [
            profile.core,
            f"{profile.clock_mhz:g} MHz",
            size(profile.flash_bytes),
            size(profile.ram_bytes),
        ]
        about = profile.description if name == profile.name else f"This machine: the same as {profile.name}"
        facts = board if profile.core else [""] * 4
        rows.append((name, profile.kernels, "emulated" if is_emulated else lacking, *facts, about))
    show_table(("target", "kernels", "runs here", "core", ">clock", ">flash", ">RAM", ""), rows)


def show_firmware(machine: str, out: str) -> None:
    say(f"Wrote {out}. Start it, and give the port that QEMU names to --on serial:PORT:")
    options = "-display none -monitor none -nic none -icount shift=7 -serial pty"
    say(f"qemu-system-arm -M {machine} {options} -kernel {shlex.quote(out)}")


def show_findings(findings: Sequence[Finding]) -> None:
    rows = [(f.name, f.found or "missing", f.needed_for, "" if f.found else f.remedy) for f in findings]
    show_table(("tool or library", "found", "needed for", "to install"), rows)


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


def _show_signal_costs(zero_phase: ZeroPhaseReport | None, cwt: CwtReport | None) -> None:
    if zero_phase:
        delay = duration(zero_phase.delay_s * 1e6)
        say(f"Training ran {', '.join(zero_phase.steps)} zero-phase. The device's filters are {delay} later.")
        if zero_phase.outputs:
            say(
                f"What that costs against training's output, on {zero_phase.rows:,} rows "
                f"of {zero_phase.data}:"
            )
            _show_costs(zero_phase.outputs)
        else:
            remarks("warning", ["What that costs is not measured. Build it with --data and a recording."])
    if cwt:
        sizes = {"projected": "rank {}", "sliding": "exact"}
        rows = [
            (
                f"{s.scale:.4g}",
                f"{s.form}, {sizes.get(s.form, '{} taps').format(s.size)}",
                f"{100 * s.error:.2g} %",
            )
            for s in cwt.scales
        ]
        show_table((">scale", "form", ">relative RMS error"), rows)
        if not cwt.windows:
            say("Sliding the exact CWT is cheaper than an approximation, so it adds no error to any output.")
            return
        say(
            f"The fast CWT takes {cwt.multiplies:,} of the exact one's "
            f"{cwt.exact_multiplies:,} MACs. Its errors "
            f"are on {cwt.windows:,} later windows of {cwt.data}. The worst channel's is "
            f"{100 * cwt.worst_channel_error:.2g} %, and the tolerance {100 * cwt.tolerance:g} %."
        )
        if cwt.outputs:
            say("What it costs at the model's output:")
            _show_costs(cwt.outputs)


def _show_costs(costs: Sequence[OutputCost]) -> None:
    titles = ["output", "unit", ">largest error", ">RMS error", ">of range"]
    rows = []
    for cost in sorted(costs, key=lambda cost: -cost.rms_error / (cost.range or 1))[:MAX_ROWS]:
        share = f"{100 * cost.rms_error / cost.range:.2g} %" if cost.range else "-"
        late = [] if cost.rms_error_past_delay is None else [f"{cost.rms_error_past_delay:.3g}"]
        rows.append([cost.name, cost.unit, f"{cost.max_error:.3g}", f"{cost.rms_error:.3g}", share, *late])
    show_table([*titles, ">RMS error past the delay"][: len(rows[0])], rows)


def _show_precision(report: PrecisionReport, costs: Sequence[Cost]) -> None:
    layers = [
        (
            layer.name[-48:],
            layer.operation,
            layer.format + f", {layer.points:,} points" * bool(layer.points),
            _count(layer.bytes_before),
            _count(layer.bytes),
            f"{100 * layer.error_share:.0f} %",
        )
        for layer in report.layers
    ]
    show_table(("layer", "operation", "format", ">bytes before", ">after", ">share of error"), layers)
    rows = [
        (
            title,
            f"{c.flash_bytes:,} B",
            f"{c.ram_bytes:,} B",
            duration(c.step_us) if c.step_us else "-",
            c.kind,
        )
        for title, c in zip(("before", "after"), costs, strict=False)
    ]
    show_table(("", ">flash", ">RAM", ">typical step", ""), rows)
    data = data_label(report.data, report.synthetic)
    say(f"Chosen on {report.choosing_rows:,} rows of {data}; proved on {report.proving_rows:,} later ones:")
    say(f"{report.outcome}. Its RMS error is {report.rms_error:.3g}.")


def _show_boards(boards: Sequence[BoardFit]) -> None:
    say(f"Estimated in the emulator on synthetic inputs, with a budget of {duration(boards[0].budget_us)}:")
    rows = []
    for fit in boards:
        times = [duration(us) if us else "" for us in (fit.typical_us, fit.worst_us)]
        timing = (
            "" if fit.lacks else "on time" if fit.on_time else "too slow" if fit.worst_us else "far too slow"
        )
        fits = f"no: {' and '.join(fit.lacks)}" if fit.lacks else "yes"
        rows.append((fit.board, fits, size(fit.flash_bytes), size(fit.ram_bytes), *times, timing))
    show_table(("board", "fits", ">flash", ">RAM", ">typical tick", ">worst, with margin", ""), rows)


def _show_interface(interface: Interface) -> None:
    for side, ports in (("Input", interface.inputs), ("Output", interface.outputs)):
        for port in ports:
            window = f", a window of {port.window} samples" * (port.window > 1)
            names = [c.name + f" [{c.unit}]" * bool(c.unit) for c in port.channels]
            listed = ", ".join(names[:MAX_ROWS] + ["..."] * (len(names) > MAX_ROWS))
            say(f"{side} {port.name}: {format_shape(port.shape)}{window}" + f" ({listed})" * bool(listed))
    if fixed := [f"{f.channel.name} = {f.value:g}" for port in interface.inputs for f in port.fixed]:
        say(f"Fixed: {', '.join(fixed)}")
    if interface.stateful:
        say("The model carries its state from each step to the next.")
    if chain := interface.chain:
        if chain.holds:
            due = "a stride" if chain.cycles else f"{chain.period} steps"
            say(f"A new result comes once in {due}. Between them it is held.")
        if delays := [f"{duration(s * 1e6)} by {cause}" for cause, s in chain.delays_s.items()]:
            say(f"Delay added by the algorithm, at most: {', and '.join(delays)}")
    if gate := interface.gate:
        say(f"The output is zero unless {gate.input} is from {gate.range[0]:g} to {gate.range[1]:g}.")


def _show_streaming(streaming: Streaming, lead: str) -> None:
    say(f"{lead} {_STREAMING[streaming.mode]}.")
    for reason in streaming.reasons[:3]:
        say(f"  because {reason}")


def _count(value: int) -> str:
    return f"{value:,}" if value else ""


def _share(output: OutputError) -> str:
    return f"{100 * output.max_error / output.range:.2g} %" if output.range else "-"


def _flag_summary(counts: Mapping[str, int]) -> str:
    return "; flags: " * bool(counts) + ", ".join(f"{count:,} {name}" for name, count in counts.items())


def _times(spread: Spread) -> list[str]:
    return [duration(value) for value in (spread.median_us, spread.p99_us, spread.p999_us, spread.max_us)]
