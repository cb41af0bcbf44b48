"""The suite's own machinery: the share of slow tests, the rule on skips, and what the tests share."""

import os
import subprocess
import sys

import pytest

import onbeat
from tests.support import ROOT, dense_model, shared_libraries, write_recipe
from tests.support.slow_share import MOST_TESTS_IN_A_SHARE, share_of

SAMPLE_TESTS = """
import pytest

def test_plain(): pass
def test_with_recordings(shared): pass

@pytest.mark.slow
@pytest.mark.parametrize("number", range(30))
def test_slow(number): pass
"""


def run_pytest(folder, text, *options):
    """Runs these tests as CI would, in a project of their own inside the folder."""
    project = folder / "project"
    project.mkdir(exist_ok=True)
    (project / "pytest.ini").write_text("[pytest]\naddopts = -m 'not slow'\nmarkers = slow")
    (project / "test_sample.py").write_text(text)
    # They are loaded by their path, as the package around them takes seconds to import.
    environment = os.environ | {
        "CI": "true",
        "PYTHONPATH": str(ROOT / "tests/support"),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, "-m", "pytest", "-p", "skips", "-p", "slow_share", *options]
    return subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)


def test_the_shares_are_small_and_a_series_of_seeds_covers_each_slow_test():
    names = [f"test_{number}" for number in range(95)]
    shares = [share_of(names, f"commit {number}") for number in range(100)]
    assert max(map(len, shares)) <= MOST_TESTS_IN_A_SHARE
    assert set().union(*shares) == set(names)
    assert share_of(names[::-1], "commit 0") == shares[0]


def test_a_run_without_the_shared_folder_passes_and_names_what_it_ran_and_left_out(tmp_path):
    done = run_pytest(tmp_path, SAMPLE_TESTS, "--slow-share=abc")
    assert done.returncode == 0, done.stdout
    assert "11 passed, 1 skipped, 20 deselected" in done.stdout
    assert "SLOW_SHARE=abc" in done.stdout
    assert done.stdout.count("s: test_sample.py::test_slow[") == 10
    assert "../shared is absent" in done.stdout
    assert "1 of test_sample.py::test_with_recordings" in done.stdout

    (tmp_path / "shared").mkdir()
    assert "2 passed, 30 deselected" in run_pytest(tmp_path, SAMPLE_TESTS).stdout


@pytest.mark.parametrize("skip", ["def test_skips(): pytest.skip()", "pytest.importorskip('absent')"])
def test_any_other_skip_fails_in_ci(tmp_path, skip):
    done = run_pytest(tmp_path, SAMPLE_TESTS + skip)
    assert done.returncode != 0
    assert "In CI a skip is a failure" in done.stdout


def test_a_training_librarys_process_comes_from_its_server(build, tmp_path, monkeypatch):
    """If onbeat came to start it in another way, the suite would still pass, but take minutes longer."""
    matches = []
    modules_of = shared_libraries.modules_of

    def watch(command):
        matches.append(modules_of(command))
        return matches[-1]

    monkeypatch.setattr(shared_libraries, "modules_of", watch)
    bundle = build(write_recipe(tmp_path, dense_model(), ""))
    assert any(matches)
    assert onbeat.verify(bundle).reference.startswith("ONNX Runtime")
