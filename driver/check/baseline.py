"""Compares a result with an earlier report. Measured times are left out, as they vary with the host."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from onbeat.compiler.errors import InputError, parsing
from onbeat.compiler.files.limits import MAX_MODEL_BYTES
from onbeat.compiler.files.text import read_text

from .report import FORMAT_VERSION, CheckReport, TargetResult, Verdict, verdict

# The library's own rounding differs between CPUs, so an error may move this much by itself.
ERROR_NOISE, ERROR_FLOOR, RMSE_NOISE = 0.1, 1e-6, 1e-3


def read_baseline(path: Path) -> CheckReport:
    text = read_text(path, MAX_MODEL_BYTES)
    with parsing(path, "a report of `onbeat check --json`"):
        if msgspec.json.decode(text)["format"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer onbeat.", "Upgrade onbeat.")
        return msgspec.json.decode(text, type=CheckReport)


def against(baseline: CheckReport, result: TargetResult, growth: float) -> Verdict:
    """`growth` is the share by which each figure may rise."""
    named = [own for own in baseline.results if own.name == result.name]
    named = [own for own in named if own.recipe == result.recipe] or named
    earlier = next((own for own in named if own.profile == result.profile and own.memory), None)
    if earlier is None:
        return Verdict(
            "baseline", "skipped", f"The baseline has no build of {result.name} for {result.profile}."
        )
    old, new = ({name: rest for name, *rest in _figures(own)} for own in (earlier, result))
    shared = [name for name in new if name in old]
    lines = [
        f"{name[0].upper()}{name[1:]} grew from {_text(old[name][0])} to {_text(new[name][0])}"
        + (f", by {100 * (new[name][0] / old[name][0] - 1):,.1f} %." if old[name][0] else ".")
        for name in shared
        if new[name][0] > old[name][0] * (1 + growth) + old[name][1]
    ]
    if lines:
        return verdict(
            "baseline",
            False,
            "\n".join([*lines, "If that is meant, keep this run's report as the baseline."]),
        )
    lacking = ", ".join(name for name in old if name not in new)
    return verdict(
        "baseline",
        True,
        f"None of {len(shared)} figures grew." + f" Not compared: {lacking[:200]}." * bool(lacking),
    )


def _figures(result: TargetResult) -> Iterator[tuple[str, float, float]]:
    """Each with the noise that is no growth."""
    if memory := result.memory:
        yield from (("flash in bytes", memory.flash, 0), ("RAM in bytes", memory.ram, 0))
    if result.latency and (count := result.latency.instructions):
        yield "the count of instructions in a typical tick", count.typical, 0
        yield "the count of instructions in the worst tick", count.worst, 0
    elif result.multiplies is not None:
        yield "the count of multiplications in a step", result.multiplies, 0
    for output in result.parity.outputs if result.parity else ():
        floor = ERROR_FLOOR * max(output.range, abs(output.expected_there))
        yield f"the largest error of {output.name}", output.max_error, ERROR_NOISE * output.max_error + floor
        yield f"the RMS error of {output.name}", output.rms_error, ERROR_NOISE * output.rms_error + floor / 4
    for score in result.parity.accuracy if result.parity else ():
        if score.by == "all" and (rmse := score.device.rmse.value) is not None:
            yield f"the RMSE of {score.output} against the truth", rmse, RMSE_NOISE * rmse


def _text(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
