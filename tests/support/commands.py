"""Runs onbeat's command line, and other programs."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from onbeat.cli import cli

ONBEAT = str(Path(sys.executable).with_name("onbeat"))
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]


def command(*arguments, exits=0):
    """Run the command line in this process, and return what it printed."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == exits, result.output
    return result.output


def refusal(*arguments, exits=2):
    """The one message of a command that must fail, with a cause and a way out."""
    message = command(*arguments, exits=exits)
    assert message.startswith("error: ") and message.count("error: ") == 1, message
    assert "Traceback" not in message and len(message.splitlines()) >= 2, message
    return message


def tool(name, package=None):
    return shutil.which(name) or pytest.skip(f"needs {name}: apt install {package or name}")


def arm_gcc():
    return tool("arm-none-eabi-gcc", "gcc-arm-none-eabi libnewlib-arm-none-eabi")


def run(*arguments, text=True, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=text, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
