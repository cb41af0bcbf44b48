"""The generated C changes only on purpose."""

import pytest

from tests.targets.snapshots.models import FOLDER, SNAPSHOTS, generated


@pytest.mark.parametrize("file", SNAPSHOTS)
def test_the_generated_c_is_as_it_was_last_reviewed(file):
    stored = (FOLDER / file).read_text()
    assert generated(file).splitlines() == stored.splitlines(), "if this is meant, run `make snapshots`"
