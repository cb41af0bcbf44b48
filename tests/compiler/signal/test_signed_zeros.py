"""A formula takes -0 as NumPy does."""

from itertools import product

import numpy as np
import pytest

from tests.support import assert_close
from tests.support.signals import recipe, step


@pytest.mark.parametrize(("target", "runtime"), [("host", "c"), ("x86-64", "c"), ("host", "onnx")])
def test_atan2_gives_numpys_angle_on_each_axis(build, tmp_path, target, runtime):
    formula = step("formula", name="angle", expression="atan2(a, b)")
    source = recipe(tmp_path, formula, step("select", channels=["angle"]), inputs=["a", "b"])
    rows = np.float32(list(product([-2.0, -0.0, 0.0, 3.0], repeat=2)))
    angles, flags = build(source, target, runtime=runtime).load().steps(rows)
    assert_close(angles[:, 0], np.arctan2(rows[:, 0], rows[:, 1]))
    assert not flags.any()
