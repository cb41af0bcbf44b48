"""The source model and the device build against the measured torque, with bootstrap intervals."""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array
from onbeat.targets.toolchain import host_helper
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.host import pointer

RESAMPLES, FEWEST_UNITS, MOST_BLOCKS = 1000, 5, 200
WARP, LONGEST_WARPED = 256, 2**15  # samples


class Estimate(Struct, frozen=True):
    """With its 95 % interval. None where it is undefined, as R² is for a constant truth."""

    value: float | None
    low: float | None
    high: float | None


class Scores(Struct, frozen=True):
    rmse: Estimate
    nrmse_percent: Estimate
    mae: Estimate
    r2: Estimate
    pearson_r: Estimate
    dtw: Estimate


class Accuracy(Struct, frozen=True):
    """Of one output on one group of rows.

    `resampled` is what the bootstrap draws: subjects, trials or blocks.
    """

    output: str
    unit: str
    by: str  # all, subject or trial
    group: str
    rows: int
    resampled: str
    source: Scores
    device: Scores


@dataclass(frozen=True)
class _Trial:
    """`sums` are [block, source or device, statistic], so that a resample only adds them up."""

    subject: str
    title: str
    sums: Array
    low: float
    high: float


def accuracy_of(data: Data, interface: Interface, actual: list[Array], rows: Array) -> list[Accuracy]:
    """`actual` is laid out as the expected outputs are, and `rows` picks from both."""
    return [
        score
        for port, device, source in zip(interface.outputs, actual, data.expected or (), strict=True)
        for i, channel in enumerate(port.all_channels if data.truth else ())
        if channel.name in data.truth
        for score in _by_group(
            channel.name,
            channel.unit,
            list(_trials(data, channel.name, np.stack([source[rows, -1, i], device[rows, -1, i]]), rows)),
        )
    ]


def _trials(data: Data, output: str, predicted: Array, rows: Array) -> Iterator[_Trial]:
    rows = data.expected_rows[rows]
    truth = data.truth[output][rows].astype(np.float64)
    rows, predicted, truth = (x[..., np.isfinite(truth)] for x in (rows, predicted.astype(np.float64), truth))
    centre = truth.mean() if len(truth) else 0  # keeps the sums of squares from cancelling
    starts = np.searchsorted(rows, data.trial_starts).tolist()
    for number, part in enumerate(map(slice, starts, [*starts[1:], len(rows)])):
        if count := len(y := truth[part] - centre):
            labels = data.trial_labels[number] if data.trial_labels else {}
            # Neighbouring errors go together, so they are drawn in blocks.
            edges = np.arange(0, count, max(round(2 * count**0.5), -(-count // MOST_BLOCKS)))
            sums = [np.add.reduceat(_statistics(p - centre, y), edges, axis=1).T for p in predicted[:, part]]
            title = " ".join(filter(None, labels.values())) or str(number + 1)
            yield _Trial(labels.get("subject", ""), title, np.stack(sums, axis=1), y.min(), y.max())


def _statistics(p: Array, y: Array) -> Array:
    one = np.ones(len(y))
    return np.stack(
        [one, one / len(y), (p - y) ** 2, abs(p - y), y, y * y, p, p * p, p * y, warping_costs(y, p)]
    )


def _by_group(output: str, unit: str, trials: list[_Trial]) -> Iterator[Accuracy]:
    groups = defaultdict[tuple[str, str], list[_Trial]](list)
    for by in ("all", "subject", "trial"):
        for trial in trials:
            groups[by, {"all": "", "subject": trial.subject, "trial": trial.title}[by]].append(trial)
    for (by, group), own in groups.items():
        if by == "all" or len(own) < len(trials):
            resampled, units = _units(own)
            span = max(trial.high for trial in own) - min(trial.low for trial in own)
            counts = np.random.default_rng(0).multinomial(
                len(units), [1 / len(units)] * len(units), RESAMPLES
            )
            drawn = np.tensordot(np.vstack([np.ones(len(units)), counts]), units, 1)
            scores = (_scores(drawn[:, side].T, span, len(units) >= FEWEST_UNITS) for side in (0, 1))
            yield Accuracy(output, unit, by, group, round(drawn[0, 0, 0]), resampled, *scores)


def _units(trials: list[_Trial]) -> tuple[str, Array]:
    """The largest parts of which there are enough to draw from."""
    subjects = defaultdict[str, Array](lambda: np.zeros(()))
    for trial in trials:
        subjects[trial.subject] = subjects[trial.subject] + trial.sums.sum(axis=0)
    if len(subjects) >= FEWEST_UNITS:
        return "subjects", np.array(list(subjects.values()))
    if len(trials) >= FEWEST_UNITS:
        return "trials", np.array([trial.sums.sum(axis=0) for trial in trials])
    return "blocks", np.concatenate([trial.sums for trial in trials])


def _scores(sums: Array, span: float, has_interval: bool) -> Scores:
    """The first of each row of sums is over the data, and the others are over its resamples."""

    def estimate(values: Array) -> Estimate:
        drawn = values[1:][np.isfinite(values[1:])]
        if not np.isfinite(values[0]):
            return Estimate(None, None, None)
        ends = np.percentile(drawn, [2.5, 97.5]).tolist() if has_interval and len(drawn) else [None, None]
        return Estimate(float(values[0]), *ends)

    _, trials, squared, absolute, y, yy, p, pp, py, warped = sums / sums[0]
    with np.errstate(all="ignore"):
        rmse, variance = np.sqrt(squared), (yy - y * y) * (span > 0)
        pearson = (py - p * y) / np.sqrt(variance * (pp - p * p))
        figures = rmse, 100 * rmse / span, absolute, 1 - squared / variance, pearson, warped / trials
    return Scores(*map(estimate, figures))


def warping_costs(a: Array, b: Array) -> Array:
    """At each sample of `a`. Their sum is the DTW distance."""
    (a, b), costs = (np.clip(np.asarray(x, np.float64), -1e100, 1e100) for x in (a, b)), np.zeros(len(a))
    for start in range(0, len(a), LONGEST_WARPED):
        count = min(LONGEST_WARPED, len(a) - start)
        band = min(WARP, count)
        room: list[Array] = [np.zeros(count * (2 * band + 1), np.uint8), np.zeros(4 * band + 6)]
        series = (pointer(x[start:]) for x in (costs, a, b))
        host_helper(__package__, "warping.c").onbeat_warp(
            *series, ctypes.c_int64(count), ctypes.c_int64(band), *map(pointer, room)
        )
    return costs
