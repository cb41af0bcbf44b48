"""The ensemble of Gaussian processes and its LASSO baseline, on an insole's signals in stance."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.linear_model import Lasso

from onbeat.examples.training import Array, read_table, through_chain

TABLE = "insole_imu_moments_walk.csv"
CHAIN = Path(__file__).with_name("insole_chain.toml")
MEMBERS = 10
POINTS = 2000
TUNING_POINTS = 400
SHORTEST_STANCE = 30


def stances(path: Path) -> list[Array]:
    """For each clean stance: what the device's chain gives, with the phase last, and the ankle moment."""
    table = read_table(path)
    features, rows = through_chain(CHAIN, table)
    values = np.column_stack([features, table["ankle_moment"][rows]])
    phases = features[:, -1]  # negative in swing
    breaks = np.diff(phases < 0) | (np.diff(rows) > 1)
    found = []
    for part in np.split(np.arange(len(rows)), np.flatnonzero(breaks) + 1):
        is_whole_stance = len(part) >= SHORTEST_STANCE and phases[part[0]] == 0
        if is_whole_stance and table["clean"][rows[part]].all():
            found.append(values[part])
    return found


def scaled_stances(data: Path) -> tuple[list[Array], Array]:
    """The training stances, and all test rows."""
    return stances(data / TABLE), np.concatenate(stances(data / "test" / TABLE))


def ensemble(training: list[Array]) -> list[Any]:
    """The members share one kernel, tuned on a sample. Each takes its points from its own strides."""
    random = np.random.default_rng(0)
    rows = np.concatenate(training)
    kernel = 1.0 * Matern(np.ones(rows.shape[1] - 1), (0.1, 100), nu=1.5) + WhiteKernel(0.01)
    sample = rows[random.choice(len(rows), TUNING_POINTS, replace=False)]
    tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(sample[:, :-1], sample[:, -1]).kernel_
    members = []
    for _ in range(MEMBERS):
        points = np.concatenate([training[i] for i in random.permutation(len(training))])[:POINTS]
        member = GaussianProcessRegressor(tuned, optimizer=None, normalize_y=True)
        members.append(member.fit(points[:, :-1], points[:, -1]))
    return members


def lasso_bank(training: list[Array]) -> list[Any]:
    """One model for each percent of stance, on every stance resampled there."""
    grid = np.linspace(0, 1, 101)
    resampled = np.array(
        [[np.interp(grid, stance[:, -2], column) for column in stance.T] for stance in training]
    )
    return [Lasso(0.03).fit(resampled[:, :-2, i], resampled[:, -1, i]) for i in range(len(grid))]
