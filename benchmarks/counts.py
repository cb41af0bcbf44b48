"""Writes the examples' instruction counts, which the tests hold each change to."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import onbeat
from onbeat.driver.check.report import CheckReport
from onbeat.examples import packaged_recipes


def counts_of(report: CheckReport) -> dict[str, int]:
    """Of the worst tick."""
    return {
        r.title: r.latency.instructions.worst for r in report.results if r.latency and r.latency.instructions
    }


def main(path: Path) -> None:
    with TemporaryDirectory(prefix="onbeat-") as folder:
        report = onbeat.check(list(packaged_recipes().values()), out=folder, ticks=5)
    if not report.passed:
        raise SystemExit("\n".join(report.failures))
    path.write_text(json.dumps(counts_of(report), indent=2) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
