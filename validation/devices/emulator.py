"""Runs the shipped Arm code in unicorn, in just the RAM and stack that the bundle states."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onbeat.compiler.errors import CannotRunError, CompilerBugError, InputError
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array
from onbeat.profiles import Profile
from onbeat.targets.binary import load_image, needs_helpers
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import link_alone

from .counter import Counter

_RAM, _RETURN, _PAGE = 0x40000000, 0x1000, 4096
_PAINT, _GAP = b"\xa5", 4096
_FOLLOWED_INSTRUCTIONS = 5e6
_MODELS = {"cortex-m0plus": "M0", "cortex-m4": "M4", "cortex-m33": "M33", "cortex-m7": "M7"}


@dataclass(frozen=True)
class Counts:
    """One entry for each step. The stalls for data are those of the first steps only."""

    instructions: Array
    cycles: Array
    read_stalls: Array
    period: int

    @property
    def typical_cycles(self) -> float:
        return float(np.median(self.each))

    @property
    def worst_cycles(self) -> float:
        if self.period == 1:
            return float(self.cycles.max() + self.read_stalls.max())
        return float(self.each.max())

    @property
    def each(self) -> Array:
        """With the stalls, which differ from slice to slice of a spread model."""
        stalls = self.read_stalls[: self.period] if self.period > 1 else np.median(self.read_stalls)
        return self.cycles + np.resize(stalls, len(self.cycles))


def rough_instructions(manifest: Manifest) -> float:
    """Of a step, to decide how much to emulate before any has been counted."""
    is_integer = manifest.quantization and all(x.startswith("int") for x in manifest.quantization.formats)
    each = 3 if manifest.target.has_fpu else 6 if is_integer else 150
    return 1000 + manifest.multiplies * each / manifest.interface.spread_over


class Core:
    """An emulated core that holds a library, and `ram_bytes` of RAM from `ram` on."""

    ram = _RAM

    def __init__(self, profile: Profile, name: str, library: bytes, ram_bytes: int) -> None:
        import unicorn
        from unicorn import arm64_const as a64
        from unicorn import arm_const as arm

        self._name = name
        if profile.is_bare_metal:
            library = link_alone(profile, name, library, needs_helpers(library))
            # UC_MODE_MCLASS would make each core an M33.
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
            self.cpu.ctl_set_cpu_model(getattr(arm, f"UC_CPU_ARM_CORTEX_{_MODELS[profile.core]}"))
            self._registers = [getattr(arm, f"UC_ARM_REG_{r}") for r in ("SP", "LR", "R0", "R1", "R2")]
        elif profile.machine == "aarch64":
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM64, unicorn.UC_MODE_ARM)
            is_newer = profile.cpu_features or profile.dot_product
            self.cpu.ctl_set_cpu_model(a64.UC_CPU_ARM64_MAX if is_newer else a64.UC_CPU_ARM64_A57)
            self.cpu.reg_write(a64.UC_ARM64_REG_CPACR_EL1, 3 << 20)  # turns NEON on
            self._registers = [getattr(a64, f"UC_ARM64_REG_{r}") for r in ("SP", "LR", "X0", "X1", "X2")]
        else:
            raise InputError(f"the emulator runs Arm code, and {profile.name} is not Arm.", "Use --on host.")
        self._image, self._profile = load_image(library), profile
        start, content, fixed = (
            self._image.start,
            self._image.content,
            unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC,
        )
        self.cpu.mem_map(start, len(content) + -len(content) % _PAGE, fixed)
        self.cpu.mem_write(start, content)
        self.cpu.mem_map(_RETURN, _PAGE, fixed)
        self.cpu.mem_map(_RAM, ram_bytes + -ram_bytes % _PAGE, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        self.cpu.mem_write(_RAM, _PAINT * ram_bytes)

    def counter(self) -> Counter:
        """Counts from here on."""
        counter = Counter(self.cpu, self._image, self._profile)
        self.cpu.ctl_flush_tb()  # code that has run was translated without the hooks
        return counter

    def on_call(self, function: str, notify: Callable[[int], None]) -> None:
        """Tells the function's first argument."""
        from unicorn import UC_HOOK_CODE

        address = self._image.symbols[f"{self._name}_{function}"] & ~1
        self.cpu.hook_add(
            UC_HOOK_CODE, lambda *_: notify(self.cpu.reg_read(self._registers[2])), None, address, address
        )

    def call(self, function: str, stack: int, *arguments: int) -> int:
        from unicorn import UcError

        values = stack, _RETURN | self._profile.is_bare_metal, *arguments
        for register, value in zip(self._registers, values, strict=False):
            self.cpu.reg_write(register, value)
        try:
            self.cpu.emu_start(self._image.symbols[f"{self._name}_{function}"], _RETURN)
        except UcError as error:
            raise CannotRunError(
                f"the code of {self._name} faulted on the emulated core: {error}.",
                "Check the profile's core and --cc. If they are right, please report it with the model.",
            ) from None
        return self.cpu.reg_read(self._registers[2])


class Emulator:
    """The stack, the state, the input and the output lie between gaps of paint, which must stay untouched."""

    place = "the emulator"

    def __init__(self, manifest: Manifest, library: bytes) -> None:
        self.manifest = manifest
        interface: Interface = manifest.interface
        sizes = manifest.stack_bytes, manifest.ram_bytes, 4 * interface.input_size, 4 * interface.output_size
        end, self._parts = _RAM + _GAP, []
        for size in sizes:
            self._parts.append(range(end, end + size))
            end += size + -size % 64 + _GAP
        stack, *self._arguments = (part.start for part in self._parts)
        self._stack_top = stack + manifest.stack_bytes + -manifest.stack_bytes % 16
        self._parts[0] = range(self._stack_top - manifest.stack_bytes, self._stack_top)
        self._core = Core(manifest.target, manifest.name, library, end - _RAM)
        self._counter: Counter | None = None
        self._total, self._stalls = 0, list[float]()
        self.reset()

    def reset(self) -> None:
        self._core.call("reset", self._stack_top, self._arguments[0])

    def steps(self, rows: Array) -> tuple[Array, Array]:
        outputs = np.zeros((len(rows), self.manifest.interface.output_size), np.float32)
        flags = np.zeros(len(rows), np.int32)
        for i, row in enumerate(rows):
            flags[i] = self._step(row)
            outputs[i] = np.frombuffer(self._core.cpu.mem_read(self._arguments[2], outputs[i].nbytes), "<f4")
        self._check_gaps()
        return outputs, flags

    def count(self, rows: Array, most_instructions: float = np.inf) -> Counts:
        """Ends early once that many instructions have run."""
        self._counter = counter = self._counter or self._core.counter()
        counter.take()
        counts, total, period = [], 0, self.manifest.interface.spread_over
        for row in rows:
            self._step(row)
            counts.append(counter.take())
            if self._total < _FOLLOWED_INSTRUCTIONS or len(self._stalls) < max(3, period):
                self._stalls.append(counts[-1][2])
            else:
                counter.stop_following_reads()
            self._total += counts[-1][0]
            # The first step finds the caches cold, so a typical one needs two more.
            if (total := total + counts[-1][0]) >= most_instructions and len(counts) >= max(3, period):
                break
        self._check_gaps()
        instructions, cycles, _ = np.array(counts).T
        return Counts(instructions.astype(np.int64), cycles, np.array(self._stalls), period)

    def count_between_marks(self, rows: Array, marks: int, most_instructions: float) -> Array:
        """For a build that calls NAME_mark: how often each came, and the instructions and cycles
        up to the next.
        """
        totals, last = np.zeros((marks, 3)), 0

        def note(mark: int) -> None:
            nonlocal last
            instructions, cycles, stalls = counter.take()
            totals[last, 1:] += instructions, cycles + stalls
            totals[last := mark, 0] += 1

        self._core.on_call("mark", note)
        counter = self._core.counter()
        for i, row in enumerate(rows):
            self._step(row)
            if totals[:, 1].sum() >= most_instructions and i >= max(
                1, self.manifest.interface.spread_over - 1
            ):
                break
        return totals

    @property
    def stack_used(self) -> int:
        """The most so far, in bytes."""
        return len(self._core.cpu.mem_read(_RAM, self._stack_top - _RAM).lstrip(_PAINT))

    def _step(self, row: Array) -> int:
        self._core.cpu.mem_write(self._arguments[1], row.astype("<f4").tobytes())
        return self._core.call("step", self._stack_top, *self._arguments) & 0xFFFF

    def _check_gaps(self) -> None:
        gaps = [(self._parts[0].start - _GAP, "stack")]
        gaps += zip((part.stop for part in self._parts[1:]), ("state", "input", "output"), strict=True)
        for start, name in gaps:
            if self._core.cpu.mem_read(start, _GAP) != _PAINT * _GAP:
                raise CompilerBugError(
                    f"{self.manifest.name} ran past the {name} that its manifest states.",
                    "Build it again. If that does not help, please report it with the model.",
                )
