"""Prints what a model compiles to, and what its build gave up."""

from collections.abc import Sequence

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import format_shape
from onbeat.compiler.passes.stream import Streaming
from onbeat.driver.boards import BoardFit
from onbeat.driver.inspection import Inspection
from onbeat.targets.manifest import CwtReport, OutputCost, PrecisionReport, ZeroPhaseReport
from onbeat.validation.bundle import Bundle, Cost
from onbeat.validation.wording import data_label, duration, size

from .terminal import MAX_ROWS, count, remarks, say, show_table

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
            count(layer.weights),
            count(layer.multiplies),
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
    show_signal_costs(manifest.zero_phase, manifest.cwt)
    if manifest.quantization:
        _show_precision(manifest.quantization, bundle.costs)
    remarks("note", bundle.notes)


def show_signal_costs(zero_phase: ZeroPhaseReport | None, cwt: CwtReport | None) -> None:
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
            count(layer.bytes_before),
            count(layer.bytes),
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
