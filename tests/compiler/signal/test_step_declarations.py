"""What holds for each signal step, so that a new one is checked without a test of its own."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import onbeat
from onbeat.compiler.graph import Node
from onbeat.compiler.signal import expression, steps
from onbeat.compiler.signal.catalogue import HEADING, catalogue
from onbeat.validation.reference.agreement import reading_of
from onbeat.validation.reference.schedule import first_channels

PAGE = (Path(__file__).parents[3] / "docs/signals.md").read_text(encoding="utf-8")
RESOLVED = [*get_args(steps.OnSamples), steps.Cycles, *get_args(steps.Transform)]


def test_the_manual_lists_the_steps_as_they_declare_themselves():
    remedy = "Run: python -m onbeat.compiler.signal.catalogue docs/signals.md"
    assert PAGE.endswith(catalogue()), remedy


@pytest.mark.parametrize("step", steps.STEPS, ids=lambda step: step.op)
def test_each_key_is_explained_by_its_step_or_among_the_shared_keys(step):
    first_cells = re.findall(r"(?m)^\|([^|]*)\|", PAGE.partition(HEADING)[0])
    explained = re.findall(r"`(\w+)`", "".join([step.__doc__, *first_cells]))
    assert set(step.__struct_fields__) <= set(explained)


def test_the_formula_step_names_each_function():
    assert set(expression.ARGUMENT_COUNTS) <= set(re.findall(r"\w+", steps.KINDS["formula"].__doc__))


def test_the_tags_of_released_manifests_stay_and_each_resolved_step_has_its_own():
    tags = [kind.__struct_config__.tag for kind in RESOLVED]
    assert {"Filter", "Delay", "Formula", "Decimate", "Phase", "Cycles", "Cwt", "Stft", "Dwt"} <= set(tags)
    assert None not in tags and len(set(tags)) == len(tags)


def test_reading_a_manifest_imports_neither_scipy_nor_pywavelets():
    code = "import sys, onbeat.targets.manifest; print({'scipy', 'pywt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_reference_makes_no_node_of_the_graph(tmp_path, monkeypatch):
    recipe = tmp_path / "chain.toml"
    recipe.write_text(
        """
        rate_hz = 100
        inputs = ["a", "force"]
        signal = [
            { op = "butterworth", kind = "lowpass", order = 2, cutoff_hz = 6 },
            { op = "delay", samples = 2 },
            { op = "rectify" },
            { op = "decimate", factor = 2 },
            { op = "gait_phase", contact = "force", threshold = 0.5 },
            { op = "stft", segment = 8, window = 16 },
        ]
        """
    )
    reading = reading_of(onbeat.inspect(recipe).interface)
    monkeypatch.setattr(Node, "__init__", lambda *_, **__: pytest.fail("the reference made a node"))
    trial = first_channels(reading, np.ones((32, 2)))
    trial.run(reading.before)
    _, spectra = reading.transform.apply(trial.read(trial.present)[None], trial.present, trial.rate_hz)
    assert spectra.shape == (1, 5, 15)
