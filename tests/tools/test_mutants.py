"""The tool behind `make mutants`, and a share of its faults."""

import ast
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from tools.mutants.catalogue import RECIPES, ROOT, Fault, StaleFaultError, listed_faults
from tools.mutants.changes import Played, Tolerance, first_change, without_added
from tools.mutants.trials import Checked, Outcome, judged

QUICK_RECIPES = "^(dense|filters|gait|hop|tcn)$"  # none of them waits for TensorFlow
PYTHON = "def first(x):\n    return x + 1\n\n\nclass Step:\n    def second(x):\n        return x + 1\n"
C = "OB_KERNEL int ob_first() { return x + 1; }\nOB_KERNEL int ob_second()\n{\n    return x +\n1;\n}\n"


def sign_fault(place):
    return Fault("wrong-sign", "area", "recipe", place, old="x + 1", new="x - 1")


def run_mutants(folder, *arguments):
    command = [sys.executable, "-m", "tools.mutants", "--jobs", "1", "--folder", folder, *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_each_fault_still_applies():
    stale = []
    for fault in listed_faults():
        try:
            sound = fault.read()
            faulty = fault.put_into(sound)
        except StaleFaultError as error:
            stale.append(str(error))
            continue
        assert faulty != sound, fault.name
        assert (RECIPES / f"{fault.recipe}.toml").is_file(), fault.name
        if fault.file.endswith(".py"):
            ast.parse(faulty, fault.name)
    assert not stale, "\n".join(stale)


def test_no_two_faults_share_a_name():
    names = [fault.name for fault in listed_faults()]
    assert len(set(names)) == len(names)


def test_a_fault_changes_only_the_function_that_it_names():
    assert sign_fault("a.py::first").put_into(PYTHON) == PYTHON.replace("+", "-", 1)
    assert sign_fault("a.py::Step.second").put_into(PYTHON) == PYTHON.removesuffix("+ 1\n") + "- 1\n"
    assert sign_fault("a.h::ob_second").put_into(C) == C.replace("x +\n1", "x - 1")


@pytest.mark.parametrize(("place", "cause"), [("a.py", "stands 2 times"), ("a.py::third", "does not define")])
def test_a_fault_without_one_place_says_how_to_mend_it(place, cause):
    with pytest.raises(StaleFaultError, match=f"{cause}.*--only wrong-sign"):
        sign_fault(place).put_into(PYTHON)


def test_a_change_is_another_flag_or_an_output_beyond_the_bound():
    sound = Played("walk", np.array([0.0, 5, 10]).reshape(3, 1, 1), np.zeros(3, int))

    def change(**fields):
        return first_change([sound], [replace(sound, **fields)], Tolerance(share=0.01, unless_flags=0))

    assert change(outputs=sound.outputs + 0.09) is None
    assert "3 rows are off" in change(outputs=sound.outputs + 0.11)
    assert "3 rows are off" in change(outputs=sound.outputs * np.nan)
    assert "row 1 gives 4 for 0" in change(flags=np.array([0, 4, 0]))


@pytest.mark.parametrize(
    ("change", "failed_on_results", "objections", "outcome"),
    [
        ("a row is off", [], [], Outcome.SURVIVED),
        ("a row is off", ["parity"], ["parity: it is off"], Outcome.CAUGHT),
        ("a row is off", [], ["parity: it is not judged"], Outcome.STOPPED),
        (None, ["parity"], ["parity: it is off"], Outcome.HARMLESS),
    ],
)
def test_only_a_verdict_on_changed_results_catches_a_fault(change, failed_on_results, objections, outcome):
    checked = Checked(ROOT, failed_on_results, objections)
    assert judged(sign_fault("a.py"), checked, change).outcome is outcome


def test_an_allowed_flag_may_be_added_but_not_lost():
    sound = Played("walk", np.zeros((3, 1, 1)), np.array([16, 16, 0]))
    (rest,) = without_added(16, [sound], [replace(sound, flags=np.array([0, 16, 16 + 4]))])
    assert rest.flags.tolist() == [0, 16, 4]


def test_check_catches_a_share_of_the_faults(tmp_path):
    done = run_mutants(tmp_path, "--only", QUICK_RECIPES, "--share", "0")
    assert done.returncode == 0, done.stdout + done.stderr
    assert sum(line.startswith("caught") for line in done.stdout.splitlines()) >= 8, done.stdout
