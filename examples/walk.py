"""A synthetic walk: bell-shaped bumps over the stride, drawn to look like gait. No person was measured."""

import numpy as np

from onbeat.examples.training import Array

RATE_HZ = 100
SAMPLES = 1200

# A resting value, then (height, place in the stride, width) of each bump.
_SHAPES: dict[str, tuple[float, list[tuple[float, float, float]]]] = {
    "ankle_angle": (2, [(-6, 0.07, 0.04), (10, 0.42, 0.13), (-19, 0.65, 0.05)]),
    "knee_angle": (-3, [(-14, 0.15, 0.07), (-64, 0.74, 0.11)]),
    "emg_tib_ant": (0.03, [(0.3, 0.02, 0.05), (0.15, 0.72, 0.08)]),
    "emg_med_gas": (0.02, [(0.5, 0.38, 0.1)]),
    "emg_lat_gas": (0.01, [(0.18, 0.42, 0.08)]),
    "emg_semimem": (0.01, [(0.28, 0.93, 0.08)]),
    "emg_bifemlh": (0.005, [(0.17, 0.94, 0.07)]),
    "emg_vas_lat": (0.003, [(0.05, 0.06, 0.07)]),
    "emg_rect_fem": (0.004, [(0.06, 0.08, 0.06), (0.02, 0.62, 0.05)]),
    "emg_vas_med": (0.005, [(0.13, 0.06, 0.07)]),
}
_WEARER = {"leg_length": 0.86, "height": 1.70, "mass": 68.0, "age": 35, "sex": "F"}


def _bump(strides: Array, height: float, place: float, width: float) -> Array:
    distance = (strides - place + 0.5) % 1 - 0.5  # to the nearest stride's peak
    return height * np.exp(-(distance**2) / (2 * width**2))


def synthetic_walk() -> dict[str, Array]:
    """Twelve seconds that speed up from 0.9 to 1.5 m/s, by column name."""
    random = np.random.default_rng(0)
    speed = np.linspace(0.9, 1.5, SAMPLES)
    strides = np.cumsum(0.55 + 0.3 * speed) / RATE_HZ
    walk = {name: np.full(SAMPLES, value) for name, value in _WEARER.items()}
    walk |= {"speed": speed, "gait_cycle": strides % 1 * 100}
    for name, (rest, bumps) in _SHAPES.items():
        effort = np.interp(strides, np.arange(20), random.normal(1, 0.15 if "emg" in name else 0.03, 20))
        walk[name] = rest + effort * sum(_bump(strides, *bump) for bump in bumps)
    for joint in ("ankle", "knee"):
        walk[f"{joint}_velocity"] = np.gradient(walk[f"{joint}_angle"]) * RATE_HZ
    return walk
