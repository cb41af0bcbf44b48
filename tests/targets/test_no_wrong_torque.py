"""The rule that a step without a flag can be trusted, over seeded recipes, precisions and faulty inputs."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

from onbeat import HELD
from tests.support import slow
from tests.support.random_recipes import RandomRecipe
from tests.support.signals import table, wandering

ROWS = 9000
FAULTY_ROWS = 300
SETTLED = 100  # rows after which a filter's start no longer widens the range


def with_faults(x, seed, wildest):
    """Puts spikes, bursts and gaps into the first rows, and a wild value into the very first."""
    random = np.random.default_rng(seed)
    x = x.copy()
    sizes = [30, -1e3, 2.0**31, wildest]
    if seed % 2:
        x[0, random.integers(2)] = random.choice(sizes)
    for row in random.integers(1, FAULTY_ROWS, 3):
        x[row : row + random.integers(1, 4), random.integers(2)] = random.choice(sizes)
    for row in random.integers(1, FAULTY_ROWS, 3):
        x[row : row + random.integers(1, 30), random.integers(2)] = random.choice([np.nan, np.inf])
    return x


def trusted_rows(flags):
    is_trusted = flags & ~HELD == 0
    assert is_trusted[-200:].all(), "a flag outlasts its fault for good"
    return is_trusted


@pytest.mark.parametrize(
    ("seed", "runtime"),
    [
        *((seed, "c") for seed in range(4)),
        (4, "onnx"),
        *(slow(seed, "c") for seed in range(5, 30)),
        *(slow(seed, "onnx") for seed in range(30, 36)),
    ],
)
def test_a_float_step_without_a_flag_is_within_its_bound(build, tmp_path, seed, runtime):
    chain = RandomRecipe.of(seed, may_spread=runtime == "c")
    clean = wandering(3000, 2, seed)
    runner = build(chain.write(tmp_path), runtime=runtime, data=table(tmp_path, clean[:200], "ab")).load()
    bound = 1e-4 * np.ptp(chain.expected(clean[:600])[SETTLED:])
    for fault_seed in range(2):
        x = with_faults(clean, 2 * seed + fault_seed, wildest=1e30)
        runner.reset()
        y, flags = runner.steps(x)
        expected = chain.expected(x)
        # While a wild sample is passing through, the bound is that share of the size which it gives.
        rounding = 1e-4 * maximum_filter1d(np.nan_to_num(np.abs(expected)), 25)
        is_right = np.abs(y[:, 0] - expected) <= bound + rounding
        assert is_right[trusted_rows(flags)].all()


@pytest.mark.parametrize(
    ("seed", "precision", "runtime"),
    [
        *((seed, "int16", "c") for seed in (40, 41, 42)),
        (43, "int8", "c"),
        *(slow(seed, precision, "c") for seed in range(44, 56) for precision in ("int16", "int8")),
        *(slow(seed, "int8x8", "onnx") for seed in range(56, 60)),
    ],
)
def test_a_quantised_step_without_a_flag_is_no_worse_for_an_earlier_fault(
    build, tmp_path, seed, precision, runtime
):
    chain = RandomRecipe.of(seed, may_spread=runtime == "c")
    clean = wandering(ROWS, 2, seed)
    data = table(tmp_path, clean[:1000], "ab")
    bundle = build(chain.write(tmp_path), runtime=runtime, precision=precision, max_error="20%", data=data)
    runner = bundle.load()
    y, flags = runner.steps(clean)
    usual_error = np.abs(y[:, 0] - chain.expected(clean))[flags & ~HELD == 0].max()
    for fault_seed in range(2):
        x = with_faults(clean, 2 * seed + fault_seed, wildest=1e30)
        runner.reset()
        y, flags = runner.steps(x)
        # A gap makes other windows than the clean rows do, and they round in their own way.
        assert np.abs(y[:, 0] - chain.expected(x))[trusted_rows(flags)].max() <= 2 * usual_error
