"""Runs a shipped AVX-512 library in Bochs, which has those instructions where QEMU and unicorn do not.

Bochs 2.7 gives 0 for KSHIFTLW and KSHIFTRW by 15, so look for those first if only this run differs.
"""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from onbeat.targets.binary import load_image

TABLES = 0xFF00000  # as in bochs.S
WRITABLE = 0x03
ONE_GIGABYTE = 0x80
SETTINGS = f"""
romimage: file=rom
cpu: model=tigerlake, reset_on_triple_fault=0
megs: 512
optramimage1: file=ram, address={TABLES:#x}
display_library: term
port_e9_hack: enabled=1
speaker: enabled=0
sound: driver=dummy
log: log
panic: action=fatal
"""


def memory(manifest, library, rows):
    """Page tables that map each address to itself, the job, the library and the rows. The state follows."""
    image = load_image(library)
    first_row = image.start + len(image.content) // 64 * 64 + 64
    state = first_row + rows.nbytes // 64 * 64 + 64
    functions = [image.symbols[f"{manifest.name}_{name}"] for name in ("reset", "step")]
    sizes = [len(rows), rows[0].nbytes, 4 * manifest.interface.output_size]
    words = np.zeros((image.start - TABLES) // 8, np.uint64)
    words[[0, 512]] = TABLES + 4096 | WRITABLE, ONE_GIGABYTE | WRITABLE
    words[1024:1032] = [*functions, first_row, *sizes, state, state + manifest.ram_bytes]
    return words.tobytes() + image.content.ljust(first_row - image.start, b"\0") + rows.tobytes()


def steps_in_bochs(bochs, manifest, library, rows):
    """The outputs and flags of a step for each row, from a reset."""
    width = manifest.interface.output_size
    with TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["as", Path(__file__).with_suffix(".S"), "-o", "rom.o"], cwd=folder, check=True)
        subprocess.run(["objcopy", "-O", "binary", "-j", ".text", "rom.o", "rom"], cwd=folder, check=True)
        (folder / "ram").write_bytes(memory(manifest, library, np.asarray(rows, np.float32)))
        (folder / "settings").write_text(SETTINGS)
        done = subprocess.run(
            [bochs, "-q", "-f", "settings"],
            cwd=folder,
            env=os.environ | {"TERM": "dumb"},
            input=b"c\nq\n",  # Debian's Bochs starts in its debugger
            capture_output=True,
            timeout=600,
        )
        assert b"shutdown requested" in done.stderr, (folder / "log").read_text()[-3000:]
    printed = done.stdout.partition(b"<bochs:1> c\n")[2]
    results = np.frombuffer(printed, np.float32, len(rows) * (width + 1)).reshape(len(rows), -1).copy()
    return results[:, :-1], results[:, -1].view(np.int32)
