"""The command behind `make compare`. It exits 1 if any build differs."""

import argparse
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

from . import __doc__ as description
from . import checkout, differences
from .cases import ROOT, Case, all_cases, prepare_inputs


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.compare", description=description)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a pattern for the cases, named MODEL.VARIANT.TARGET")
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared", help="holds data/ and corpus/")
    parser.add_argument("--folder", type=Path, default=ROOT / "build/compare", help="keeps a commit's builds")
    parser.add_argument("--label", default="working-tree", help="the folder of the working tree's builds")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument(
        "--results", action="store_true", help="let the C text differ, if no output bit or instruction does"
    )
    return parser.parse_args()


def environment_for(tree: Path, folder: Path) -> dict[str, str]:
    """The environment in which `import onbeat` finds the code in `tree`."""
    search_path = [str(checkout.link_package(tree, folder / ".package")), os.environ.get("PYTHONPATH", "")]
    # A sum's last bits depend on how many threads share it.
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, search_path)),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def build_cases(cases: list[Case], tree: Path, folder: Path, jobs: int) -> None:
    """Build each case with the onbeat in `tree`. The cases of one model share a process."""
    environment = environment_for(tree, folder)

    def run_worker(batch: list[Case]) -> None:
        requests = [vars(case) | {"folder": str(folder / case.name)} for case in batch]
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        subprocess.run(command, input=json.dumps(requests), text=True, env=environment, check=True)

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run_worker, [list(batch) for _, batch in groupby(cases, lambda case: case.model)]))


def compare_results(names: list[str], before: Path, after: Path) -> dict[str, list[str]]:
    """Look closer at the cases whose bytes differ. Prints why each counts as the same, or returns why not."""
    pairs = [(str(before / name), str(after / name)) for name in names]
    command = [sys.executable, "-P", str(Path(__file__).with_name("results.py"))]
    environment = environment_for(ROOT, after)
    done = subprocess.run(
        command, input=json.dumps(pairs), stdout=subprocess.PIPE, text=True, env=environment, check=True
    )
    differing = {}
    for name, finding in zip(names, json.loads(done.stdout), strict=True):
        if finding["differences"]:
            differing[name] = finding["differences"]
        else:
            print(f"{name}: {finding['evidence'] or 'only new keys in the manifest'}")
    return differing


def main() -> None:
    arguments = parse_arguments()
    folder, shared = arguments.folder.resolve(), arguments.shared.resolve()
    if not (shared / "corpus").is_dir():
        sys.exit(
            f"{shared} has no corpus/. Name the folder of recordings and published models with --shared."
        )
    if not (folder / "inputs").exists():
        prepare_inputs(folder / "inputs", shared)
    cases = [case for case in all_cases(folder / "inputs", shared) if re.search(arguments.only, case.name)]
    if not cases:
        sys.exit(f"No case matches {arguments.only!r}.")

    # Both sides lie equally deep, as a manifest holds the relative path of its model.
    commit = checkout.full_hash(arguments.commit)
    before, after = folder / commit[:12], folder / arguments.label
    missing = [case for case in cases if not (before / case.name / "outcome.txt").exists()]
    if missing:
        build_cases(missing, checkout.extract(commit, before / ".source"), before, arguments.jobs)
    build_cases(cases, ROOT, after, arguments.jobs)

    differing = {}
    for case in cases:
        if lines := differences.in_bytes(before / case.name, after / case.name):
            differing[case.name] = lines
    if arguments.results:
        differing = compare_results(list(differing), before, after)
    for name, lines in differing.items():
        print(f"{name}: {'; '.join(lines)}")
    refused = sum(not (after / case.name / "bundle").exists() for case in cases)
    summary = f"{len(differing)} of {len(cases)} builds differ from {commit[:7]}."
    print(f"{summary} {refused} of all end in a refusal.")
    sys.exit(1 if differing else 0)


if __name__ == "__main__":
    main()
