"""A made-up walk, as the recipes' data, and the same walk with the faults of sensors."""

from pathlib import Path

import numpy as np

RATE_HZ = 200
ROWS = 800
WALK = "walk.npz"
ROUGH_WALK = "rough_walk.npz"
MOTION = ("acc_x", "acc_y", "acc_z", "gyro_x", "gyro_y", "gyro_z", "angle")
_HEEL_STRIKES = (20, 80, 143, 200, 266, 325, 520, 581, 640, 704, 765)  # the wearer stops once
_STEPS_IN_UNIT = 64


def walk() -> dict[str, np.ndarray]:
    """Values come in steps, as from a converter, so that some lie exactly on a threshold."""
    random = np.random.default_rng(0)
    rows = np.arange(ROWS)
    columns = {}
    for number, name in enumerate(MOTION):
        swing = np.sin(2 * np.pi * rows / 61 + number) + 0.5 * np.sin(2 * np.pi * rows / (17 + 9 * number))
        columns[name] = swing + 0.2 * random.normal(size=ROWS) + 0.1 * number
    columns["force"] = _insole_force(random)
    columns["percent"] = rows * 3.0 % 100
    counts = {name: np.rint(values * _STEPS_IN_UNIT).astype(int) for name, values in columns.items()}
    return {name: values / _STEPS_IN_UNIT for name, values in counts.items()}


def rough_walk() -> dict[str, np.ndarray]:
    """These faults are not those of `check --stress`, so they also show what that leaves out."""
    columns = walk()
    for number, values in enumerate(columns.values()):
        values[: 1 + number % 3] = np.nan  # a sensor starts late
        values[[100 + 7 * number, 430 + 7 * number]] = np.nan
        values[170 + 5 * number] = np.inf
        spike = np.nanstd(values[:100]) * (-1) ** number
        values[240 + 9 * number] += 12 * spike
        values[700 + 11 * number] += 5 * spike
        values[350 + 40 * number : 375 + 40 * number] = np.nan  # for longer than any recipe's hold limit
    return columns


def write_recordings(folder: Path) -> None:
    np.savez(folder / WALK, **walk())
    np.savez(folder / ROUGH_WALK, **rough_walk())


def _insole_force(random: np.random.Generator) -> np.ndarray:
    force = 0.02 * random.normal(size=ROWS)
    for number, strike in enumerate(_HEEL_STRIKES):
        stance = 30 + number % 4
        force[strike : strike + stance] += np.minimum(1, np.linspace(4, 0.1, stance))
        force[strike + 2 + number % 5] = 0  # the heel bounces
    return force
