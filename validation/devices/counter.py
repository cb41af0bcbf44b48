"""Counts an emulated core's instructions, and estimates its cycles. This is Python's side of counter.c."""

import ctypes
from ctypes import c_double, c_uint64, c_void_p
from typing import Any, NamedTuple

import numpy as np

from onbeat.compiler.ops import Array
from onbeat.profiles import Profile
from onbeat.profiles.cores import CORES
from onbeat.profiles.pipeline import Pipeline
from onbeat.targets.binary import Image
from onbeat.targets.toolchain import host_helper

from .pipeline import block_cycles

_EACH_ADDRESS = range(2**63)
_WIDE_THUMB = 0xE8  # a Thumb instruction whose second byte is at least this takes four bytes, not two

# From here to `_State`, these repeat the declarations of counter.c.
_WAYS = 4
_BLOCK = np.dtype(
    [("size", "u8"), ("instructions", "u8"), ("successor", "u8"), ("cycles", "f8"), ("looping_cycles", "f8")]
)
_Describe = ctypes.CFUNCTYPE(None, c_uint64, c_uint64)


class _Cache(ctypes.Structure):
    """`cache` in counter.c."""

    _fields_ = (("lines", c_void_p), ("sets", c_uint64), ("line_shift", c_uint64), ("miss_cycles", c_double))


class _State(ctypes.Structure):
    """`counter` in counter.c."""

    _fields_ = (
        ("instructions", c_uint64),
        ("cycles", c_double),
        ("read_stalls", c_double),
        ("blocks", c_void_p),
        ("code_start", c_uint64),
        ("code_size", c_uint64),
        ("last", c_uint64),
        ("describe", _Describe),
        ("jump_cycles", c_double),
        ("surprise_cycles", c_double),
        ("code", _Cache),
        ("near", _Cache),
        ("far", _Cache),
    )


class Reading(NamedTuple):
    """What has run since the counter was last read."""

    instructions: int
    cycles: float
    read_stalls: float  # further cycles that were spent waiting for data


class Counter:
    """Hooks itself into an emulator. The hooks are in C, as hooks in Python would be 30 times slower."""

    def __init__(self, emulator: Any, image: Image, profile: Profile) -> None:
        import unicorn

        self._emulator = emulator
        self._image = image
        self._code = image.sections[".text"]
        self._is_thumb = profile.is_bare_metal
        self._disassembler = _disassembler(self._is_thumb)
        self._pipeline = CORES[profile.core].pipeline if profile.core else None
        self._failure: BaseException | None = None
        self._read_hook: ctypes.c_size_t | None = None
        # The C holds pointers to these three.
        self._blocks = np.zeros(len(self._code) // 2 + 1, _BLOCK)
        self._cache_lines = list[Array]()
        self._callback = _Describe(self._describe)
        self._state = _State(
            blocks=self._blocks.ctypes.data,
            code_start=self._code.start,
            code_size=len(self._code),
            describe=self._callback,
        )
        self._add_hook(unicorn.UC_HOOK_BLOCK, "on_block", _EACH_ADDRESS)
        if self._pipeline:
            self._model_stalls(profile, self._pipeline)

    def stop_following_reads(self) -> None:
        """Count no more stalls for data. Following each read slows the emulator tenfold."""
        from unicorn.unicorn_py3.unicorn import uclib

        if self._read_hook:
            uclib.uc_hook_del(self._emulator._uch, self._read_hook)
            self._emulator.ctl_flush_tb()
        self._read_hook = None

    def take(self) -> Reading:
        """Read the counts, and start them from 0."""
        if self._failure:
            raise self._failure
        state = self._state
        reading = Reading(state.instructions, state.cycles, state.read_stalls)
        state.instructions = state.cycles = state.read_stalls = state.last = 0
        return reading

    def _model_stalls(self, profile: Profile, pipeline: Pipeline) -> None:
        """Tell the hooks what branches and cache misses cost, and which memory lies behind the caches."""
        import unicorn

        state = self._state
        image = self._image
        state.jump_cycles = pipeline.jump
        state.surprise_cycles = pipeline.surprise
        state.far = self._cache(profile.data_cache_bytes, profile.line_bytes, profile.miss_cycles)
        state.near = self._cache(pipeline.near_cache_bytes, profile.line_bytes, pipeline.near_miss)
        if profile.flash_section:  # the board copies all else to RAM
            slow_memory = image.sections.get(".flash", range(0))
        elif profile.is_bare_metal:  # code and constants stay in flash
            in_ram = image.sections.get(".ram")
            slow_memory = range(image.start, in_ram.start if in_ram else image.start + len(image.content))
            state.code = self._cache(profile.code_cache_bytes, profile.line_bytes, profile.miss_cycles)
        else:
            slow_memory = _EACH_ADDRESS
        if slow_memory:
            self._read_hook = self._add_hook(unicorn.UC_HOOK_MEM_READ, "on_read", slow_memory)

    def _describe(self, address: int, size: int) -> None:
        """The C calls this when it first meets a block, which is a run of instructions with no branch."""
        try:
            offset = address - self._image.start
            code = self._image.content[offset : offset + size]
            count = _count_instructions(code, self._is_thumb)
            decoded = list(self._disassembler.disasm(code, address))
            assert len(decoded) == count, f"cannot decode the block at {address:#x}"
            cycles = block_cycles(self._pipeline, decoded) if self._pipeline else (0, 0)
            self._blocks[(address - self._code.start) // 2] = size, count, 0, *cycles
        except BaseException as error:  # ctypes would print it and go on
            self._failure = error

    def _cache(self, size: int, line_bytes: int, miss_cycles: float) -> _Cache:
        sets = 1 << max(0, (size // line_bytes // _WAYS).bit_length() - 1)  # rounded down to a power of 2
        lines = np.zeros(sets * _WAYS, np.uint64)
        self._cache_lines.append(lines)
        return _Cache(lines.ctypes.data, sets, line_bytes.bit_length() - 1, miss_cycles)

    def _add_hook(self, kind: int, function: str, addresses: range) -> ctypes.c_size_t:
        """unicorn's Python interface takes only Python functions, so this goes to its C library."""
        from unicorn.unicorn_py3.unicorn import uclib

        hook = ctypes.cast(host_helper(__package__, "counter.c")[function], c_void_p)
        handle = ctypes.c_size_t()
        first, last = c_uint64(addresses[0]), c_uint64(addresses[-1])
        failed = uclib.uc_hook_add(
            self._emulator._uch, ctypes.byref(handle), kind, hook, ctypes.byref(self._state), first, last
        )
        assert not failed
        return handle


def _disassembler(is_thumb: bool) -> Any:
    import capstone

    if is_thumb:
        mode = capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS | capstone.CS_MODE_V8
        disassembler = capstone.Cs(capstone.CS_ARCH_ARM, mode)
    else:
        disassembler = capstone.Cs(capstone.CS_ARCH_ARM64, 0)
    disassembler.detail = True
    return disassembler


def _count_instructions(code: bytes, is_thumb: bool) -> int:
    """By their lengths alone. The disassembler would stop silently at one that it does not know."""
    count = 0
    offset = 0
    while offset < len(code):
        offset += 2 if is_thumb and code[offset + 1] < _WIDE_THUMB else 4
        count += 1
    return count
