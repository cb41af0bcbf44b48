"""The source model and the device build against the measured torque, with bootstrap intervals."""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from onbeat.compiler.interface import Channel, Interface
from onbeat.compiler.ops import Array
from onbeat.targets.toolchain import host_helper
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.host import pointer

from .report import BY_ALL, BY_SUBJECT, BY_TRIAL, Accuracy, Estimate, Scores

RESAMPLES = 1000
FEWEST_DRAWN = 5  # subjects, trials or blocks; with fewer, an interval would mean little
MOST_BLOCKS = 200  # in a trial
WARP = 256  # samples by which the warping may shift one series against the other
LONGEST_WARPED = 2**15  # samples; a longer trial is warped in pieces
_LARGEST_WARPED_VALUE = 1e100  # so that no sum of costs overflows
_SOURCE, _DEVICE = 0, 1


@dataclass(frozen=True)
class _Trial:
    """One output in one trial, reduced to sums, so that a resample only has to add them up."""

    subject: str
    title: str
    sums: Array  # as [block of rows, source or device, statistic]
    low: float  # the ends of the truth's range
    high: float


def accuracy_of(data: Data, interface: Interface, actual: list[Array], rows: Array) -> list[Accuracy]:
    """The scores of each output that has a truth: on all rows, by subject and by trial.

    `actual` is laid out as the expected outputs are, and `rows` picks from both.
    """
    scores = list[Accuracy]()
    if not data.truth:
        return scores
    for port, device, source in zip(interface.outputs, actual, data.expected or (), strict=True):
        for i, channel in enumerate(port.all_channels):
            if channel.name in data.truth:
                predicted = np.stack([source[rows, -1, i], device[rows, -1, i]])
                trials = list(_trials(data, channel.name, predicted, data.expected_rows[rows]))
                scores += _by_group(channel, trials)
    return scores


def _trials(data: Data, output: str, predicted: Array, rows: Array) -> Iterator[_Trial]:
    """`predicted` is [source or device, row], for these rows of the data."""
    truth = data.truth[output][rows].astype(np.float64)
    is_known = np.isfinite(truth)
    rows = rows[is_known]
    truth = truth[is_known]
    predicted = predicted.astype(np.float64)[:, is_known]
    centre = truth.mean() if len(truth) else 0  # keeps the sums of squares from cancelling
    starts = np.searchsorted(rows, data.trial_starts).tolist()
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], len(rows)], strict=True)):
        y = truth[start:stop] - centre
        if not len(y):
            continue
        # Neighbouring errors go together, so they are drawn in blocks.
        block_length = max(round(2 * len(y) ** 0.5), ceil(len(y) / MOST_BLOCKS))
        edges = np.arange(0, len(y), block_length)
        sums = [
            np.add.reduceat(_statistics(p - centre, y), edges, axis=1).T for p in predicted[:, start:stop]
        ]
        labels = data.trial_labels[number] if data.trial_labels else {}
        yield _Trial(
            subject=labels.get("subject", ""),
            title=" ".join(label for label in labels.values() if label) or str(number + 1),
            sums=np.stack(sums, axis=1),
            low=y.min(),
            high=y.max(),
        )


def _statistics(p: Array, y: Array) -> Array:
    """What `_scores` needs the sums of, as [statistic, row], for the prediction `p` and the truth `y`."""
    rows = np.ones(len(y))
    trials = rows / len(y)
    return np.stack([rows, trials, (p - y) ** 2, abs(p - y), y, y * y, p, p * p, p * y, warping_costs(y, p)])


def _by_group(channel: Channel, trials: list[_Trial]) -> Iterator[Accuracy]:
    if trials:
        yield _accuracy(channel, BY_ALL, "", trials)
    by_subject = defaultdict[str, list[_Trial]](list)
    by_title = defaultdict[str, list[_Trial]](list)
    for trial in trials:
        by_subject[trial.subject].append(trial)
        by_title[trial.title].append(trial)
    for by, groups in ((BY_SUBJECT, by_subject), (BY_TRIAL, by_title)):
        if len(groups) > 1:  # else the one group is all rows again
            for group, members in groups.items():
                yield _accuracy(channel, by, group, members)


def _accuracy(channel: Channel, by: str, group: str, trials: list[_Trial]) -> Accuracy:
    resampled, parts = _parts_to_draw(trials)
    count = len(parts)
    draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, RESAMPLES)
    # The first row takes each part once, and so gives the figures of the data themselves.
    sums = np.tensordot(np.vstack([np.ones(count), draws]), parts, 1)
    span = max(trial.high for trial in trials) - min(trial.low for trial in trials)
    has_interval = count >= FEWEST_DRAWN
    return Accuracy(
        output=channel.name,
        unit=channel.unit,
        by=by,
        group=group,
        rows=round(sums[0, _SOURCE, 0]),
        resampled=resampled,
        source=_scores(sums[:, _SOURCE].T, span, has_interval),
        device=_scores(sums[:, _DEVICE].T, span, has_interval),
    )


def _parts_to_draw(trials: list[_Trial]) -> tuple[str, Array]:
    """The largest parts of which there are enough to draw from: what they are, and the sums of each."""
    subjects = dict[str, Array]()
    for trial in trials:
        subjects[trial.subject] = subjects.get(trial.subject, 0) + trial.sums.sum(axis=0)
    if len(subjects) >= FEWEST_DRAWN:
        return "subjects", np.array(list(subjects.values()))
    if len(trials) >= FEWEST_DRAWN:
        return "trials", np.array([trial.sums.sum(axis=0) for trial in trials])
    return "blocks", np.concatenate([trial.sums for trial in trials])


def _scores(sums: Array, span: float, has_interval: bool) -> Scores:
    """From the sums of `_statistics`, as [statistic, draw]. `span` is the truth's range."""
    _, trials, squared, absolute, y, yy, p, pp, py, warped = sums / sums[0]
    with np.errstate(all="ignore"):
        rmse = np.sqrt(squared)
        variance = yy - y * y if span > 0 else np.zeros_like(y)  # rounding must not give a constant one
        nrmse_percent = 100 * rmse / span
        r2 = 1 - squared / variance
        pearson_r = (py - p * y) / np.sqrt(variance * (pp - p * p))
        dtw = warped / trials
    return Scores(
        rmse=_estimate(rmse, has_interval),
        nrmse_percent=_estimate(nrmse_percent, has_interval),
        mae=_estimate(absolute, has_interval),
        r2=_estimate(r2, has_interval),
        pearson_r=_estimate(pearson_r, has_interval),
        dtw=_estimate(dtw, has_interval),
    )


def _estimate(values: Array, has_interval: bool) -> Estimate:
    """The first value is that of the data, and the others are those of its resamples."""
    if not np.isfinite(values[0]):
        return Estimate(None, None, None)
    resamples = values[1:][np.isfinite(values[1:])]
    if not has_interval or not len(resamples):
        return Estimate(float(values[0]), None, None)
    low, high = np.percentile(resamples, [2.5, 97.5]).tolist()
    return Estimate(float(values[0]), low, high)


def warping_costs(a: Array, b: Array) -> Array:
    """What dynamic time warping costs at each sample of `a`. The sum is the DTW distance."""
    a = np.clip(np.asarray(a, np.float64), -_LARGEST_WARPED_VALUE, _LARGEST_WARPED_VALUE)
    b = np.clip(np.asarray(b, np.float64), -_LARGEST_WARPED_VALUE, _LARGEST_WARPED_VALUE)
    costs = np.zeros(len(a))
    for start in range(0, len(a), LONGEST_WARPED):
        count = min(LONGEST_WARPED, len(a) - start)
        band = min(WARP, count)
        moves = np.zeros(count * (2 * band + 1), np.uint8)
        two_rows = np.zeros(2 * (2 * band + 3))
        host_helper(__package__, "warping.c").onbeat_warp(
            pointer(costs[start:]),
            pointer(a[start:]),
            pointer(b[start:]),
            ctypes.c_int64(count),
            ctypes.c_int64(band),
            pointer(moves),
            pointer(two_rows),
        )
    return costs
