"""A pytest plugin that adds a share of the slow tests to a run.

The slow tests are dealt out in turn, like cards, so that the cases of one costly test land in different
shares. CI picks the share by the commit's hash, so a series of commits covers them all.
"""

from hashlib import sha256
from math import ceil

import pytest

# This bounds a share's time. More slow tests make more shares, not longer ones.
MOST_TESTS_IN_A_SHARE = 10


def slow(*values):
    """Marks one case of a parametrised test as slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def share_of(names, seed):
    """The names in the share that the seed picks."""
    shares = max(1, ceil(len(names) / MOST_TESTS_IN_A_SHARE))
    number = int.from_bytes(sha256(seed.encode()).digest()) % shares
    return sorted(names)[number::shares]


def pytest_addoption(parser):
    parser.addoption("--slow-share", metavar="SEED", help="Also run the slow tests that this text picks.")


def pytest_configure(config):
    if config.getoption("slow_share"):
        config.option.markexpr = ""  # in place of the usual "not slow"


def pytest_collection_modifyitems(config, items):
    seed = config.getoption("slow_share")
    if not seed:
        return
    slow_names = {item.nodeid for item in items if item.get_closest_marker("slow")}
    left_out = slow_names - set(share_of(slow_names, seed))
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid in left_out])
    items[:] = [item for item in items if item.nodeid not in left_out]


def pytest_terminal_summary(terminalreporter, config):
    seed = config.getoption("slow_share")
    if not seed:
        return
    terminalreporter.section(f"this run's slow tests; `make test SLOW_SHARE={seed}` repeats them")
    for outcome in ("passed", "failed", "error", "skipped"):
        for report in terminalreporter.getreports(outcome):
            if "slow" in report.keywords:
                terminalreporter.line(f"{outcome} in {report.duration:.0f} s: {report.nodeid}")
