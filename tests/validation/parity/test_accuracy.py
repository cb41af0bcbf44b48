"""Scores against a truth column, by scikit-learn, SciPy and dtw-python."""

import numpy as np
import pytest
from dtw import dtw
from scipy import stats
from sklearn import metrics

import onbeat
from onbeat.validation.parity.accuracy import WARP, warping_costs
from tests.support import command, noise, onnx_runtime, refusal
from tests.support.projects import network, project
from tests.support.signals import wandering


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("accuracy")
    return onbeat.build(project(folder), "host", folder / "out", precision="f16")


def study(folder, subjects, rows, seed=0):
    """Two trials for each subject. Returns the file, the source's outputs and the truth."""
    x = wandering(2 * subjects * rows)
    source = onnx_runtime(network(), x[:, None])[:, 0]
    truth = np.round(source + 0.3 * noise(len(x), seed=seed), 4)
    labels = np.arange(len(x)) // (2 * rows), np.arange(len(x)) // rows % 2
    header = "Subject,Trial,angle,speed,force,measured"
    path = folder / "study.csv"
    np.savetxt(path, np.column_stack([*labels, x, truth]), "%.9g", ",", header=header)
    return path, source, truth


def distance(a, b, **options):
    return dtw(a, b, step_pattern="symmetric1", distance_only=True, **options).distance


def assert_scores(found, predicted, truth):
    """The trials must have 101 rows each."""
    predicted = predicted.astype(float)
    rmse = metrics.root_mean_squared_error(truth, predicted)
    trials = zip(truth.reshape(-1, 101), predicted.reshape(-1, 101), strict=True)
    expected = {
        "rmse": rmse,
        "nrmse_percent": 100 * rmse / np.ptp(truth),
        "mae": metrics.mean_absolute_error(truth, predicted),
        "r2": metrics.r2_score(truth, predicted),
        "pearson_r": stats.pearsonr(truth, predicted).statistic,
        "dtw": np.mean([distance(*pair) for pair in trials]),
    }
    for name, value in expected.items():
        estimate = getattr(found, name)
        assert estimate.value == pytest.approx(value, rel=1e-7)
        assert estimate.low < value < estimate.high


def test_each_score_is_the_librarys_by_subject_and_trial_for_source_and_device(bundle, tmp_path):
    data, source, truth = study(tmp_path, 5, 101)
    scores = onbeat.verify(bundle, data, truth=["measured"]).accuracy
    device = onbeat.run(bundle, data).outputs[0]
    assert [score.by for score in scores] == ["all"] + ["subject"] * 5 + ["trial"] * 10
    assert (scores[0].resampled, scores[2].group, scores[9].group) == ("subjects", "1", "1 1")
    groups = [(scores[0], slice(None)), (scores[2], slice(202, 404)), (scores[9], slice(303, 404))]
    for score, rows in groups:
        assert_scores(score.source, source[rows], truth[rows])
        assert_scores(score.device, device[rows, 0], truth[rows])
    assert scores[0].source != scores[0].device


def test_the_interval_is_as_wide_as_scipys_bootstrap_over_subjects(bundle, tmp_path):
    data, source, truth = study(tmp_path, 30, 20)
    found = onbeat.verify(bundle, data, truth=["measured"]).accuracy[0].source.mae
    each = np.abs(source - truth).reshape(30, -1).mean(axis=1)
    low, high = stats.bootstrap([each], np.mean, method="percentile", rng=0).confidence_interval
    assert [found.low, found.high] == pytest.approx([low, high], abs=0.08 * (high - low))


def test_warping_keeps_to_its_band_in_a_long_series():
    a = np.cumsum(noise(1500), dtype=float)
    b = np.roll(a, 400)
    banded = distance(a, b, window_type="sakoechiba", window_args={"window_size": WARP})
    assert warping_costs(a, b).sum() == pytest.approx(banded)
    assert banded > 1.05 * distance(a, b)


def test_the_truth_is_found_by_name_and_may_have_gaps(bundle, tmp_path):
    data, _, _ = study(tmp_path, 1, 50)
    assert onbeat.verify(bundle, data).accuracy == []
    assert "no column 'moment'" in refusal("verify", bundle.path, "--data", data, "--truth", "moment")
    lines = data.read_text().replace("measured", "Torque [Nm]").splitlines()
    lines[5] = lines[5].rpartition(",")[0] + ","
    data.write_text("\n".join(lines))
    assert onbeat.verify(bundle, data).accuracy[0].rows == 99
    assert "Pearson's r" in command("verify", bundle.path, "--data", data)
