import os
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import onbeat
from tests.support.servers import sshd

os.environ.update(TF_CPP_MIN_LOG_LEVEL="3", CUDA_VISIBLE_DEVICES="", TF_ENABLE_ONEDNN_OPTS="0")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"In CI a skip is a failure. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the recordings and published models in ../shared")
    return folder


@pytest.fixture
def build(tmp_path):
    """`onbeat.build` into a new folder."""
    numbers = count()
    return lambda source, target="host", **options: onbeat.build(
        source, target, tmp_path / f"bundle{next(numbers)}", **options
    )


@pytest.fixture
def board(tmp_path_factory, monkeypatch):
    """This machine as a Linux board. `login` takes a script that stands for the board's shell."""
    with sshd(folder := tmp_path_factory.mktemp("sshd")) as (port, ssh):
        monkeypatch.setenv("ONBEAT_SSH", ssh)
        yield SimpleNamespace(
            place=f"ssh:127.0.0.1:{port}", home=folder / "home", login=(folder / "login").write_text
        )
