"""Finds out whether NumPy's arrays lie in memory as quick_step.c needs them to.

Neither CPython nor NumPy promises that layout to code that was compiled without their headers. So it is
tried on some arrays, in a way that cannot crash if it is wrong.
"""

import ctypes
import os
import sys

import numpy as np

from onbeat.compiler.ops import Array

# The bits of an array's flags, as NumPy's array interface documents them.
CONTIGUOUS = 0x1
ALIGNED = 0x100
WRITEABLE = 0x400

_Address = ctypes.c_size_t


class ArrayHead(ctypes.Structure):
    """The start of an array object as it is expected to be: CPython's head, and then NumPy's fields."""

    _fields_ = (
        ("reference_count", ctypes.c_char * (object.__basicsize__ - ctypes.sizeof(_Address))),
        ("type", _Address),
        ("data", _Address),
        ("axis_count", ctypes.c_int),
        ("shape", _Address),
        ("strides", _Address),
        ("base", _Address),
        ("dtype", _Address),
        ("flags", ctypes.c_int),
    )


def arrays_start_with(head: type[ctypes.Structure]) -> bool:
    """Whether each field of `head` holds what NumPy's Python interface says, on arrays of each sort."""
    if sys.implementation.name != "cpython":  # elsewhere, `id` is no address
        return False
    if ctypes.sizeof(head) > np.ndarray.__basicsize__:
        return False
    return all(_matches(head, array) for array in _probes())


def _probes() -> list[Array]:
    """Between them, they have two values in each field and in each flag that is read."""
    plain = np.zeros(7, np.float32)
    matrix = np.zeros((3, 5), np.float64)
    strided = plain[::2]
    unaligned = np.zeros(13, np.uint8)[1:].view(np.float32)
    read_only = np.zeros(2, np.float32)
    read_only.flags.writeable = False
    return [plain, matrix, strided, unaligned, read_only]


def _matches(head: type[ctypes.Structure], array: Array) -> bool:
    fields = head.from_buffer_copy(ctypes.string_at(id(array), ctypes.sizeof(head)))
    shape = np.array(array.shape, np.intp).tobytes()
    return (
        fields.type == id(np.ndarray)
        and fields.data == array.ctypes.data
        and fields.axis_count == array.ndim
        and fields.dtype == id(array.dtype)
        and bool(fields.flags & CONTIGUOUS) == array.flags.c_contiguous
        and bool(fields.flags & ALIGNED) == array.flags.aligned
        and bool(fields.flags & WRITEABLE) == array.flags.writeable
        and read_if_mapped(fields.shape, len(shape)) == shape
    )


def read_if_mapped(address: int, count: int) -> bytes | None:
    """A few bytes of this process's memory, or None if there is none at that address.

    They go through a pipe, because the kernel answers a bad address with an error and not with a crash.
    """
    reader, writer = os.pipe()
    try:
        written = os.write(writer, (ctypes.c_char * count).from_address(address))
        return os.read(reader, written)
    except OSError:
        return None
    finally:
        os.close(reader)
        os.close(writer)
