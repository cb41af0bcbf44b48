"""The helpers that most tests use. The other modules of this folder are imported by name."""

from tests.support.arrays import assert_close, flat, noise, windows
from tests.support.commands import ONBEAT, STRICT, arm_gcc, command, refusal, run, tool
from tests.support.files import EXAMPLES, RECIPES, ROOT, SAVED, example_module, write_recipe
from tests.support.onnx_models import OnnxGraph, causal_model, dense_model, mixed_network, onnx_runtime
from tests.support.slow_share import slow
from tests.support.targets import (
    EMULATED,
    EMULATED_INTEGER,
    INTEGER_TARGETS,
    TARGETS,
    by_output,
    outputs_of,
    steps_of,
)

__all__ = [
    "EMULATED",
    "EMULATED_INTEGER",
    "EXAMPLES",
    "INTEGER_TARGETS",
    "ONBEAT",
    "RECIPES",
    "ROOT",
    "SAVED",
    "STRICT",
    "TARGETS",
    "OnnxGraph",
    "arm_gcc",
    "assert_close",
    "by_output",
    "causal_model",
    "command",
    "dense_model",
    "example_module",
    "flat",
    "mixed_network",
    "noise",
    "onnx_runtime",
    "outputs_of",
    "refusal",
    "run",
    "slow",
    "steps_of",
    "tool",
    "windows",
    "write_recipe",
]
