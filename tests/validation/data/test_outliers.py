"""Which samples are wild, and which rare ones are real."""

import numpy as np
import pytest

from onbeat.validation.data.dataset import Data
from onbeat.validation.data.outliers import Fences, wild_outputs
from tests.support import noise


def wild_rows(column, **options):
    data = Data("walk.csv", [np.float32(column)[:, None]])
    return np.flatnonzero(Fences.of(data, **options).wild_rows(data)).tolist()


def with_values(column, rows, values):
    column = np.array(column, np.float64)
    column[rows] = values
    return column


WILD = {
    "two codes": (noise(1000), [100, 900], -9999),
    "codes in a few dozen rows": (noise(30), [0, 7, 29], -9999),
    "a code beside a wide range": (noise(1000) * 300, [5], -9999),
    "a code in a third of the rows": (noise(300), list(range(100, 200)), -999),
    "a code in a constant channel": (np.zeros(100), [3], 9999),
    "the largest float": (noise(100), [3], 3.4e38),
    "one glitch": (noise(1000), [17], 150),
    "glitches to both sides": (noise(40), [3, 30], [-700, 5000]),
    "glitches of many sizes": (noise(1000), [3, 90, 97, 400, 420, 800], [2e3, -7e3, 1e5, 3e4, -1e6, 1e9]),
    "glitches that lead up to each other": (noise(1000), [10, 200, 700], [50, 400, 3000]),
    "a garbled packet": (noise(1000), [100, 101, 102, 103], [900, -400, 1500, 700]),
    "a stuck converter": (noise(1000), list(range(400, 450)), 32767),
    "a dropout under an offset": (noise(1000) + 1000, [8], 0),
    "a glitch beside bad inputs": (with_values(noise(100), [1, 2], [np.nan, np.inf]), [50], 5000),
}
REAL = {
    "a burst of raw EMG": with_values(noise(2000) / 1000, range(700, 730), noise(30, seed=1)),
    "a burst of an envelope": with_values(noise(2000) / 1000, range(700, 730), 1 + noise(30, seed=1) / 20),
    "heel strikes": with_values(noise(1000) / 100, range(50, 1000, 100), 10 + noise(10, seed=1)),
    "one heel strike of three samples": with_values(noise(300) / 20, [70, 71, 72], [6, 9, 7]),
    "a one-hot input": with_values(np.zeros(1000), [3, 500], 1),
    "a cell that is seldom pressed": with_values(np.zeros(200), [3, 4, 90], [0.01, 0.02, 40]),
    "a switch": with_values(np.abs(noise(1000)), range(300, 700), 1023),
    "a counter that passes a code": np.arange(9000, 11000),
    "a heavy tail": np.exp(noise(1000) * 1.5),
}


@pytest.mark.parametrize("name", WILD)
def test_a_wild_sample_is_found(name):
    column, rows, values = WILD[name]
    assert wild_rows(with_values(column, rows, values)) == rows


@pytest.mark.parametrize("name", REAL)
def test_a_rare_but_real_peak_is_not_wild(name):
    assert wild_rows(REAL[name]) == []


def test_a_value_that_the_build_saw_or_that_masks_a_step_is_not_wild():
    column = with_values(noise(100), [5], -999)
    assert wild_rows(column, known=[(-1000, 3)]) == []
    assert wild_rows(column, mask_value=-999) == []


def test_a_garbled_row_widens_no_channel():
    x = noise(200, 12)
    garbled = x.copy()
    garbled[50] = np.geomspace(20, 20_000, 12)
    data = Data("walk.csv", [garbled])
    ordinary = np.delete(x, 50, axis=0)
    assert np.array_equal(Fences.of(data).tamed(data).inputs[0].max(axis=0), ordinary.max(axis=0))


def test_a_wild_sample_takes_the_last_ordinary_value_or_else_the_first():
    column = np.float32(noise(40))
    data = Data("walk.csv", [np.float32(with_values(column, [0, 9, 10], -9999))[:, None]])
    expected = with_values(column, [0, 9, 10], column[[1, 8, 8]])
    assert np.array_equal(Fences.of(data).tamed(data).inputs[0][:, 0], expected)


def test_an_output_that_explodes_is_wild_but_one_that_rests_at_zero_is_not():
    exploding = with_values(noise(200), [20], 1e7)
    resting = with_values(np.exp(noise(200)) * 1e-6, [20], 30)
    assert np.flatnonzero(wild_outputs(exploding[:, None, None])).tolist() == [20]
    assert not wild_outputs(resting[:, None, None]).any()
