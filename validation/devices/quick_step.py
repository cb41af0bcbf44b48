"""Python's side of quick_step.c."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from onbeat.compiler.errors import CannotRunError
from onbeat.compiler.ops import Array
from onbeat.targets.toolchain import host_helper


def quick_step(
    method: Callable[..., Array], function: Any, state: Array, inputs: int, output: Array, flags: Array
) -> Callable[..., Array]:
    """Without a compiler, or under another Python than CPython, it is the method itself."""
    if (helper := _helper()) is None:
        return method
    addresses = ctypes.cast(function, ctypes.c_void_p).value, *(x.ctypes.data for x in (state, output, flags))
    sizes, types = (inputs, len(output), object.__basicsize__), (id(np.ndarray), id(output.dtype))
    context = np.array([*addresses, *sizes, *types], np.uintp)
    make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    definition = ctypes.addressof(ctypes.c_char.in_dll(helper, "onbeat_step"))
    bound = context.ctypes.data, method, output.copy, context, function, state, flags
    return make(("PyCFunction_NewEx", ctypes.pythonapi))(definition, bound, None)


@cache
def _helper() -> ctypes.CDLL | None:
    try:
        return host_helper(__package__, "quick_step.c") if sys.implementation.name == "cpython" else None
    except CannotRunError:
        return None
