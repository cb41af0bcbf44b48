"""Runs and times the shipped library on a Linux board. It is the host's side of runner.c."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from time import monotonic

import numpy as np

from onbeat.compiler.errors import CannotRunError
from onbeat.compiler.ops import Array
from onbeat.profiles import Profile
from onbeat.profiles.cores import CORES
from onbeat.targets.binary import load_image
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import Compiler

from .device import Machine
from .shell import Shell, ssh_command

_LOAD, _RESET, _ROWS, _STEPS, _PASS, _TICKS, _PRIORITY, _FILE, _CPU = range(1, 10)
_SLOWEST_MULTIPLY_S = 1e-7  # under an emulator, until a step has been timed


class LinuxBoard:
    def __init__(self, manifest: Manifest, library: bytes, host: str) -> None:
        command = ssh_command(host)
        self.manifest, target = manifest, manifest.target
        self._step_s = 1e-4 + manifest.multiplies * _SLOWEST_MULTIPLY_S
        runner = runner_program(target.machine)
        self._shell = Shell(host, command, f"head -c {len(runner)} > runner && chmod +x runner && ./runner")
        try:
            self._start(runner, library)
        except BaseException:
            self.close()
            raise

    def _start(self, runner: bytes, library: bytes) -> None:
        manifest, shell, target = self.manifest, self._shell, self.manifest.target
        try:
            shell.send(runner)
            shell.receive(8)
        except CannotRunError:
            if shell.machine == target.machine:
                raise
            raise CannotRunError(
                f"{shell.host} is {shell.machine}, but {manifest.name} was built for {target.machine}.",
                "Build it with that board's --target. A Raspberry Pi needs a 64-bit system.",
            ) from None
        image, interface = load_image(library), manifest.interface
        entries = [image.symbols[f"{manifest.name}_{entry}"] for entry in ("step", "reset", "cpu_supported")]
        sizes = manifest.ram_bytes, interface.input_size, interface.output_size
        if not any(self._ask(_LOAD, image.start, len(image.content), *entries, *sizes, then=image.content)):
            raise CannotRunError(
                f"the CPU of {shell.host} lacks instructions that {target.name} needs.",
                "Build for a target that it has.",
            )
        self.reset()
        self._cpuinfo, board = self._read("/proc/cpuinfo"), self._read("/proc/device-tree/model")
        cpu = re.search(r"^model name\s*: (.*)$", self._cpuinfo, re.MULTILINE)
        self.model = board or (cpu[1] if cpu else shell.machine)
        # QEMU's own board has that name, and can pose as any core.
        self.is_emulated = shell.machine != target.machine or (bool(target.core) and "dummy-virt" in board)
        self.place = f"{'an emulator on ' * self.is_emulated}{shell.host} ({self.model})"

    def close(self) -> None:
        self._shell.close()

    def reset(self) -> None:
        self._ask(_RESET)

    def steps(self, rows: Array) -> tuple[Array, Array]:
        parts, done = [], 0
        while done < len(rows):
            # About a second's work at a time, so that a board that hangs is noticed soon.
            self.take_rows(part := rows[done : done + max(1, int(1 / self._step_s))])
            start = monotonic()
            parts.append(np.frombuffer(self._ask(_STEPS, steps=len(part)), "<f4").reshape(len(part), -1))
            self._step_s, done = (monotonic() - start) / len(part), done + len(part)
        results = np.concatenate(parts)
        return results[:, :-1].copy(), results[:, -1].astype(np.int32)

    def take_rows(self, rows: Array) -> None:
        self._row_count = len(rows)
        self._ask(_ROWS, len(rows), then=np.ascontiguousarray(rows, "<f4").tobytes())

    def mean(self, steps: int | None = None) -> float:
        steps = min(steps or self._row_count, self._row_count)
        mean = int.from_bytes(self._ask(_PASS, steps, steps=steps), "little") / steps
        self._step_s = mean / 1e9 + 1e-6
        return mean

    def ticks(self, count: int, period: int = 0, nap: int = 0) -> tuple[Array, Array]:
        reply = self._ask(_TICKS, count, period, nap, steps=count, waits_s=count * period / 1e9)
        starts, ends = np.frombuffer(reply, "<i8").reshape(2, -1)
        return starts, ends

    @contextmanager
    def real_time_priority(self) -> Iterator[bool]:
        yield any(self._ask(_PRIORITY))

    def machine(self) -> Machine:
        """Ask right after a run, while the clock is still what it was."""
        folder = f"/sys/devices/system/cpu/cpu{int.from_bytes(self._ask(_CPU), 'little')}/cpufreq"
        khz = self._read(f"{folder}/scaling_cur_freq")
        stated = re.search(r"^cpu MHz\s*: ([\d.]+)$", self._cpuinfo, re.MULTILINE)
        clock = int(khz) / 1e3 if khz.isdecimal() else float(stated[1]) if stated else None
        return Machine(self.model, self._read(f"{folder}/scaling_governor") or None, clock)

    @property
    def warnings(self) -> list[str]:
        target, parts = self.manifest.target, re.findall(r"^CPU part\s*: (\w+)$", self._cpuinfo, re.MULTILINE)
        if not target.core or f"{CORES[target.core].part:#05x}" in parts:
            return []
        return [f"{self._shell.host} has no {target.core}, so these are not the times of a {target.name}."]

    def _read(self, path: str) -> str:
        return self._ask(_FILE, len(path), then=path.encode()).decode(errors="replace").strip("\0\n")

    def _ask(self, kind: int, *numbers: int, then: bytes = b"", steps: int = 0, waits_s: float = 0) -> bytes:
        self._shell.send(struct.pack("<9q", kind, *numbers, *[0] * (8 - len(numbers))) + then)
        length = self._shell.receive(8, waits_s + 5 * steps * self._step_s)
        return self._shell.receive(int.from_bytes(length, "little"))


@cache
def runner_program(machine: str) -> bytes:
    source = (files(__package__) / "timing.c").read_text() + (files(__package__) / "runner.c").read_text()
    compiler = Compiler(Profile("", machine, f"{machine}-linux-none", "plain"))
    return compiler.link({"runner.c": source}, "-nostdlib", "-static", "-s")
