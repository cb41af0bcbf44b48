"""Python's side of timing.c."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.profiles import host_cpu
from onbeat.targets.toolchain import host_helper

from .device import Machine
from .host import pointer


class ThisMachine:
    @contextmanager
    def real_time_priority(self) -> Iterator[bool]:
        """Run this thread as a control loop would run, if the user may. Yields whether it does."""
        policy, parameters = os.sched_getscheduler(0), os.sched_getparam(0)
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(max(1, parameters.sched_priority)))
        except OSError:
            granted = False
        else:
            granted = True
        try:
            yield granted
        finally:
            if granted:
                os.sched_setscheduler(0, policy, parameters)

    def machine(self) -> Machine:
        return Machine(host_cpu())


class Stopwatch(ThisMachine):
    """Times any C function with the step's signature over rows of inputs. Times are in nanoseconds."""

    def __init__(
        self, step: Any, state: ctypes.c_void_p, rows: Array, output_size: int, cc: str | None = None
    ) -> None:
        self._harness = host_helper(__package__, "timing.c", cc)
        self._harness.onbeat_time_pass.restype = self._harness.onbeat_time_ticks.restype = ctypes.c_int64
        self._rows = np.ascontiguousarray(rows, np.float32)
        self._input, self._output = np.zeros(rows.shape[1], np.float32), np.zeros(output_size, np.float32)
        self._step, self._state = step, state

    def mean(self, steps: int | None = None) -> float:
        """Of one pass over the rows, free of the clock's own cost."""
        steps = min(steps or len(self._rows), len(self._rows))
        return self._harness.onbeat_time_pass(*self._arguments(steps)) / steps

    def ticks(self, count: int, period: int = 0, nap: int = 0) -> tuple[Array, Array]:
        """When each tick started and ended."""
        starts, ends = np.full(count, -1, np.int64), np.full(count, -1, np.int64)
        pacing = pointer(self._input), *map(ctypes.c_int64, (count, period, nap))
        done = self._harness.onbeat_time_ticks(
            *self._arguments(len(self._rows)), *pacing, pointer(starts), pointer(ends)
        )
        return starts[:done], ends[:done]

    def _arguments(self, rows: int) -> tuple[Any, ...]:
        sizes = map(ctypes.c_int64, (rows, self._rows.shape[1]))
        return self._step, self._state, pointer(self._rows), *sizes, pointer(self._output)
