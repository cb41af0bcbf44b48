"""The table of docs/mutants.md."""

from collections import Counter
from collections.abc import Sequence

from .trials import Outcome, Trial

_HEAD = """\
| area | faults | change a result | caught | survived | harmless | allowed | stopped |
|---|--:|--:|--:|--:|--:|--:|--:|"""


def table(trials: Sequence[Trial]) -> str:
    lines = [_HEAD]
    for area in dict.fromkeys(trial.fault.area for trial in trials):
        lines.append(_row(area, [trial for trial in trials if trial.fault.area == area]))
    lines.append(_row("**all**", trials))
    return "\n".join(lines)


def count_changing(trials: Sequence[Trial]) -> int:
    """The faults that gave a binary with another output or flag."""
    return sum(trial.outcome in (Outcome.CAUGHT, Outcome.SURVIVED) for trial in trials)


def _row(title: str, trials: Sequence[Trial]) -> str:
    counts = Counter(trial.outcome for trial in trials)
    shown = (Outcome.CAUGHT, Outcome.SURVIVED, Outcome.HARMLESS, Outcome.ALLOWED, Outcome.STOPPED)
    cells = [title, len(trials), count_changing(trials), *(counts[outcome] for outcome in shown)]
    return f"| {' | '.join(map(str, cells))} |"
