"""Each test of this folder runs once for each release that is stored here."""

import shutil
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name)
def release(request):
    """A release's folder, for reading only."""
    return request.param


@pytest.fixture
def in_a_copy(release, tmp_path, monkeypatch):
    """Makes a copy of the release's folder the working folder."""
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
