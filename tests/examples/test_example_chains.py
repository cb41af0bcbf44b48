"""Each paper's chain on real recordings, against SciPy, PyWavelets and the training library."""

import tomllib

import numpy as np
import pytest

import onbeat
from onbeat.examples.training import variant
from tests.examples.test_examples import example_module
from tests.support import RECIPES, slow

WALK, MUSCLES = "data/test/insole_imu_moments_walk.csv", "data/test/emg_angles_moments.csv"


def first_rows(path, count, folder):
    (part := folder / path.name).write_text("\n".join(path.read_text().splitlines()[: count + 1]))
    return part


def passes_on(build, recipe, data, boards, *libraries):
    for target in ("host", *boards):
        report = onbeat.verify(build(recipe, target, data=data))
        assert report.passed and not report.synthetic and report.outputs[0].range > 0
        assert all(library in report.reference for library in libraries)
        assert report.flags.get("SATURATED", 0) < report.rows_compared / 2
    return report


def test_the_forest_with_its_gait_phase_and_its_smoothing(build, shared):
    recipe = RECIPES["ankle_xgboost_chain"]
    report = passes_on(build, recipe, shared / MUSCLES, ["stm32f407"], "SciPy", "XGBoost")
    assert round(report.zero_phase.delay_s, 3) == 0.018 and report.zero_phase.outputs[0].rms_error > 0


def test_resampled_raw_emg_to_torque(build, shared, tmp_path):
    example_module("muscle_signals/raw_emg.py")["main"](shared / "data", data := tmp_path / "raw.csv")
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


def test_both_forms_have_the_same_filters_and_scales():
    sliding, stride = (tomllib.loads(RECIPES[f"{f}_chain"].read_text()) for f in ("sliding", "stride"))
    assert sliding["signal"][:4] == stride["signal"][:4]
    chains = (onbeat.inspect(RECIPES[f"{f}_chain"]).interface.chain for f in ("sliding", "stride"))
    np.testing.assert_allclose(*(chain.transform.scales for chain in chains), rtol=0.02)
