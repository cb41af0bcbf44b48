"""Python's side of counter.c: exact counts of instructions, and estimates of cycles."""

import ctypes
from ctypes import c_double, c_uint64, c_void_p
from typing import Any

import numpy as np

from onbeat.profiles import Profile
from onbeat.targets.binary import Image
from onbeat.targets.toolchain import host_helper

from .pipeline import PIPELINES, block_cycles

_WAYS = 4
_BLOCK = np.dtype("u8, u8, u8, f8, f8")
_DESCRIBE = ctypes.CFUNCTYPE(None, c_uint64, c_uint64)


class _Cache(ctypes.Structure):
    _fields_ = (("lines", c_void_p), ("sets", c_uint64), ("line_shift", c_uint64), ("miss_cycles", c_double))


class _Counter(ctypes.Structure):
    _fields_ = (
        ("instructions", c_uint64),
        ("cycles", c_double),
        ("read_stalls", c_double),
        ("blocks", c_void_p),
        *((name, c_uint64) for name in ("code_start", "code_size", "last")),
        ("describe", _DESCRIBE),
        *((name, c_double) for name in ("jump_cycles", "surprise_cycles")),
        *((name, _Cache) for name in ("code", "near", "far")),
    )


class Counter:
    """Hooks itself into an emulator. In C, as hooks in Python would be 30 times slower."""

    def __init__(self, emulator: Any, image: Image, profile: Profile) -> None:
        import capstone
        import unicorn

        self._image, self._pipeline = image, PIPELINES.get(profile.core)
        self._emulator, self._read_hook = emulator, None
        self._is_thumb = profile.is_bare_metal
        mode = capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS | capstone.CS_MODE_V8
        self._reader = capstone.Cs(
            *((capstone.CS_ARCH_ARM, mode) if self._is_thumb else (capstone.CS_ARCH_ARM64, 0))
        )
        self._reader.detail = True
        self._code = image.sections[".text"]
        self._blocks, self._lines = np.zeros(len(self._code) // 2 + 1, _BLOCK), list[Any]()
        self._failure: BaseException | None = None
        self._state = state = _Counter(0, 0, 0, self._blocks.ctypes.data, self._code.start, len(self._code))
        state.describe = self._callback = _DESCRIBE(self._describe)
        self._hook(unicorn.UC_HOOK_BLOCK, "on_block", range(2**63))
        if not (pipeline := self._pipeline):
            return

        state.jump_cycles, state.surprise_cycles = pipeline.jump, pipeline.surprise
        miss = profile.wait_states * profile.cycles_per_wait_state + pipeline.line_fill
        state.far = self._cache(profile.data_cache_bytes, profile.line_bytes, miss)
        state.near = self._cache(pipeline.near_cache_bytes, profile.line_bytes, pipeline.near_miss)
        if profile.flash_section:
            slow = image.sections.get(".flash", range(0))
        elif profile.is_bare_metal:
            in_ram = image.sections.get(".ram")
            slow = range(image.start, in_ram.start if in_ram else image.start + len(image.content))
            state.code = self._cache(profile.code_cache_bytes, profile.line_bytes, miss)
        else:
            slow = range(2**63)
        if slow:
            self._read_hook = self._hook(unicorn.UC_HOOK_MEM_READ, "on_read", slow)

    def stop_following_reads(self) -> None:
        """Following them slows the emulator tenfold."""
        from unicorn.unicorn_py3.unicorn import uclib

        if self._read_hook:
            uclib.uc_hook_del(self._emulator._uch, self._read_hook)
            self._emulator.ctl_flush_tb()
        self._read_hook = None

    def take(self) -> tuple[int, float, float]:
        """Since the last call: instructions, cycles, and more cycles that were spent waiting for data."""
        if self._failure:
            raise self._failure
        state = self._state
        counts = state.instructions, state.cycles, state.read_stalls
        state.instructions = state.cycles = state.read_stalls = state.last = 0
        return counts

    def _describe(self, address: int, size: int) -> None:
        try:
            code = self._image.content[address - self._image.start :][:size]
            count, at = 0, 0
            while at < size:
                at += 2 if self._is_thumb and code[at + 1] < 0xE8 else 4
                count += 1
            decoded = list(self._reader.disasm(code, address))
            assert len(decoded) == count, f"cannot decode the block at {address:#x}"
            cycles = block_cycles(self._pipeline, decoded) if self._pipeline else (0, 0)
            self._blocks[(address - self._code.start) // 2] = size, count, 0, *cycles
        except BaseException as error:  # ctypes would print it and go on
            self._failure = error

    def _cache(self, size: int, line_bytes: int, miss_cycles: float) -> _Cache:
        sets = 1 << max(0, (size // line_bytes // _WAYS).bit_length() - 1)
        self._lines.append(np.zeros(sets * _WAYS, np.uint64))
        return _Cache(self._lines[-1].ctypes.data, sets, line_bytes.bit_length() - 1, miss_cycles)

    def _hook(self, kind: int, function: str, addresses: range) -> Any:
        from unicorn.unicorn_py3.unicorn import uclib

        hook, ends = (
            ctypes.cast(host_helper(__package__, "counter.c")[function], c_void_p),
            (addresses[0], addresses[-1]),
        )
        handle, state = ctypes.c_size_t(), ctypes.byref(self._state)
        failed = uclib.uc_hook_add(
            self._emulator._uch, ctypes.byref(handle), kind, hook, state, *map(c_uint64, ends)
        )
        assert not failed
        return handle
