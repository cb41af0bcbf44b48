"""The places where a bundle runs: this machine, the emulator, or a board."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from onbeat.compiler.errors import InputError
from onbeat.profiles import HOST
from onbeat.targets.manifest import Manifest

from .emulator import Emulator
from .host import Device, Runner
from .runtimes import RuntimeRunner
from .serial_link import SerialBoard
from .shell import ssh_command
from .ssh import LinuxBoard

EMULATOR = "emulator"


def split_place(manifest: Manifest, where: str | None) -> tuple[str, str]:
    """The kind of place and its address. A board's bundle goes to the emulator unless told otherwise."""
    target, is_c = manifest.target, manifest.runtime == "c"
    if where is None:
        is_elsewhere = target.core or (target.machine == "aarch64" and target.lacking_here)
        return (EMULATOR if is_c and is_elsewhere else HOST), ""
    kind, colon, address = where.partition(":")
    if kind not in (("serial", "ssh") if colon else (HOST, EMULATOR)):
        raise InputError(f"there is no --on {where}.", "Use host, emulator, serial:PORT or ssh:HOST.")
    if not is_c:
        fitting = [HOST, *["ssh:HOST"] * (manifest.runtime == "tensorrt")]
    elif target.is_bare_metal:
        fitting = [EMULATOR, "serial:PORT"]
    else:
        fitting = [HOST, *[EMULATOR] * (target.machine == "aarch64"), "ssh:HOST"]
    # On the host, the bundle is refused for what this machine lacks.
    if kind != HOST and kind not in (place.partition(":")[0] for place in fitting):
        built_for = target.name if is_c else f"--runtime {manifest.runtime}"
        raise InputError(
            f"a bundle for {built_for} cannot run --on {kind}.", f"Use --on {' or '.join(fitting)}."
        )
    return kind, address


@contextmanager
def open_device(manifest: Manifest, library: bytes, where: str | None = None) -> Iterator[Device]:
    kind, address = split_place(manifest, where)
    if manifest.runtime != "c":
        if kind != HOST:
            raise InputError("trtexec runs only the cases that the bundle holds.", "Use verify or profile.")
        yield RuntimeRunner(manifest, library)
    elif kind in (HOST, EMULATOR):
        yield (Runner if kind == HOST else Emulator)(manifest, library)
    elif kind == "serial":
        with closing(SerialBoard(manifest, address)) as board:
            yield board
    else:
        with closing(LinuxBoard(manifest, library, address, ssh_command(address))) as remote:
            yield remote
