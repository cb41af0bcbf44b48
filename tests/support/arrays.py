"""Seeded inputs, and the comparison of outputs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def flat(arrays):
    """One row for each case, with all inputs or outputs side by side as a step has them."""
    return np.concatenate([np.reshape(array, (len(array), -1)) for array in arrays], axis=1)


def windows(recording, length):
    return np.ascontiguousarray(sliding_window_view(recording, length, axis=0).swapaxes(1, 2))


def assert_close(actual, expected, share=1e-4):
    """Within a share of the expected range, or float32 rounding."""
    expected = np.asarray(expected, np.float64)
    assert np.isfinite(expected).all()
    assert np.size(actual) == expected.size
    bound = max(share * np.ptp(expected), 2e-6 * np.abs(expected).max())
    np.testing.assert_allclose(np.reshape(actual, expected.shape), expected, rtol=0, atol=bound)
