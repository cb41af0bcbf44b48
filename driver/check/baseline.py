"""Compares a result with an earlier report. Measured times are left out, as they vary with the host."""

from dataclasses import dataclass
from pathlib import Path

import msgspec

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.limits import MAX_MODEL_BYTES
from onbeat.compiler.files.reading import parsing
from onbeat.compiler.files.text import read_text
from onbeat.validation.parity.report import ParityReport

from .report import FORMAT_VERSION, CheckReport, TargetResult, Verdict, verdict, verdict_on_error

# The library's own rounding differs between CPUs, so an error may move this much by itself.
ERROR_NOISE = 0.1  # of the error
ERROR_FLOOR = 1e-6  # of the output
RMSE_NOISE = 1e-3  # of the RMSE against the truth

LONGEST_LIST = 200  # characters


@dataclass(frozen=True)
class _Figure:
    """A figure that must not grow, and how far it may move without that counting as growth."""

    value: float
    noise: float = 0


def read_baseline(path: Path) -> CheckReport:
    text = read_text(path, MAX_MODEL_BYTES)
    with parsing(path, "a report of `onbeat check --json`"):
        if msgspec.json.decode(text)["format"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer onbeat.", "Upgrade onbeat.")
        return msgspec.json.decode(text, type=CheckReport)


def compare_with_baseline(baseline: CheckReport, result: TargetResult, allowed_growth: float) -> Verdict:
    """`allowed_growth` is the share by which each figure may rise."""
    earlier = _earlier_result(baseline, result)
    if earlier is None:
        return _not_judged(
            f"The baseline has no build of {result.name} for {result.profile}, so growth is not judged.",
            "Check this target once without --baseline, and keep that report as the baseline.",
        )
    # Only the emulator counts instructions. Where either run had none, multiplications stand in for them.
    counts_instructions = all(run.latency and run.latency.instructions for run in (earlier, result))
    old, new = _figures(earlier, counts_instructions), _figures(result, counts_instructions)
    compared = [name for name in new if name in old]
    lines = []
    for name in compared:
        if new[name].value > old[name].value * (1 + allowed_growth) + old[name].noise:
            lines.append(_growth_line(name, old[name].value, new[name].value))
    if lines:
        lines.append("If that is meant, keep this run's report as the baseline.")
        return verdict("baseline", False, "\n".join(lines))

    if result.parity and not earlier.parity:
        return _not_judged(
            f"The baseline's run did not verify {result.name}, so the growth of its errors is not judged.",
            "Keep the report of a run that passed as the baseline.",
        )
    lost = [name for name in old if name not in new]
    if lost:
        return _not_judged(
            f"This run lacks figures that the baseline holds: {', '.join(lost)[:LONGEST_LIST]}.",
            "Give data with the same outputs and truth, or keep this run's report as the baseline.",
        )
    return verdict("baseline", True, f"None of {len(compared)} figures grew.")


def _not_judged(cause: str, remedy: str) -> Verdict:
    return verdict_on_error("baseline", InputError(cause, remedy))


def _earlier_result(baseline: CheckReport, result: TargetResult) -> TargetResult | None:
    """The build of that name for that profile. Among several, the recipe's path and the target decide."""
    same_name = [earlier for earlier in baseline.results if earlier.name == result.name]
    same_recipe = [earlier for earlier in same_name if earlier.recipe == result.recipe] or same_name
    same_profile = [earlier for earlier in same_recipe if earlier.profile == result.profile]
    same_target = [earlier for earlier in same_profile if earlier.target == result.target] or same_profile
    built = [earlier for earlier in same_target if earlier.was_built]
    return built[0] if built else None


def _figures(result: TargetResult, counts_instructions: bool) -> dict[str, _Figure]:
    """By the words that name each in a message."""
    figures = {}
    if result.memory:
        figures["flash in bytes"] = _Figure(result.memory.flash)
        figures["RAM in bytes"] = _Figure(result.memory.ram)
    if counts_instructions and result.latency and result.latency.instructions:
        instructions = result.latency.instructions
        figures["the count of instructions in a typical tick"] = _Figure(instructions.typical)
        figures["the count of instructions in the worst tick"] = _Figure(instructions.worst)
    elif result.multiplies is not None:
        figures["the count of multiplications in a step"] = _Figure(result.multiplies)
    if result.parity:
        figures |= _error_figures(result.parity)
    return figures


def _error_figures(parity: ParityReport) -> dict[str, _Figure]:
    figures = {}
    for output in parity.outputs:
        floor = ERROR_FLOOR * max(output.range, abs(output.expected_there))
        largest, rms = output.max_error, output.rms_error
        figures[f"the largest error of {output.name}"] = _Figure(largest, ERROR_NOISE * largest + floor)
        figures[f"the RMS error of {output.name}"] = _Figure(rms, ERROR_NOISE * rms + floor / 4)
    for score in parity.overall_accuracy:
        rmse = score.device.rmse.value
        if rmse is not None:
            figures[f"the RMSE of {score.output} against the truth"] = _Figure(rmse, RMSE_NOISE * rmse)
    return figures


def _growth_line(name: str, old: float, new: float) -> str:
    line = f"{name[0].upper()}{name[1:]} grew from {_number(old)} to {_number(new)}"
    if old:
        line += f", by {100 * (new / old - 1):,.1f} %"
    return f"{line}."


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
