"""knee from Python, with only ctypes and NumPy. Keep this file beside libknee.so.

leg = knee.Model()
torque = leg.step(sample)  # then look at leg.flags
"""

import ctypes
import os

import numpy as np

INPUTS, OUTPUTS, WINDOW = 2, 1, 6
INPUT_NAMES = ('angle', 'speed')
OUTPUT_NAMES = ('torque',)
WARMING_UP, HELD, BAD_INPUT, STALE, SATURATED = 1, 2, 4, 8, 16

_SHAPES = [(2,)]  # that a step takes, without axes of size 1
_library = ctypes.CDLL(os.path.join(os.path.dirname(os.path.abspath(__file__)), "libknee.so"))
_library.knee_hash.restype = ctypes.c_uint64
if not _library.knee_cpu_supported():
    raise ImportError("this CPU lacks instructions that libknee.so uses")
if _library.knee_hash() != 0xf937e53fb06d6fff:
    raise ImportError("libknee.so is from another build than this module")


def _pointer(array):
    return ctypes.c_void_p(array.ctypes.data)


class Model:
    """One state. Make two for two legs."""

    def __init__(self):
        memory = np.zeros(192 + 64, np.uint8)
        self._state = memory[-memory.ctypes.data % 64 :]
        self._input, self._output = np.zeros(INPUTS, np.float32), np.zeros(OUTPUTS, np.float32)
        self._arguments = _pointer(self._state), _pointer(self._input), _pointer(self._output)
        self.reset()

    def reset(self):
        _library.knee_reset(self._arguments[0])
        self.flags = 0

    def restart(self):
        """As `reset`, but keeps any scaling that was set."""
        _library.knee_restart(self._arguments[0])
        self.flags = 0

    def step(self, x):
        """Returns the flat outputs, and sets `flags`."""
        x = np.asarray(x)
        if x.shape != self._input.shape and tuple(n for n in x.shape if n != 1) not in _SHAPES:
            raise ValueError("a step takes %d values, not an array of %s" % (INPUTS, x.shape))
        self._input[...] = x.ravel()
        self.flags = _library.knee_step(*self._arguments)
        return self._output.copy()

    def set_input_scaling(self, mean, std):
        values = [np.array(given, np.float32).reshape(2) for given in (mean, std)]
        if _library.knee_set_input_scaling(self._arguments[0], *map(_pointer, values)):
            raise ValueError("the means must be finite, and the deviations positive")

    def set_output_scaling(self, mean, std):
        values = [np.array(given, np.float32).reshape(1) for given in (mean, std)]
        if _library.knee_set_output_scaling(self._arguments[0], *map(_pointer, values)):
            raise ValueError("the means must be finite, and the deviations positive")
