"""A gate with signal steps behind the model."""

import numpy as np
import pytest
from scipy import signal

from onbeat import HELD, SATURATED
from tests.support import OnnxGraph, assert_close, slow
from tests.support.signals import recipe, step, table

# The gate is closed at first, open on the rows 10 to 59, and then closed again.
PHASE = np.repeat(np.float32([90, 40, 90]), [10, 50, 240])[:, None]
GATED = np.where(PHASE[:, 0] == 40, 20.0, 0)


def gated_steps(build, tmp_path, *steps, runtime="c", **keys):
    graph = OnnxGraph(x=(1, 1))
    source = recipe(
        tmp_path,
        *(after | {"after_model": True} for after in steps),
        inputs=["phase"],
        outputs=["moment"],
        gate={"input": "phase", "range": [0, 60]},
        limits={"moment": [5, 40]},
        onnx=graph.model(graph.MatMul("x", [[0.5]])),
        **keys,
    )
    y, flags = build(source, runtime=runtime, data=table(tmp_path, PHASE, ["phase"])).load().steps(PHASE)
    return y[:, 0], flags


@pytest.mark.parametrize("runtime", ["c", slow("onnx"), slow("tflite")])
def test_behind_a_closing_gate_a_filter_fades_through_the_limits_to_exactly_zero(build, tmp_path, runtime):
    low_pass = step("butterworth", kind="lowpass", order=1, cutoff_hz=5)
    y, flags = gated_steps(build, tmp_path, low_pass, runtime=runtime)
    filtered = signal.sosfilt(signal.butter(1, 5, fs=100, output="sos"), GATED)
    assert_close(y, np.where(GATED, np.maximum(filtered, 5), filtered))
    assert not y[:10].any()
    assert not y[110:].any()
    assert not flags[11:].any()
    assert flags[10] == (SATURATED if runtime == "c" else 0)


def test_an_offset_after_the_model_ends_when_the_steps_have_run_out(build, tmp_path):
    steps = step("moving_mean", window=3), step("delay", samples=2), step("formula", expression="x + 7")
    y, flags = gated_steps(build, tmp_path, *steps, hop=2)
    expected = signal.lfilter([0, 0, 1, 1, 1], 3, GATED[::2]) + 7
    expected[:5] = 0
    expected[30 + 4 :] = 0
    assert_close(y, np.repeat(expected, 2))
    assert not (flags & ~HELD).any()


def test_steps_without_a_memory_do_not_delay_the_gate(build, tmp_path):
    y, flags = gated_steps(build, tmp_path, step("formula", expression="x + 7"))
    assert y.tolist() == np.where(GATED, 27, 0).tolist()
    assert not flags.any()
