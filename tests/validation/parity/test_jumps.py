"""Rows that a rounding can flip are held to either side of the jump, and to nothing else."""

from dataclasses import replace

import numpy as np

from onbeat.validation.parity.compare import judge
from tests.support import OnnxGraph
from tests.support.signals import recipe, step, table
from tests.validation.parity.test_flags import played

SAME = step("zscore", std=1)  # which makes each channel a computed one
GATE = {"input": "a", "range": [150, 180]}


def passes_with(bundle, row, value):
    data, playback = played(bundle)
    outputs = playback.outputs[0].copy()
    outputs[row] = value
    report = judge(
        bundle.manifest, replace(playback, outputs=[outputs]), data, bundle.manifest.max_error, ran_on=""
    )
    assert report.rows_compared == len(data)
    return report.passed


def steep_gated_model(build, tmp_path, *after):
    graph = OnnxGraph(x=(1, 1))
    model = graph.model(graph.Sub("x", np.float32([140])))
    x = np.linspace(145, 165, 41)  # row 10 lies on the gate's end
    source = recipe(tmp_path, SAME, *after, inputs=["a"], onnx=model, gate=GATE)
    return build(source, data=table(tmp_path, x, names=["a"]))


def test_only_the_row_on_the_end_of_a_gate_has_two_sides(build, tmp_path):
    bundle = steep_gated_model(build, tmp_path)
    assert set(bundle.golden().jumps.rows) == {10}
    assert [passes_with(bundle, 10, value) for value in (0, 10, 5)] == [True, True, False]
    assert not passes_with(bundle, 11, 0)


def test_a_filter_after_the_model_carries_a_flip_on_for_as_long_as_it_remembers(build, tmp_path):
    bundle = steep_gated_model(build, tmp_path, step("moving_mean", window=2, after_model=True))
    assert set(bundle.golden().jumps.rows) == {10, 11}
    assert [passes_with(bundle, 11, value) for value in (10.25, 5.25, 5, 11)] == [True, True, False, False]


def test_each_split_of_a_forest_may_flip_on_its_own(build, tmp_path):
    import joblib
    from sklearn.tree import DecisionTreeRegressor

    tree = DecisionTreeRegressor().fit([[0, 0], [0, 2], [2, 0], [2, 2]], [0, 10, 20, 70])
    joblib.dump(tree, tmp_path / "tree.joblib")
    x = np.array([[0, 0], [1, 1], [1, 2], [2, 2]])  # both splits lie at 1
    source = recipe(tmp_path, SAME, inputs=["a", "b"], model={"path": "tree.joblib"})
    bundle = build(source, data=table(tmp_path, x, names=["a", "b"]), allow_pickle=True)
    assert all(passes_with(bundle, 1, leaf) for leaf in (0, 10, 20, 70))
    assert not passes_with(bundle, 1, 30)
    assert [passes_with(bundle, 2, leaf) for leaf in (10, 70, 20)] == [True, True, False]
