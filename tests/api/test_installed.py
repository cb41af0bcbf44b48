"""The base install, from a wheel and from a git URL, away from the checkout."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from onbeat.examples import DEMO
from tests.docs.test_docs import ROOT
from tests.support import RECIPES, run, tool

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


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_demo_and_check_work_once_installed(repository, tmp_path, way):
    package = f"onbeat @ git+{repository.as_uri()}"
    if way == "wheel":
        run(UV, "build", "--wheel", "--out-dir", tmp_path, repository, env=ALONE)
        (package,) = tmp_path.glob("*.whl")
    run(UV, "venv", "--python", sys.executable, environment := tmp_path / "venv", env=ALONE)
    run(UV, "pip", "install", "--python", environment, package, env=ALONE, cwd=tmp_path)
    onbeat, (examples,) = environment / "bin/onbeat", environment.glob("lib/*/site-packages/onbeat/examples")
    assert {path.stem for path in examples.glob("*/*.toml")} == RECIPES.keys()
    # Exit 1 is a missed deadline, which a busy machine may cause.
    shown = run("sh", "-c", '"$0" demo --ticks 5 || [ $? = 1 ]', onbeat, env=ALONE, cwd=tmp_path).stdout
    assert all(name in shown for name in DEMO) and "Keras" in shown and "synthetic" in shown
    recipe = examples / "muscle_signals/ankle_ffnn.toml"
    targets, reports = (
        "host" if way == "git" else "teensy-4.1,jetson-orin-nano",
        ["--json=r.json", "--html=r.html"],
    )
    run(onbeat, "check", recipe, "--target", targets, "--ticks", 5, *reports, env=ALONE, cwd=tmp_path)
    assert len(json.loads((tmp_path / "r.json").read_text())["results"]) == 1 + (way == "wheel")
