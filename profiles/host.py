"""What Linux tells about the machine that onbeat runs on."""

import platform
import re
from functools import cache
from pathlib import Path


def host_cpu() -> str:
    """The name of this board or, where it has none, of its CPU."""
    board = Path("/proc/device-tree/model")
    name = board.read_text().strip("\0\n") if board.exists() else _cpu_info("model name")
    return name or platform.machine()


def host_features() -> list[str]:
    """The extensions that this CPU has. Linux lists them under one key on x86, and another on Arm."""
    return (_cpu_info("flags") or _cpu_info("Features") or "").split()


@cache
def _cpu_info(key: str) -> str | None:
    source = Path("/proc/cpuinfo")
    if not source.exists():
        return None
    found = re.search(rf"^{key}\s*: (.*)$", source.read_text(), re.MULTILINE)
    return found[1] if found else None
