"""The base install, from a wheel and from a git URL, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from onbeat.examples import DEMO
from tests.support import RECIPES, ROOT, run, tool

UV = Path(sys.executable).with_name("uv")
ALONE = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files as they are now, committed."""
    folder = tmp_path_factory.mktemp("repository")
    made = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, folder, ignore=made, dirs_exist_ok=True)
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "All"],
    ):
        run(tool("git"), *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Both ways install into it, so that Python compiles the dependencies only once."""
    folder = tmp_path_factory.mktemp("environment")
    run(UV, "venv", "--python", sys.executable, folder, env=ALONE)
    return folder


@pytest.mark.parametrize(
    ("way", "targets"), [("wheel", ["teensy-4.1", "jetson-orin-nano"]), ("git", ["host"])]
)
def test_demo_and_check_work_once_installed(repository, environment, tmp_path, way, targets):
    if way == "wheel":
        run(UV, "build", "--wheel", "--out-dir", tmp_path, repository, env=ALONE)
        (package,) = tmp_path.glob("*.whl")
    else:
        package = f"onbeat @ git+{repository.as_uri()}"
    alone = {"env": ALONE, "cwd": tmp_path}
    run(UV, "pip", "install", "--python", environment, "--reinstall-package", "onbeat", package, **alone)
    onbeat = environment / "bin/onbeat"
    (examples,) = environment.glob("lib/*/site-packages/onbeat/examples")
    assert {path.stem for path in examples.glob("*/*.toml")} == RECIPES.keys()

    demo = subprocess.run(
        [onbeat, "demo", "--ticks=5", "--out=demo"], capture_output=True, text=True, **alone
    )
    for words in (*DEMO, "Keras", "synthetic"):
        assert words in demo.stdout, demo.stdout + demo.stderr
    # The demo exits 1 for a missed deadline, which a busy machine may cause, but also for a failed parity.
    # So its bundles must pass `verify` too, whose exit code tells only of parity.
    assert demo.returncode in (0, 1), demo.stderr
    if demo.returncode == 1:
        for name in DEMO:
            run(onbeat, "verify", f"demo/{name}", **alone)

    recipe = examples / "muscle_signals/ankle_ffnn.toml"
    reports = "--json=report.json", "--html=report.html"
    run(onbeat, "check", recipe, "--target", ",".join(targets), "--ticks", 5, *reports, **alone)
    results = json.loads((tmp_path / "report.json").read_text())["results"]
    assert [result["target"] for result in results] == targets
    assert all(result["parity"]["passed"] for result in results)
