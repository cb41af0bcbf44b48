"""The flags of each row, against those that the manual gives for data made here."""

from dataclasses import replace

import numpy as np
import pytest

import onbeat
from onbeat import BAD_INPUT, HELD, SATURATED, STALE, WARMING_UP
from onbeat.compiler.interface import FLAGS
from onbeat.validation.data.arrays import encode_data, read_arrays
from onbeat.validation.data.read import read_data
from onbeat.validation.data.stress import stressed
from onbeat.validation.devices import open_device
from onbeat.validation.parity.flags import RowKind, flag_mismatches, row_kinds
from onbeat.validation.parity.playback import play
from tests.support import OnnxGraph
from tests.support.signals import recipe, step, table, wandering

GAP = slice(20, 26)


def played(bundle):
    data = bundle.golden()
    with open_device(bundle.manifest, bundle.library) as device:
        return data, play(device, data, data.kept)


def with_flags(playback, rows, flags):
    changed = playback.flags.copy()
    changed[rows] = flags
    return replace(playback, flags=changed)


def found(bundle, playback, data):
    mismatches = flag_mismatches(bundle.manifest, playback, data)
    return [(item.flag, item.missing, item.unexpected, item.first_row) for item in mismatches]


@pytest.fixture(scope="module")
def ramp(tmp_path_factory):
    """Returns the newest of 3 samples of a ramp at each second step. Row 40 lies exactly on the limit."""
    folder = tmp_path_factory.mktemp("ramp")
    graph = OnnxGraph(x=(1, 3))
    model = graph.model(graph.MatMul("x", np.float32([[0], [0], [1]])))
    keys = {"hop": 2, "hold_limit": 2, "limits": {"y": [0, 40]}, "gate": {"input": "a", "range": [7, 99]}}
    source = recipe(folder, inputs=["a"], outputs=["y"], onnx=model, model={"window": 3}, **keys)
    x = np.arange(50.0)
    x[GAP] = np.nan
    bundle = onbeat.build(source, "host", folder / "bundle", data=table(folder, x, names=["a"]))
    return bundle, *played(bundle)


def test_the_golden_file_holds_the_flags_that_the_manual_gives(ramp):
    bundle, data, playback = ramp
    expected = np.tile([0, HELD], 25)
    expected[:2] = WARMING_UP
    expected[22:26] = STALE
    expected[GAP] |= BAD_INPUT
    expected[42:] |= SATURATED
    assert (np.load(bundle.path / "golden.npz")["expected_flags"] == expected).all()
    assert found(bundle, playback, data) == []


def test_each_row_has_its_kind(ramp):
    bundle, data, _ = ramp
    expected = np.tile([RowKind.FRESH, RowKind.HELD], 25)
    expected[:2] = RowKind.WARMING_UP
    expected[2:8] = RowKind.GATED
    expected[22:26] = RowKind.STALE
    assert (row_kinds(data, bundle.manifest.interface) == expected).all()


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [("WARMING_UP", 2, 0), ("HELD", 22, 3), ("BAD_INPUT", 6, 20), ("STALE", 4, 22), ("SATURATED", 8, 42)],
)
def test_a_flag_that_is_dropped_or_raised_without_cause_is_named(ramp, name, count, first):
    bundle, data, playback = ramp
    dropped = replace(playback, flags=playback.flags & ~FLAGS[name])
    assert found(bundle, dropped, data) == [(name, count, 0, first)]
    assert found(bundle, with_flags(playback, 10, FLAGS[name]), data) == [(name, 0, 1, 10)]


def test_an_output_on_its_limit_may_or_may_not_be_saturated(ramp):
    bundle, data, playback = ramp
    for flags in (0, SATURATED):
        assert found(bundle, with_flags(playback, 40, flags), data) == []


def test_outputs_without_flags_still_decide_all_but_the_rows_on_a_limit(ramp):
    bundle, data, playback = ramp
    interface = bundle.manifest.interface
    bare = read_arrays(bundle.path, encode_data(replace(data, flags=None), interface), interface)
    assert bare.flags is None
    assert found(bundle, with_flags(playback, 44, 0), bare) == []
    assert found(bundle, with_flags(playback, 30, SATURATED), bare) == [("SATURATED", 0, 1, 30)]
    assert found(bundle, with_flags(playback, 23, BAD_INPUT), bare) == [("STALE", 1, 0, 23)]


def test_a_formula_that_fails_must_be_flagged_wherever_its_value_is_read(build, tmp_path):
    x = np.ones(60)
    x[20] = -1
    steps = step("formula", expression="sqrt(x)"), step("moving_mean", window=3)
    bundle = build(recipe(tmp_path, *steps, inputs=["a"]), data=table(tmp_path, x, names=["a"]))
    data, playback = played(bundle)
    assert found(bundle, with_flags(playback, slice(None), 0), data) == [("SATURATED", 3, 0, 20)]
    exact = with_flags(playback, slice(None), SATURATED * np.isin(range(60), [20, 21, 22]))
    assert found(bundle, exact, data) == []
    assert found(bundle, with_flags(exact, 59, SATURATED), data) == [("SATURATED", 0, 1, 59)]


def test_stress_starts_sensors_late_and_tries_both_sides_of_the_hold_limit(tmp_path):
    interface = onbeat.inspect(recipe(tmp_path, step("rectify"), hold_limit=4)).interface
    clean = read_data(table(tmp_path, wandering(300)), interface)
    *_, (_, faulty) = stressed(clean, interface)
    is_bad = ~np.isfinite(faulty.inputs[0])
    assert is_bad[:3].sum(axis=0).tolist() == [1, 2, 3]
    assert ".xxxx.xxxx.xxxxx..x." in "".join(np.where(is_bad[:, -1], "x", "."))


def test_stress_holds_the_input_of_a_gate_on_its_ends_and_just_outside(tmp_path):
    source = recipe(tmp_path, step("rectify", channels="a"), gate={"input": "b", "range": [0.5, 1.5]})
    interface = onbeat.inspect(source).interface
    faults = stressed(read_data(table(tmp_path, wandering(300)), interface), interface)
    (faulty,) = (data for fault, data in faults if fault.title == "saturation")
    below, low, high, above = np.float32([0.5 - 2**-24, 0.5, 1.5, 1.5 + 2**-23])
    assert np.isin([below, low, high, above], faulty.inputs[0][:, 1]).all()
