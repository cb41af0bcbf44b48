"""Makes `Runner.step` a built-in function, where that is safe. This is Python's side of quick_step.c."""

import ctypes
from collections.abc import Callable
from ctypes import c_int, c_ssize_t, c_void_p, py_object
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from onbeat.compiler.errors import CannotRunError
from onbeat.compiler.ops import Array
from onbeat.targets.toolchain import host_helper

from .array_layout import ALIGNED, CONTIGUOUS, WRITEABLE, ArrayHead, arrays_start_with

Step = Callable[..., Array]


@dataclass(frozen=True)
class StepBuffers:
    """The memory that a runner's steps work in."""

    state: Array
    input: Array
    output: Array
    flags: Array  # one int32


class _Context(ctypes.Structure):
    """`context` in quick_step.c, which explains the fields."""

    _fields_ = (
        ("step", c_void_p),
        ("state", c_void_p),
        ("spare_output", c_void_p),
        ("flags", c_void_p),
        ("input_count", c_ssize_t),
        ("output_count", c_ssize_t),
        ("method", py_object),
        ("copy_spare_output", py_object),
        ("array_type", py_object),
        ("float32", py_object),
        ("type_at", c_ssize_t),
        ("data_at", c_ssize_t),
        ("axis_count_at", c_ssize_t),
        ("shape_at", c_ssize_t),
        ("dtype_at", c_ssize_t),
        ("flags_at", c_ssize_t),
        ("input_flags", c_int),
        ("output_flags", c_int),
    )


def quick_step(method: Step, step_function: Any, buffers: StepBuffers) -> Step:
    """A function that does what `method` does, in less time. If none can be made, it is `method` itself."""
    helper = _helper()
    if helper is None:
        return method
    context = _Context(
        step=ctypes.cast(step_function, c_void_p).value,
        state=buffers.state.ctypes.data,
        spare_output=buffers.output.ctypes.data,
        flags=buffers.flags.ctypes.data,
        input_count=len(buffers.input),
        output_count=len(buffers.output),
        method=method,
        copy_spare_output=buffers.output.copy,
        array_type=np.ndarray,
        float32=buffers.output.dtype,
        type_at=ArrayHead.type.offset,
        data_at=ArrayHead.data.offset,
        axis_count_at=ArrayHead.axis_count.offset,
        shape_at=ArrayHead.shape.offset,
        dtype_at=ArrayHead.dtype.offset,
        flags_at=ArrayHead.flags.offset,
        input_flags=CONTIGUOUS | ALIGNED,
        output_flags=CONTIGUOUS | ALIGNED | WRITEABLE,
    )
    # The C reads the first item. The others keep alive all that it points to.
    bound = bytearray(context), context, step_function, buffers
    make_function = ctypes.PYFUNCTYPE(py_object, py_object)(("onbeat_make_step", helper))
    return make_function(bound)


@cache
def _helper() -> ctypes.CDLL | None:
    """quick_step.c, compiled. None where arrays have another layout, or where it does not compile or load."""
    if not arrays_start_with(ArrayHead):
        return None
    try:
        return host_helper(__package__, "quick_step.c")
    except CannotRunError:
        return None
