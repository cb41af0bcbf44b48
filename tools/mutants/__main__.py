"""The command behind `make mutants`. It exits 1 if a fault survives or cannot be tried."""

import argparse
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from hashlib import sha256
from itertools import repeat
from pathlib import Path

from . import __doc__ as description
from .catalogue import ROOT, Fault, listed_faults
from .inputs import prepare_inputs
from .swaps import AREA_OF_SWAPS, Swaps
from .table import count_changing, table
from .trials import Outcome, Trial, run_trials

GOAL = 150  # faults that change a result, in a whole run
RECIPES_IN_SHARE = 5
FAULTS_FOR_RECIPE_IN_SHARE = 2


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.mutants", description=description)
    parser.add_argument("--only", default="", help="a pattern for a fault's name, recipe, place or area")
    parser.add_argument("--share", metavar="SEED", help="try only a few faults, which this text picks")
    parser.add_argument("--swaps", type=int, metavar="N", help="try N machine-made faults on each recipe")
    parser.add_argument("--swap-seed", default="0", metavar="SEED", help="the text that picks those")
    parser.add_argument("--folder", type=Path, default=ROOT / "build/mutants", help="keeps the models")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be 1 or more.")
    return arguments


def matching(faults: list[Fault], pattern: str) -> list[Fault]:
    def matches(fault: Fault) -> bool:
        return any(re.search(pattern, text) for text in (fault.name, fault.recipe, fault.place, fault.area))

    return list(filter(matches, faults))


def share_of(faults: list[Fault], seed: str) -> list[Fault]:
    """A few faults on each of a few recipes, as each recipe also costs a sound build."""

    def rank(name: str) -> bytes:
        """By a hash, so that a new fault leaves the choice among the others as it was."""
        return sha256(f"{seed} {name}".encode()).digest()

    groups = by_recipe(faults)
    share = []
    for recipe in sorted(groups, key=rank)[:RECIPES_IN_SHARE]:
        share += sorted(groups[recipe], key=lambda fault: rank(fault.name))[:FAULTS_FOR_RECIPE_IN_SHARE]
    return share


def by_recipe(faults: list[Fault]) -> dict[str, list[Fault]]:
    groups: dict[str, list[Fault]] = {}
    for fault in sorted(faults, key=lambda fault: fault.recipe):
        groups.setdefault(fault.recipe, []).append(fault)
    return groups


def run_in_jobs(faults: list[Fault], inputs: Path, jobs: int, swaps: Swaps | None) -> list[Trial]:
    """The trials, in the order of the areas. The faults of one recipe share a process."""
    batches: list[list[Fault]] = [[] for _ in range(jobs)]
    for group in sorted(by_recipe(faults).values(), key=len, reverse=True):
        min(batches, key=len).extend(group)
    work = [by_recipe(batch) for batch in batches if batch]
    trials = []
    with ProcessPoolExecutor(len(work), max_tasks_per_child=1) as pool:
        for finished in pool.map(run_trials, work, repeat(inputs), repeat(swaps)):
            trials += finished
    areas = [*(fault.area for fault in faults), AREA_OF_SWAPS]
    return sorted(trials, key=lambda trial: areas.index(trial.fault.area))


def main() -> None:
    arguments = parse_arguments()
    all_faults = listed_faults()
    faults = matching(all_faults, arguments.only)
    if not faults:
        sys.exit(f"No fault matches {arguments.only!r}. Their names are in tools/mutants/faults/.")
    if arguments.share is not None:
        faults = share_of(faults, arguments.share)

    inputs = prepare_inputs(by_recipe(faults), arguments.folder)
    swaps = Swaps(arguments.swaps, arguments.swap_seed) if arguments.swaps else None
    trials = run_in_jobs(faults, inputs, arguments.jobs, swaps)

    print(f"\n{table(trials)}\n")
    failures = [trial for trial in trials if trial.outcome in (Outcome.SURVIVED, Outcome.NOT_TRIED)]
    for trial in failures:
        print(trial)
    changing = count_changing(trials)
    survivors = sum(trial.outcome is Outcome.SURVIVED for trial in trials)
    print(
        f"Of {changing} faults that change an output or a flag beyond the bound, `check` passes {survivors}."
    )
    if faults == all_faults and not swaps and changing < GOAL:
        sys.exit(f"A whole run must have at least {GOAL} such faults. Add some to tools/mutants/faults/.")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
