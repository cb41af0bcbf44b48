"""Runs under the onbeat of one commit, so it uses only public functions. Its input is a list of jobs."""

import json
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import onbeat


def build(source: str, target: str, options: dict[str, Any], folder: Path) -> None:
    """Leaves `bundle/` in the folder, and in `outcome.txt` the build's notes or its refusal."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    try:
        outcome = "\n".join(onbeat.build(source, target, folder / "bundle", **options).notes)
    except onbeat.OnbeatError as error:
        outcome = f"{type(error).__name__}: {error}"
    (folder / "outcome.txt").write_text(outcome)


if __name__ == "__main__":
    for job in json.load(sys.stdin):
        start, folder = time.monotonic(), Path(job["folder"])
        build(job["source"], job["target"], job["options"], folder)
        print(
            f"built {folder.parent.name}/{folder.name} in {time.monotonic() - start:.1f} s", file=sys.stderr
        )
