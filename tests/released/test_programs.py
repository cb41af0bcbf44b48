"""The first promise: a program that was written against a release keeps working."""

import json
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest

import onbeat
from tests.released import usage
from tests.released.json_keys import lost_keys
from tests.support import STRICT, arm_gcc, assert_close, run, tool


@pytest.fixture(scope="module")
def recorded(release):
    return json.loads((release / "interface.json").read_text())


def test_each_public_name_and_constant_is_kept(recorded):
    assert set(recorded["names"]) <= set(onbeat.__all__)
    assert recorded["constants"].items() <= usage.constants().items()
    assert onbeat.__version__


def test_each_exception_keeps_its_exit_code_and_its_base_classes(recorded):
    errors = usage.errors()
    for name, old in recorded["errors"].items():
        assert errors[name]["exit_code"] == old["exit_code"], name
        assert set(old["caught_by"]) <= set(errors[name]["caught_by"]), name


def test_each_function_takes_its_old_arguments_and_requires_no_new_one(recorded):
    functions = usage.functions()
    for name, old in recorded["functions"].items():
        new = functions[name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["keywords"]) <= set(new["keywords"]), name
        assert set(new["required"]) <= set(old["required"]), name


def test_each_result_keeps_its_attributes(recorded, in_a_copy):
    attributes = usage.attributes(usage.results())
    lost = []
    for path, names in recorded["attributes"].items():
        lost += [f"{path}.{name}" for name in names.split() if name not in attributes.get(path, ())]
    assert not lost, " ".join(lost)


def test_each_command_takes_its_old_flags_and_requires_no_new_one(recorded):
    commands = usage.commands()
    for name, old in recorded["commands"].items():
        new = commands[name]
        assert new["arguments"] == old["arguments"], name
        assert old["flags"].items() <= new["flags"].items(), name
        assert set(new["required"]) <= set(old["required"]), name


def test_the_command_and_the_pytest_fixture_are_installed():
    for group in ("console_scripts", "pytest11"):
        assert entry_points(group=group)["onbeat"].load()


def test_each_command_line_keeps_its_exit_code_and_each_report_its_keys(recorded, release, in_a_copy):
    for path in Path("reports").iterdir():
        path.unlink()
    assert recorded["exit_codes"].items() <= usage.exit_codes().items()
    for old in (release / "reports").iterdir():
        assert lost_keys(old, Path("reports", old.name)) == [], old.name


def printed_by_the_firmware(folder, *sources):
    """The flags and the torque of each step."""
    run(tool("gcc"), "-std=c99", *STRICT, f"-I{folder}", "firmware.c", *sources, "-o", "firmware")
    return np.loadtxt(run("./firmware").stdout.splitlines(), unpack=True)


@pytest.mark.parametrize("file", ["libknee.so", "knee.c"])
def test_a_c_program_gets_the_same_results_from_a_new_bundle(in_a_copy, file):
    old_folder = Path("bundles/float_x86").resolve()
    old_flags, old_torques = printed_by_the_firmware(old_folder, old_folder / "libknee.so")
    assert {0, onbeat.WARMING_UP, onbeat.BAD_INPUT, onbeat.BAD_INPUT | onbeat.STALE} <= set(old_flags)

    new_folder = onbeat.build("knee.toml", "x86-64", "new").path.resolve()
    flags, torques = printed_by_the_firmware(new_folder, new_folder / file)
    assert flags.tolist() == old_flags.tolist()
    assert_close(torques, old_torques)


def test_a_c_program_links_with_a_new_cortex_m_bundle(in_a_copy):
    bundle = onbeat.build("knee.toml", "board.toml", "new")
    flags = [*bundle.manifest.target.compiler_flags, *STRICT, "--specs=nosys.specs"]
    run(arm_gcc(), *flags, "-Inew", "firmware.c", "-Lnew", "-lknee", "-o", "firmware.elf")
    assert b"knee_step" in Path("firmware.elf").read_bytes()
