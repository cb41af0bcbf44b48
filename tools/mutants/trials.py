"""Runs `check` on sound recipes, and then with each fault in the compiler."""

import gc
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from .catalogue import Fault, StaleFaultError
from .changes import Played, Tolerance, first_change, play, tolerance_of, without_added
from .forks import CrashError, in_fork
from .scratch import forget_onbeat, scratch_package, with_fault
from .swaps import Swaps

_TICKS = 20
_LONGEST_DETAIL = 200
# The verdicts that judge what the binary returned. A busy machine can fail others, such as `latency`.
_ON_RESULTS = ("parity", "stress", "accuracy")


class Outcome(Enum):
    CAUGHT = "caught"
    SURVIVED = "SURVIVED"
    HARMLESS = "harmless"  # it changes no flag, and no output beyond the bound
    ALLOWED = "allowed"  # it only raises a flag for longer, within the span that the manual allows
    STOPPED = "stopped"  # the build or the check crashed or refused, so nothing could ship
    NOT_TRIED = "NOT TRIED"


@dataclass(frozen=True)
class Trial:
    """How one fault ended."""

    fault: Fault
    outcome: Outcome
    detail: str

    def __str__(self) -> str:
        detail = " ".join(self.detail.split())
        if self.outcome is not Outcome.NOT_TRIED:
            detail = detail[:_LONGEST_DETAIL]
        return f"{self.outcome.value:9} {self.fault.name} ({self.fault.recipe}): {detail}"


@dataclass(frozen=True)
class Checked:
    """What `check` said, in plain values, as a fork's classes are not those of its parent."""

    bundle: Path | None
    failed_on_results: list[str]  # the names of those verdicts
    objections: list[str]  # each verdict that did not pass, but for those on time


@dataclass(frozen=True)
class _Sound:
    """A recipe's build without a fault."""

    played: list[Played]
    tolerance: Tolerance


def run_trials(by_recipe: dict[str, Sequence[Fault]], inputs: Path, swaps: Swaps | None) -> list[Trial]:
    """Try the faults, and print each outcome. `inputs` holds the recipes, their models and their data.

    With `swaps`, machine-made faults take the place of each recipe's listed ones.
    """
    trials = []
    with scratch_package() as package:
        for name, faults in by_recipe.items():
            recipe = inputs / f"{name}.toml"
            # This runs in no fork, so that the forks find all libraries loaded.
            checked = _check(recipe, package.with_name("sound"))
            sound = None
            if checked.bundle and not checked.objections:
                sound = _Sound(play(checked.bundle, inputs), tolerance_of(checked.bundle))
                if swaps:
                    faults = swaps.on(recipe, package)
            gc.freeze()  # else the collector of each fork would copy all memory
            for fault in faults:
                if sound:
                    trial = _try_fault(fault, package, recipe, sound)
                else:
                    trial = Trial(
                        fault, Outcome.NOT_TRIED, f"The sound recipe fails. {checked.objections[0]}"
                    )
                print(trial, flush=True)
                trials.append(trial)
    return trials


def _try_fault(fault: Fault, package: Path, recipe: Path, sound: _Sound) -> Trial:
    out = package.with_name("faulty")
    shutil.rmtree(out, ignore_errors=True)
    try:
        with with_fault(package, fault):
            checked = in_fork(_check_anew, recipe, out)
    except StaleFaultError as error:
        return Trial(fault, Outcome.NOT_TRIED, str(error))
    except CrashError as error:
        return Trial(fault, Outcome.STOPPED, str(error))
    if checked.bundle is None:
        return Trial(fault, Outcome.STOPPED, checked.objections[0])

    try:
        played = in_fork(play, checked.bundle, recipe.parent)
    except CrashError as error:
        return judged(fault, checked, f"the binary cannot be run: {error}")
    change = first_change(sound.played, played, sound.tolerance)
    if change and fault.allowed_flags:
        rest = without_added(fault.allowed_flags, sound.played, played)
        if first_change(sound.played, rest, sound.tolerance) is None:
            return Trial(fault, Outcome.ALLOWED, change)
    return judged(fault, checked, change)


def judged(fault: Fault, checked: Checked, change: str | None) -> Trial:
    """The outcome of a fault that gave a binary. `change` is how that differs from the sound one."""
    if change is None:
        return Trial(fault, Outcome.HARMLESS, "check fails it" if checked.objections else "check passes it")
    if checked.failed_on_results:
        return Trial(fault, Outcome.CAUGHT, f"by {' and '.join(checked.failed_on_results)}; {change}")
    if checked.objections:
        return Trial(fault, Outcome.STOPPED, checked.objections[0])
    return Trial(fault, Outcome.SURVIVED, change)


def _check_anew(recipe: Path, out: Path) -> Checked:
    forget_onbeat()
    return _check(recipe, out)


def _check(recipe: Path, out: Path) -> Checked:
    import onbeat

    report = onbeat.check(recipe, out=out, stress=True, ticks=_TICKS, allow_pickle=True, jobs=1)
    (result,) = report.results
    missed = [verdict for verdict in result.verdicts if not verdict.passed and verdict.check != "latency"]
    failed = [
        verdict.check for verdict in missed if verdict.status == "fail" and verdict.check in _ON_RESULTS
    ]
    return Checked(
        bundle=Path(result.bundle) if result.bundle else None,
        failed_on_results=list(dict.fromkeys(failed)),
        objections=[f"{verdict.check}: {verdict.message}" for verdict in missed],
    )
