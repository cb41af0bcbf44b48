"""A failed parity names its cause, and leaves a case to replay."""

import numpy as np
import pytest

import onbeat
from onbeat.compiler.importers.onnx.importer import OPERATORS
from tests.support import causal_model, command, noise, onnx_runtime
from tests.support.faults import miscompiled
from tests.support.projects import SECOND, network, project
from tests.support.signals import recipe, step, table, wandering


@pytest.mark.parametrize("target", ["host", "stm32f407"])
def test_a_wrong_layer_is_named_and_its_case_replays(build, tmp_path, target):
    sound, bundle = (build(project(tmp_path), target) for _ in range(2))
    miscompiled(bundle, f"{SECOND[3, 4]:.9g}f", f"{SECOND[3, 4] + 0.5:.9g}f")
    report = onbeat.verify(bundle.path, tmp_path / "walk.csv")
    found = report.divergence
    row = report.worst.worst_row
    assert found.layer.startswith("second")
    assert found.place == f"line {row + 2}"
    assert np.float32(list(found.inputs.values())).tolist() == noise(400, 3)[row].tolist()
    assert "first layer that diverges" in command("verify", bundle.path, "--data", found.case_file, exits=1)
    replayed = onbeat.verify(sound, found.case_file)
    assert replayed.passed
    assert replayed.worst.bound == pytest.approx(report.worst.bound)


def test_a_wrong_signal_step_of_a_streamed_chain_is_named(build, tmp_path):
    steps = step("moving_mean", window=3), step("fir", taps=[0.625, 0.375, -0.1875], channels="a")
    source = recipe(tmp_path, *steps, inputs=["a", "b"], onnx=causal_model())
    bundle = build(source, data=table(tmp_path, wandering(200, 2), ["a", "b"]))
    miscompiled(bundle, "-0.1875f", "0.1875f")
    found = onbeat.verify(bundle.path).divergence
    assert found.layer == "signal step 2 (fir)"
    assert not onbeat.verify(bundle.path, found.case_file).passed


def test_a_layer_that_onbeat_misreads_is_found_through_onnx_runtime(build, tmp_path, monkeypatch):
    monkeypatch.setitem(OPERATORS, "Elu", OPERATORS["Relu"])
    found = onbeat.verify(build(project(tmp_path))).divergence
    assert found.layer == "second_elu"
    assert "otherwise than its library" in found.cause


def test_a_layer_that_onbeat_misreads_is_found_through_keras(build, monkeypatch):
    import keras

    from onbeat.compiler.importers.keras.importer import LAYERS

    monkeypatch.setitem(LAYERS, "ELU", LAYERS["LeakyReLU"])
    layers = keras.layers
    model = keras.Sequential([keras.Input((3,)), layers.Dense(9), layers.ELU(name="soft"), layers.Dense(1)])
    assert onbeat.verify(build(model), source=model).divergence.layer == "soft"


def test_arrays_with_swapped_columns_are_named(build, tmp_path):
    x = noise(100, 3)
    cases = tmp_path / "cases.npz"
    np.savez(cases, input_0=x[:, [0, 2, 1]], output_0=onnx_runtime(network(), x[:, None]))
    assert (
        "'speed' and 'force' seem to be swapped"
        in onbeat.verify(build(project(tmp_path)), cases).divergence.cause
    )


@pytest.mark.parametrize(("precision", "cause"), [("f32", "float32 rounding"), ("int8", "its number format")])
def test_a_bound_that_is_too_tight_is_told_from_a_fault(build, tmp_path, precision, cause):
    bundle = build(project(tmp_path), precision=precision, max_error="5%")
    found = onbeat.verify(bundle, max_error=1e-12, save_case=tmp_path / "case.npz").divergence
    assert cause in found.cause
    assert found.layer
    assert (tmp_path / "case.npz").exists()
