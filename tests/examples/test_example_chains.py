"""Each paper's chain on real recordings, against SciPy, PyWavelets and the training library."""

import tomllib

import numpy as np
import pytest
import pywt

import onbeat
from onbeat.examples.training import variant
from tests.support import RECIPES, example_module, slow
from tests.support.files import first_rows

WALK = "data/test/insole_imu_moments_walk.csv"
MUSCLES = "data/test/emg_angles_moments.csv"


def passes_on(build, recipe, data, boards, *libraries):
    for target in ("host", *boards):
        report = onbeat.verify(build(recipe, target, data=data))
        assert report.passed
        assert not report.synthetic
        assert report.outputs[0].range > 0
        assert all(library in report.reference for library in libraries)
        assert report.flags.get("SATURATED", 0) < report.rows_compared / 2
    return report


def test_the_forest_with_its_gait_phase_and_its_smoothing(build, shared):
    recipe = RECIPES["ankle_xgboost_chain"]
    report = passes_on(build, recipe, shared / MUSCLES, ["stm32f407"], "SciPy", "XGBoost")
    assert round(report.zero_phase.delay_s, 3) == 0.018
    assert report.zero_phase.outputs[0].rms_error > 0


def test_resampled_raw_emg_to_torque(build, shared, tmp_path):
    data = tmp_path / "raw.csv"
    example_module("muscle_signals/raw_emg.py")["main"](shared / "data", data)
    report = passes_on(build, RECIPES["ankle_emg_chain"], data, ["stm32f407"], "SciPy", "Keras")
    assert report.flags["HELD"] == 3600


def test_the_insole_with_an_ensemble(build, shared, tmp_path):
    example = example_module("gp_ensemble/models.py")
    members = example["ensemble"](example["stances"](shared / WALK)[:8])
    onbeat.save_plain(members[:2], tmp_path / "ensemble.npz")
    keys = {"model": {"path": "ensemble.npz"}, "gate": {"input": "stance_phase", "range": [0, 1]}}
    recipe = variant(RECIPES["insole_chain"], tmp_path / "whole.toml", **keys)
    passes_on(build, recipe, first_rows(shared / WALK, 600, tmp_path), ["teensy-4.1"], "SciPy")


def test_the_narx_network_on_its_own_outputs(build, shared):
    passes_on(build, RECIPES["knee_narx"], shared / MUSCLES, ["stm32f407"])


@pytest.mark.parametrize(("form", "rows"), [("sliding_chain", 310), slow("stride_chain", 700)])
def test_an_imu_through_the_cwt_bilstm(build, shared, tmp_path, form, rows):
    import keras

    keras.utils.set_random_seed(0)
    networks = example_module("cwt_bilstm/networks.py")
    network = networks["model_of"](lambda x: networks["cwt_bilstm"](x / 20), 128)
    network.save(tmp_path / "network.keras")
    recipe = variant(RECIPES[form], tmp_path / "whole.toml", model={"path": "network.keras"})
    data = first_rows(shared / WALK, rows, tmp_path)
    passes_on(build, recipe, data, ["jetson-orin-nano"], "SciPy", "PyWavelets", "Keras")


def test_both_forms_have_the_same_filters_and_their_scales_are_for_the_same_frequencies():
    sliding = tomllib.loads(RECIPES["sliding_chain"].read_text())
    stride = tomllib.loads(RECIPES["stride_chain"].read_text())
    assert sliding["signal"][:4] == stride["signal"][:4]

    sliding_cwt = onbeat.inspect(RECIPES["sliding_chain"]).interface.chain.transform
    stride_cwt = onbeat.inspect(RECIPES["stride_chain"]).interface.chain.transform
    # A scale is the wavelet's centre frequency over the wanted one. The stride form lists scales for the
    # exact centre, 7 / 2π = 1.114. The sliding form lists frequencies, and so gets PyWavelets' centre, which
    # is the nearest bin of an FFT, 1.125. So the scales differ by 1 %, and otherwise only by their rounding.
    ratio = pywt.central_frequency(sliding_cwt.wavelet) / (7 / (2 * np.pi))
    assert ratio == pytest.approx(1.01, abs=0.001)
    np.testing.assert_allclose(sliding_cwt.scales, np.multiply(stride_cwt.scales, ratio), rtol=0.001)
