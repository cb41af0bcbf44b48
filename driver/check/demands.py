"""Holds a build's figures to the recipe's limits."""

from collections.abc import Iterator

import numpy as np

from onbeat.compiler.bound import parse_bytes
from onbeat.compiler.ops import Array
from onbeat.compiler.recipe import Demands
from onbeat.targets.manifest import Manifest
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.host import Device
from onbeat.validation.parity.compare import ParityReport
from onbeat.validation.parity.swaps import swapped_by_result, swapped_by_scale
from onbeat.validation.timing.latency import LatencyReport
from onbeat.validation.wording import data_label, duration, share

from .report import Footprint, Verdict, verdict


def footprint(manifest: Manifest, demands: Demands) -> Footprint:
    target = manifest.target
    flash, ram = (
        min(filter(None, [parse_bytes(own) if own else 0, board]), default=None)
        for own, board in ((demands.max_flash, target.flash_bytes), (demands.max_ram, target.ram_bytes))
    )
    return Footprint(
        manifest.flash_bytes, manifest.ram_bytes, manifest.stack_bytes, manifest.static_ram_bytes, flash, ram
    )


def on_memory(memory: Footprint) -> Iterator[Verdict]:
    for check, used, limit in (
        ("flash", memory.flash, memory.flash_limit),
        ("RAM", memory.ram, memory.ram_limit),
    ):
        if limit is None or used <= limit:
            yield verdict(check, True, f"{used:,} B" + (f" of {limit:,} B" if limit else ""))
        else:
            way = "Quantise it with `precision`, train a smaller model, or raise that limit."
            key = f"max_{check.lower()}"
            yield verdict(
                check, False, f"It takes {used:,} B of {check}, over the `{key}` of {limit:,} B.\n{way}"
            )


def on_parity(report: ParityReport, bundle: str) -> Iterator[Verdict]:
    worst, data = report.worst, data_label(report.data, report.synthetic)
    failed = [own for own in report.stress if own.passed is False]
    is_own = not worst.passed or (not report.passed and not failed)
    why = report.divergence.lines(bundle) if report.divergence else report.warnings
    lines = [f"{worst.outcome}, against {report.reference} on {report.rows_compared:,} rows of {data}."]
    yield verdict("parity", not is_own, "\n".join(lines + why * is_own))
    if failed:
        lines = [f"Under {own.name}, {own.worst.outcome}. {own.note}".strip() for own in failed if own.worst]
        yield verdict("stress", False, "\n".join(lines + why * (not is_own)))
    elif report.stress:
        held = [own.name for own in report.stress if own.passed]
        yield verdict(
            "stress", bool(held), f"Parity holds under {', '.join(held) or 'no fault, as none applies'}."
        )


def on_inputs(manifest: Manifest, data: Data) -> Iterator[Verdict]:
    if swapped := swapped_by_scale(manifest, data):
        yield verdict("inputs", False, f"{swapped}\nCorrect the titles, `inputs` or [data.columns].")


def on_accuracy(report: ParityReport, demands: Demands, device: Device, data: Data) -> Iterator[Verdict]:
    limits = {"max_rmse": demands.max_rmse, "max_nrmse": demands.max_nrmse, "min_r2": demands.min_r2}
    overall = [own for own in report.accuracy if own.by == "all"]
    if not overall and any(limit is not None for limit in limits.values()):
        cause = f"The recipe limits the accuracy, but {report.data} has no truth for its outputs."
        yield Verdict("accuracy", "error", f"{cause}\nName the column under [data.truth].", 2)
    lines, missed = list[str](), list[str]()
    for own in overall:
        rmse, nrmse, r2 = (x.value for x in (own.device.rmse, own.device.nrmse_percent, own.device.r2))
        shown = [f"{value:.3g}" if value is not None else "undefined" for value in (rmse, nrmse, r2)]
        error = f"{shown[0]} {own.unit}".strip()
        lines.append(f"{own.output} has an RMSE of {error} ({shown[1]} %) and an R² of {shown[2]}.")
        for (key, limit), value, sign in zip(limits.items(), (rmse, nrmse, r2), (1, 1, -1), strict=True):
            if limit is not None and (value is None or sign * value > sign * limit):
                missed.append(f"{own.output} misses `{key}` = {limit:g}.")
    if overall:
        swapped = [swapped_against_truth(device, data)] if missed else []
        yield verdict("accuracy", not missed, "\n".join(filter(None, lines + missed + swapped)))


def swapped_against_truth(device: Device, data: Data) -> str:
    def error(outputs: list[Array], part: Data) -> float:
        newest = np.concatenate([y[:, -1] for y in outputs], axis=1).T
        pairs = zip(device.manifest.interface.output_channels, newest, strict=True)
        return float(
            np.sqrt(np.nanmean([(y - part.truth[c.name]) ** 2 for c, y in pairs if c.name in part.truth]))
        )

    return swapped_by_result(device, data, error, gain=1.5)


def on_latency(report: LatencyReport, demands: Demands, target: str) -> Verdict:
    budget, paced = f"a budget of {duration(report.budget_us)}", report.paced
    if paced:
        missed = f"{paced.missed_deadlines:,} of {paced.ticks:,} deadlines were missed"
        text = (
            f"{missed}, with {budget}. The worst tick was done after {duration(report.worst_us)}, measured."
        )
    else:
        margin = f" with a margin of {report.margin:g}×" * (report.kind == "estimated")
        text = f"The worst tick takes {duration(report.worst_us)}, {report.kind}{margin}, with {budget}."
    if demands.measured and report.kind != "measured":
        way = f"Time it on the board with --on {target}=serial:PORT or --on {target}=ssh:HOST."
        return verdict(
            "latency", False, f"The recipe demands a measured time, and this is an estimate. {text}\n{way}"
        )
    if report.disturbed and paced:
        text = (
            f"The host disturbed the paced run. {text} The model's own tick takes "
            f"{duration(paced.busy_tick_us)}."
        )
        if demands.measured:
            return Verdict(
                "latency", "error", f"{text}\nThe recipe demands a measurement, so use an idle machine.", 3
            )
        return Verdict("latency", "disturbed", text)
    if report.passed:
        return verdict("latency", True, text)
    slowest = sorted(report.layers, key=lambda layer: -layer.share)[:3]
    where = ", ".join(f"{layer.name} ({share(layer.share, 1)})" for layer in slowest)
    lines = [text, *[f"Most time goes to {where}."] * bool(where), *report.warnings]
    return verdict("latency", False, "\n".join([*lines, "Set a `hop` or a `precision`, or raise `budget`."]))
