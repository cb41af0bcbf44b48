"""cycles from Python, with only ctypes and NumPy. Keep this file beside libcycles.so.

leg = cycles.Model()
torque = leg.step(sample)  # then look at leg.flags
"""

import ctypes
import os

import numpy as np

INPUTS, OUTPUTS, WINDOW = 2, 6, 1
INPUT_NAMES = ('angle', 'force')
OUTPUT_NAMES = ('angle_0', 'angle_1', 'angle_2')
WARMING_UP, HELD, BAD_INPUT, STALE, SATURATED = 1, 2, 4, 8, 16

_SHAPES = [(2,)]  # that a step takes, without axes of size 1
_library = ctypes.CDLL(os.path.join(os.path.dirname(os.path.abspath(__file__)), "libcycles.so"))
_library.cycles_hash.restype = ctypes.c_uint64
if not _library.cycles_cpu_supported():
    raise ImportError("this CPU lacks instructions that libcycles.so uses")
if _library.cycles_hash() != 0xf9ebd5df416f041c:
    raise ImportError("libcycles.so is from another build than this module")


def _pointer(array):
    return ctypes.c_void_p(array.ctypes.data)


class Model:
    """One state. Make two for two legs."""

    def __init__(self):
        memory = np.zeros(1984 + 64, np.uint8)
        self._state = memory[-memory.ctypes.data % 64 :]
        self._input, self._output = np.zeros(INPUTS, np.float32), np.zeros(OUTPUTS, np.float32)
        self._arguments = _pointer(self._state), _pointer(self._input), _pointer(self._output)
        self.reset()

    def reset(self):
        _library.cycles_reset(self._arguments[0])
        self.flags = 0

    def restart(self):
        """As `reset`, but keeps any scaling that was set."""
        _library.cycles_restart(self._arguments[0])
        self.flags = 0

    def step(self, x):
        """Returns the flat outputs, and sets `flags`."""
        x = np.asarray(x)
        if x.shape != self._input.shape and tuple(n for n in x.shape if n != 1) not in _SHAPES:
            raise ValueError("a step takes %d values, not an array of %s" % (INPUTS, x.shape))
        self._input[...] = x.ravel()
        self.flags = _library.cycles_step(*self._arguments)
        return self._output.copy()

