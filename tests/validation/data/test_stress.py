"""`verify --stress`."""

import numpy as np
import pytest

import onbeat
from onbeat.validation.data.read import read_data
from onbeat.validation.data.stress import stressed
from tests.support import causal_model, command
from tests.support.faults import miscompiled
from tests.support.signals import recipe, step, table, wandering

NAMES = ["acc_x", "acc_y", "acc_z", "sex"]


@pytest.fixture
def data(tmp_path):
    return table(tmp_path, np.column_stack([wandering(600), np.arange(600) // 300]), NAMES)


def test_each_fault_is_what_its_name_says(tmp_path, data):
    interface = onbeat.inspect(recipe(tmp_path, step("rectify"), inputs=NAMES)).interface
    clean = read_data(data, interface)
    (x,) = clean.inputs
    recordings = [faulty.inputs[0] for _, faulty in stressed(clean, interface)]
    noisy, offset, turned, dropped, saturated, bad = recordings
    deviation = x.std(axis=0) * [1, 1, 1, 0]
    np.testing.assert_allclose((noisy - x).std(axis=0), 0.05 * deviation, rtol=0.1)
    np.testing.assert_allclose(offset - x, np.tile(0.1 * deviation, (600, 1)), atol=1e-5)
    rotation = np.linalg.lstsq(x[:, :3], turned[:, :3])[0]
    assert np.degrees(np.arccos((np.trace(rotation) - 1) / 2)) == pytest.approx(5, abs=0.01)
    assert (dropped[:, :3] == 0).any()
    assert (np.diff(dropped, axis=0) == 0).all(axis=1).any()
    assert np.abs(saturated).max() > 2 * np.abs(x).max()
    assert np.isnan(bad).any()
    assert np.isinf(bad).any()


@pytest.mark.parametrize(("target", "precision"), [("host", "f32"), ("stm32f407", "int16")])
def test_a_chain_keeps_parity_under_each_fault(build, tmp_path, data, target, precision):
    lowpass = step("butterworth", kind="lowpass", order=2, cutoff_hz=10, channels="acc_?")
    source = recipe(tmp_path, lowpass, inputs=NAMES, onnx=causal_model(channels=4))
    report = onbeat.verify(build(source, target, data=data, precision=precision), stress=True)
    assert report.passed
    assert [result.passed for result in report.stress] == [True] * 6
    assert report.stress[-1].flags.keys() >= {"BAD_INPUT", "STALE"}


def test_a_fault_that_only_stress_shows_fails(build, tmp_path, data):
    bundle = build(recipe(tmp_path, step("clip", max=5.25), inputs=NAMES), data=data)
    miscompiled(bundle, " 5.25f", " 70.0f")
    assert onbeat.verify(bundle.path).passed
    assert "with saturation" in command("verify", bundle.path, "--stress", exits=1)
