"""The least time that a step could take here: by its multiplications, or by the bytes that it reads."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import perf_counter_ns

import numpy as np

from onbeat.profiles import Profile
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import Compiler, load_library
from onbeat.validation.devices.host import pointer

_CHAINS = 12  # of multiply-adds in each round, as in limits.c


def limit_of(manifest: Manifest) -> tuple[float, str]:
    """The least time in microseconds, and whether the multiplications or the cache set it.

    A forest reads 8 bytes for each level of a tree, and no layer reads more for one multiplication.
    """
    target = manifest.target
    interface = manifest.interface
    given = 4 * (interface.input_size + interface.output_size)
    read = min(manifest.flash_bytes, 8 * manifest.multiplies) + given
    by_cache = read / bandwidth(target, manifest.flash_bytes + given)
    return max((manifest.multiplies / peak(target), "FMA"), (by_cache, "cache"))


@cache
def peak(target: Profile) -> float:
    """Multiply-adds in a microsecond."""
    rounds = 200_000
    kernels = _kernels(target)
    run = _least_time(lambda: kernels.multiply_add(ctypes.c_int64(rounds), ctypes.c_float(0.5)))
    return rounds * _CHAINS * target.instruction_set.lanes / run


def bandwidth(target: Profile, size: int) -> float:
    """Bytes in a microsecond, when so many are read round and round."""
    values = np.zeros(size // 4 + 1024, np.float32) + 1
    width = 4 * target.instruction_set.lanes
    start = values[-values.ctypes.data % 64 // 4 :]
    count = max(8, size // width // 8 * 8)
    kernels = _kernels(target)
    rounds = 2 + 10**8 // (count * width)
    run = _least_time(
        lambda: kernels.read_through(ctypes.c_int64(rounds), pointer(start), ctypes.c_int64(count))
    )
    return rounds * count * width / run


def _least_time(run: Callable[[], object]) -> float:
    times = []
    for _ in range(15):
        start = perf_counter_ns()
        run()
        times.append(perf_counter_ns() - start)
    return min(times) / 1e3


@cache
def _kernels(target: Profile) -> ctypes.CDLL:
    source = f"#define LANES {target.instruction_set.lanes}\n" + Path(__file__).with_suffix(".c").read_text()
    return load_library(Compiler(target).link({"limits.c": source}, "-shared", "-nostdlib"))
