"""A flag that the user gives with --cc either takes effect, or is named."""

import pytest

import onbeat
from onbeat.targets.user_flags import join_flags
from tests.support import dense_model, tool


@pytest.mark.parametrize("level", ["-Os", "-O0"])
def test_an_optimisation_level_changes_the_binary_and_is_recorded(build, level):
    usual = build(dense_model(), "x86-64", cc=tool("gcc"))
    bundle = build(dense_model(), "x86-64", cc=f"{tool('gcc')} {level}")
    assert bundle.library != usual.library
    assert bundle.manifest.compiler.endswith(f"with {level}")
    assert onbeat.verify(bundle).passed


def test_a_flag_that_the_target_overrides_is_named(build):
    bundle = build(dense_model(), "x86-64", cc=f"{tool('gcc')} -fstack-protector-all")
    assert "-fstack-protector-all in --cc has no effect" in bundle.notes[0]


def test_a_compiler_for_a_runtime_is_named(build):
    assert "--cc has no effect" in build(dense_model(), runtime="onnx", cc="gcc").notes[0]


@pytest.mark.parametrize(
    ("users", "ours", "is_overridden"),
    [
        ("-mcpu=cortex-m7", "-mcpu=cortex-m4", True),
        ("-mcpu=cortex-m4", "-mcpu=cortex-m4", False),
        ("-mno-fma", "-mfma", True),
        ("-fpie", "-fno-pic", True),
        ("-Wall", "-fPIC", False),
    ],
)
def test_flags_for_one_setting_are_told_from_unrelated_ones(users, ours, is_overridden):
    joined = join_flags(["gcc", users], [ours])
    assert joined.added == [ours]
    assert bool(joined.notes) == is_overridden
