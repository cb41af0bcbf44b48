"""Runs the commands of the manual, in the folder that its first page sets up."""

import shlex
import shutil
import tomllib
from pathlib import Path

import msgspec
import pytest
from click.testing import CliRunner

from onbeat.cli import cli
from onbeat.compiler.recipe import Recipe
from tests.docs.test_docs import PAGES, ROOT, blocks
from tests.support import run, tool

NEED_A_BOARD = ("serial:", "ssh:")


def commands(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]


def execute(words, *more):
    """A busy machine may miss a deadline, so a verdict on the host's time is left open."""
    result = CliRunner().invoke(cli, [*words[1:], *more], catch_exceptions=False)
    assert result.exit_code == 0 or (words[1] == "profile" and "deadlines missed" in result.output), (
        result.output
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory, shared):
    (folder := tmp_path_factory.mktemp("manual")).joinpath("examples").symlink_to(ROOT / "examples")
    shutil.copy(ROOT / "examples/muscle_signals/knee_tcn.keras", folder / "tcn.keras")
    (folder / "knee.toml").write_text(
        blocks("docs/first-model.md", "toml")[0].replace("ticks = 200", "ticks = 9")
    )
    lines = (shared / "data/emg_angles_moments.csv").read_text().splitlines()
    (folder / "walk.csv").write_text("\n".join(lines[:700]))
    (folder / "another_walk.csv").write_text("\n".join([lines[0], *lines[700:1100]]))
    return folder


@pytest.mark.parametrize("page", [f"docs/{page.name}" for page in PAGES if page.parent.name == "docs"])
def test_the_commands_of_each_page_run(folder, monkeypatch, page):
    monkeypatch.chdir(folder)
    for words in commands(page):
        if words[0] == "cp":
            run(*words)
        elif words[0] == "onbeat" and any(mark in word for word in words for mark in NEED_A_BOARD):
            cli.commands[words[1]].make_context(words[1], words[2:])
        elif words[0] == "onbeat":
            quicker = {"profile": ["--ticks", "9"], "inspect": ["--no-boards"]}
            execute(words, *quicker.get(words[1], ()))


def test_the_firmware_the_limits_and_the_fixture_of_the_manual_work(folder, monkeypatch, onbeat_check):
    monkeypatch.chdir(folder)
    exec(blocks("docs/checks.md", "python")[0], names := {})
    names["test_the_knee_can_ship"](
        lambda *given, **options: onbeat_check(*given, **options, out="build/check")
    )
    Path("firmware.c").write_text(blocks("docs/first-model.md", "c")[0])
    run(tool("gcc"), "-Wall", "-Werror", "-fsyntax-only", "-Ibuild/check/knee/stm32f407", "firmware.c")
    limits = msgspec.convert(tomllib.loads(blocks("docs/checks.md", "toml")[0]), Recipe).check.on("stm32f407")
    assert limits.measured and limits.budget == "5ms"
