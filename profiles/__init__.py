"""What onbeat knows about each target: one TOML file for each."""

import platform
import re
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from .cores import CORES

FORMAT_VERSION = 1
HOST = "host"

Count = Annotated[int, msgspec.Meta(ge=0, le=2**48)]
Section = Annotated[str, msgspec.Meta(pattern=r"^(\.[\w.]+)?\Z")]
CacheBytes = Annotated[int, msgspec.Meta(ge=0, le=2**28)]


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    description: str
    machine: str
    triple: Annotated[str, msgspec.Meta(pattern=r"^\w[\w.-]*$")]
    kernels: Literal["plain", "avx2", "avx512", "neon", "cortex-m"]
    cpu_features: tuple[str, ...] = ()
    # Only machine options: others could make the compiler load or write files.
    compiler_flags: tuple[Annotated[str, msgspec.Meta(pattern=r"^-m(?!llvm)[\w.+=-]+$")], ...] = ()
    format: Annotated[int, msgspec.Meta(le=FORMAT_VERSION)] = FORMAT_VERSION
    name: str = ""
    # A board gives these. Without a core, a profile stands for any machine of its kind.
    core: str = ""
    clock_mhz: Annotated[float, msgspec.Meta(ge=0, le=1e5)] = 0
    flash_bytes: Count = 0
    ram_bytes: Count = 0
    wait_states: Annotated[int, msgspec.Meta(ge=0, le=10**5)] = 0  # for each line that no cache holds
    cycles_per_wait_state: Annotated[int, msgspec.Meta(ge=1, le=100)] = 1
    line_bytes: Literal[4, 8, 16, 32, 64, 128] = 16
    code_cache_bytes: CacheBytes = 0
    data_cache_bytes: CacheBytes = 0
    # Where set, the board copies all code and constants to RAM but those in this section.
    flash_section: Section = ""
    ram_section: Section = ""  # which the board copies to RAM; an integer network's tables go there
    jetpack: Literal["", "4.6", "5.1", "6.2"] = ""

    def __post_init__(self) -> None:
        if self.core not in CORES and (self.core or self.is_bare_metal):
            raise ValueError(f"`core` must be one of {', '.join(CORES)}")
        if self.core and CORES[self.core].machine != self.machine:
            raise ValueError(f'a {self.core} needs `machine = "{CORES[self.core].machine}"`')
        if self.core and not (self.clock_mhz and self.flash_bytes and self.ram_bytes):
            raise ValueError("a profile with a `core` needs `clock_mhz`, `flash_bytes` and `ram_bytes`")

    @property
    def is_bare_metal(self) -> bool:
        return self.triple.startswith("thumb")

    @property
    def has_fpu(self) -> bool:
        return not self.is_bare_metal or self.triple.endswith("hf")

    @property
    def dot_product(self) -> str:
        return CORES[self.core].dot_product if self.core else ""

    @property
    def lacking_here(self) -> list[str]:
        """What this machine would need to run the profile's code."""
        if self.is_bare_metal:
            return [f"a {self.core}"]
        if self.machine != platform.machine() or platform.system() != "Linux":
            return [f"Linux on {self.machine}"]
        present = (_host_facts("flags") or _host_facts("Features")).split()
        return [feature for feature in self.cpu_features if feature not in present]


@cache
def builtin_profiles() -> dict[str, Profile]:
    """By name. `host` is the widest profile that runs on this machine."""
    profiles = {
        path.stem: msgspec.structs.replace(
            msgspec.toml.decode(path.read_bytes(), type=Profile), name=path.stem
        )
        for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda path: path.stem)
    }
    machine = platform.machine()
    plain = Profile("This machine: plain C99", machine, f"{machine}-linux-gnu", "plain", name=HOST)
    runnable = [profile for profile in profiles.values() if not profile.core and not profile.lacking_here]
    return {HOST: max(runnable, key=lambda profile: len(profile.cpu_features), default=plain), **profiles}


def host_cpu() -> str:
    board = Path("/proc/device-tree/model")
    name = board.read_text().strip("\0\n") if board.exists() else _host_facts("model name")
    return name or platform.machine()


@cache
def _host_facts(key: str) -> str:
    source = Path("/proc/cpuinfo")
    found = re.search(rf"^{key}\s*: (.*)$", source.read_text(), re.MULTILINE) if source.exists() else None
    return found[1] if found else ""
