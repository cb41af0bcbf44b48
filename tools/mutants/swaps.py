"""Machine-made faults: one operator swapped, on a line that a recipe's build runs."""

import random
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from types import FrameType
from typing import Any

from .catalogue import Fault, StaleFaultError
from .forks import in_fork

AREA_OF_SWAPS = "machine-made swaps"
_FOLDERS = ("compiler/", "targets/c/")
_SWAPS = {
    " + ": " - ",
    " - ": " + ",
    " * ": " / ",
    " / ": " * ",
    " < ": " <= ",
    " <= ": " < ",
    " > ": " >= ",
    " >= ": " > ",
    "min(": "max(",
    "max(": "min(",
    "t.add(": "t.subtract(",
    "t.subtract(": "t.add(",
    "t.multiply(": "t.add(",
    '"less"': '"less_equal"',
    '"less_equal"': '"less"',
    '"minimum"': '"maximum"',
    '"maximum"': '"minimum"',
}
_OPERATOR = re.compile("|".join(map(re.escape, _SWAPS)))


@dataclass(frozen=True)
class Swaps:
    """A seeded choice of machine-made faults."""

    count: int  # for each recipe
    seed: str

    def on(self, recipe: Path, package: Path) -> list[Fault]:
        candidates = []
        for file, numbers in sorted(in_fork(_lines_run, recipe, package).items()):
            lines = (package / file).read_text().splitlines()
            for number in sorted(numbers):
                candidates += _swaps_on(lines[number - 1], file, number, recipe.stem)
        random.Random(f"{self.seed} {recipe.stem}").shuffle(candidates)

        chosen: list[Fault] = []
        while candidates and len(chosen) < self.count:
            fault = candidates.pop()
            try:
                fault.put_into(fault.read(package))
            except StaleFaultError:
                continue  # its file has another line like it
            chosen.append(fault)
        return chosen


def _swaps_on(line: str, file: str, number: int, recipe: str) -> Iterator[Fault]:
    code = line.partition("  # ")[0].strip()
    for found in _OPERATOR.finditer(code):
        swapped = _SWAPS[found[0]]
        name = f"{file}:{number}, `{swapped.strip()}` for `{found[0].strip()}`"
        yield Fault(
            name, AREA_OF_SWAPS, recipe, file, code, code[: found.start()] + swapped + code[found.end() :]
        )


def _lines_run(recipe: Path, package: Path) -> dict[str, set[int]]:
    """For each file of the compiler, the numbers of the lines that the recipe's build runs."""
    import onbeat

    lines: dict[str, set[int]] = {}

    def trace(frame: FrameType, event: str, argument: object) -> Any:
        file = frame.f_code.co_filename.removeprefix(f"{package}/")
        if not file.startswith(_FOLDERS):
            return None
        if event == "line":
            lines.setdefault(file, set()).add(frame.f_lineno)
        return trace

    with TemporaryDirectory() as folder:
        sys.settrace(trace)
        onbeat.build(recipe, out=Path(folder, "bundle"), allow_pickle=True)
    return lines
