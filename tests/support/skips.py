"""A pytest plugin for what a run leaves out.

Some tests read recordings and published models from the folder `shared` beside the repository, which a
contributor may not have. Those are then left out and counted. In CI, each other skip is a failure.
"""

import os
from collections import Counter

import pytest

_SHARED = "../shared"
_NEEDS_SHARED = "needs_shared"


def _shared_folder(config):
    return (config.rootpath / _SHARED).resolve()


@pytest.fixture(scope="session")
def shared(pytestconfig):
    """The folder with `data/` and `corpus/`. Name it as an argument, so that it is known before the run."""
    return _shared_folder(pytestconfig)


def pytest_configure(config):
    config.addinivalue_line("markers", f"{_NEEDS_SHARED}: set on the tests that lack {_SHARED}")


def pytest_collection_modifyitems(config, items):
    if _shared_folder(config).exists():
        return
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(_NEEDS_SHARED)
            item.add_marker(pytest.mark.skip(f"needs the recordings and published models in {_SHARED}"))


def _fail_a_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        reason = report.longrepr[-1] if isinstance(report.longrepr, tuple) else report.longrepr
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure. {reason}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if not item.get_closest_marker(_NEEDS_SHARED):
        _fail_a_skip_in_ci(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    _fail_a_skip_in_ci(report)
    return report


def pytest_terminal_summary(terminalreporter):
    left_out = Counter()
    for report in terminalreporter.getreports("skipped"):
        if _NEEDS_SHARED in report.keywords:
            left_out[report.nodeid.partition("[")[0]] += 1
    if left_out:
        terminalreporter.section(f"left out, as {_SHARED} is absent: {left_out.total()} cases")
        for name, cases in sorted(left_out.items()):
            terminalreporter.line(f"{cases:3} of {name}")
