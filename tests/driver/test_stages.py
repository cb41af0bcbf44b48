"""The last stage of a build runs the bytes that ship, whatever the stages before it did."""

import inspect
from dataclasses import replace

import pytest

import onbeat
from onbeat.compiler.front_end import compile_source
from onbeat.compiler.options import CompileOptions
from onbeat.driver import stages
from onbeat.driver.stages import balance, shipping
from onbeat.driver.stages.compiling import recompiled
from tests.support import ROOT, OnnxGraph, noise
from tests.support.signals import recipe, table, wandering


def dense(seed):
    graph = OnnxGraph(x=(1, 3))
    hidden = graph.Tanh(graph.MatMul("x", noise(3, 64, seed=seed) / 3))
    hidden = graph.Tanh(graph.MatMul(hidden, noise(64, 64, seed=seed + 1) / 8))
    return graph.model(graph.MatMul(hidden, noise(64, 1, seed=seed + 2)))


@pytest.fixture
def faulty_balancing(monkeypatch, tmp_path):
    """Lets the stage that evens out slices hand on the code of a model with other weights."""
    other = compile_source(recipe(tmp_path, onnx=dense(seed=7), name="leg"), CompileOptions())

    def balance_slices(build):
        return replace(build, package=recompiled(build, other).package)

    monkeypatch.setattr(stages, "balance_slices", balance_slices)


def test_a_float_build_that_a_late_stage_broke_says_so(build, tmp_path, faulty_balancing):
    bundle = build(recipe(tmp_path, onnx=dense(seed=0), name="leg"))
    assert any("misses its error bound" in note for note in bundle.notes)
    assert not onbeat.verify(bundle).passed


def test_a_quantised_build_that_a_late_stage_broke_is_not_written(tmp_path, faulty_balancing):
    source = recipe(tmp_path, onnx=dense(seed=0), name="leg")
    data = table(tmp_path, wandering(300))
    with pytest.raises(onbeat.BoundNotMetError, match="the finished build does not keep"):
        onbeat.build(source, "host", tmp_path / "bundle", precision="int16", data=data)
    assert not (tmp_path / "bundle").exists()


def test_slices_that_were_dealt_out_anew_are_run_however_slow_the_emulator(build, tmp_path, monkeypatch):
    def take_the_second_build(build):
        measured = ((1.0, 9.0, 1.0, 1.0),)
        return recompiled(build, replace(build.program, slice_cycles=measured))

    trials = []

    def recording(manifest, library, *arguments):
        trials.append((library, try_binary(manifest, library, *arguments)))
        return trials[-1][1]

    try_binary = shipping.try_binary
    monkeypatch.setattr(shipping, "try_binary", recording)
    monkeypatch.setattr(shipping, "QUICK_EMULATION", 1)
    source = recipe(tmp_path, onnx=dense(seed=0), hop=4, spread=True)

    monkeypatch.setattr(balance, "MOST_ROUNDS", 0)
    first = build(source, "stm32f407")
    assert any("Not run here" in note for note in first.notes)

    monkeypatch.setattr(stages, "balance_slices", take_the_second_build)
    second = build(source, "stm32f407")
    library, trial = trials[-1]
    assert library == second.library != first.library
    assert (trial.miss, trial.notes) == (None, ())


def test_the_manual_shows_the_stages_as_they_are():
    assert inspect.getsource(stages.build_bundle) in (ROOT / "docs/architecture.md").read_text()
