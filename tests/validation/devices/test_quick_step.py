"""`Runner.step` as a built-in function, and the Python method that it falls back to."""

import ctypes
import gc
import sys
import weakref
from types import BuiltinFunctionType, MethodType

import numpy as np
import pytest

import onbeat
from onbeat.validation.devices import quick_step
from onbeat.validation.devices.array_layout import ArrayHead, arrays_start_with, read_if_mapped
from tests.support import assert_close, dense_model, noise, onnx_runtime


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return onbeat.build(dense_model(), "host", tmp_path_factory.mktemp("quick_step") / "dense")


@pytest.fixture
def fresh_helper():
    """Makes the layout be checked anew, in the test and after it."""
    quick_step._helper.cache_clear()
    yield
    quick_step._helper.cache_clear()


@pytest.fixture(params=["built-in", "fallback"])
def runner(request, bundle, monkeypatch, fresh_helper):
    if request.param == "built-in":
        runner = onbeat.load(bundle)
        assert isinstance(runner.step, BuiltinFunctionType)
    else:
        monkeypatch.setattr(quick_step, "ArrayHead", head_with_swapped("shape", "strides"))
        runner = onbeat.load(bundle)
        assert isinstance(runner.step, MethodType)
    return runner


@pytest.fixture
def x(bundle):
    return noise(bundle.manifest.interface.input_size)


def head_with_swapped(first, second):
    """The layout of arrays in a NumPy that had exchanged two fields."""
    new_names = {first: second, second: first}
    fields = [(new_names.get(name, name), kind) for name, kind in ArrayHead._fields_]
    return type("OtherHead", (ctypes.Structure,), {"_fields_": fields})


def test_each_form_of_call_gives_the_models_output(runner, x):
    expected = onnx_runtime(dense_model(), x[None, None])
    first = runner.step(x)
    assert_close(first, expected.ravel())
    out = np.zeros_like(first)
    for call in (
        lambda: runner.step(x, out),
        lambda: runner.step(x, out=out),
        lambda: runner.step(x=x, out=out),
    ):
        out[:] = 0
        assert call() is out
        assert (out == first).all()
    assert (runner.step(x, None) == first).all()
    assert not np.shares_memory(runner.step(x), runner.step(x))


def test_inputs_in_any_other_layout_give_the_same_output(runner, x):
    unaligned = np.zeros(x.nbytes + 1, np.uint8)[1:].view(np.float32)
    unaligned[:] = x
    strided = np.repeat(x, 2)[::2]
    for other in (x.tolist(), x.astype(np.float64), x.astype(">f4"), x[None], strided, unaligned):
        assert (runner.step(other) == runner.step(x)).all()


def test_a_strided_out_is_filled_and_a_read_only_one_is_refused(runner, x):
    expected = runner.step(x)
    pairs = np.zeros((len(expected), 2), np.float32)
    runner.step(x, pairs[:, 0])
    assert (pairs[:, 0] == expected).all() and not pairs[:, 1].any()
    expected.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        runner.step(x, expected)


def test_wrong_calls_are_refused(runner, x):
    with pytest.raises(onbeat.InputError, match=f"takes {len(x)} values"):
        runner.step(x[:-1])
    with pytest.raises(onbeat.InputError, match="not numbers"):
        runner.step(object())
    with pytest.raises(TypeError):
        runner.step()
    with pytest.raises(TypeError):
        runner.step(x, into=x)


def test_a_step_sets_the_flags(runner, x):
    runner.step(x)
    assert runner.flags == 0
    runner.step(np.full_like(x, np.nan))
    assert runner.flags == onbeat.BAD_INPUT


def test_steps_leak_no_reference(runner, x):
    out = runner.step(x)
    before = sys.getrefcount(x), sys.getrefcount(out)
    for _ in range(100):
        runner.step(x, out)
    assert (sys.getrefcount(x), sys.getrefcount(out)) == before


def test_the_built_in_function_keeps_its_runner_alive_and_no_longer(bundle, x):
    runner = onbeat.load(bundle)
    expected = runner.step(x)
    step = runner.step
    watched = weakref.ref(runner)
    del runner
    gc.collect()
    assert (step(x) == expected).all() and (step(x.tolist()) == expected).all()
    del step
    gc.collect()
    assert watched() is None


def test_without_a_compiler_the_method_serves(bundle, x, monkeypatch, fresh_helper):
    def no_compiler(*_):
        raise onbeat.CannotRunError("there is no compiler.")

    expected = onbeat.load(bundle).step(x)
    quick_step._helper.cache_clear()
    monkeypatch.setattr(quick_step, "host_helper", no_compiler)
    step = onbeat.load(bundle).step
    assert isinstance(step, MethodType) and (step(x) == expected).all()


@pytest.mark.parametrize("field", ["type", "data", "axis_count", "shape", "dtype", "flags"])
@pytest.mark.parametrize("other", ["strides", "base"])
def test_a_field_in_another_place_is_noticed(field, other):
    assert not arrays_start_with(head_with_swapped(field, other))


def test_a_head_that_is_longer_than_an_array_is_not_read():
    class LongHead(ArrayHead):
        _fields_ = (("more", ctypes.c_char * 2**30),)

    assert not arrays_start_with(LongHead)


def test_a_bad_address_is_no_crash():
    values = np.arange(4, dtype=np.uint8)
    assert read_if_mapped(values.ctypes.data, 4) == bytes([0, 1, 2, 3])
    assert read_if_mapped(8, 4) is None
