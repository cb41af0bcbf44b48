"""Writes a 2000 Hz recording for the EMG chain: python raw_emg.py DATA_FOLDER OUT.csv"""

import sys
from pathlib import Path

import numpy as np
from scipy import interpolate, signal

from onbeat.examples.training import read_table

RATE_HZ = 2000
# The Trigno samples at 34,000 / 27 Hz.
UP = 27
DOWN = 17
HEADER_LINES = 18
EMG_COLUMNS = (1, 15)


def main(data: Path, out: Path) -> None:
    """The file has two sensors, so the third channel is the second in reverse.

    The angle is another person's.
    """
    raw = np.genfromtxt(
        data / "raw/delsys_trigno.csv", delimiter=",", skip_header=HEADER_LINES, usecols=EMG_COLUMNS
    )
    emg = signal.resample_poly(raw, UP, DOWN)
    walk = read_table(data / "test/emg_angles_moments.csv")[:300]
    times = np.arange(len(emg)) / RATE_HZ
    angle = interpolate.CubicSpline(walk["time"] - walk["time"][0], walk["ankle_angle"])(times)
    header = "time,ankle_angle,emg_tib_ant,emg_med_gas,emg_lat_gas"
    out.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(
        out, np.column_stack([times, angle, emg, emg[::-1, 1]]), "%.9g", ",", header=header, comments=""
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
