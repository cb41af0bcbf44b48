"""A scratch copy of the package, which this process imports and which takes the faults."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from tools.compare.checkout import link_package

from .catalogue import ROOT, Fault


@contextmanager
def scratch_package() -> Iterator[Path]:
    """Yields the folder of the copy. Equal runs of the C compiler and each library's start are shared."""
    assert "onbeat" not in sys.modules, "the copy must be the first onbeat that this process imports"
    with TemporaryDirectory(prefix="mutants-") as name:
        folder = Path(name)
        package = shutil.copytree(link_package(ROOT, folder / "links") / "onbeat", folder / "copy/onbeat")
        sys.path.insert(0, str(package.parent))
        sys.dont_write_bytecode = False  # each fault imports the copy anew
        (folder / "compiled").mkdir()

        from tests.support.shared_builds import remembering
        from tests.support.shared_libraries import MODULES, sharing_popen

        with (
            patch.dict(MODULES, sklearn=("sklearn.ensemble", "sklearn.gaussian_process", "sklearn.compose")),
            sharing_popen() as popen,
            patch.object(subprocess, "Popen", popen),
            patch.object(subprocess, "run", remembering(subprocess.run, folder / "compiled")),
        ):
            yield package


@contextmanager
def with_fault(package: Path, fault: Fault) -> Iterator[None]:
    """The copy holds the fault meanwhile. It takes effect in a fork that calls `forget_onbeat`."""
    sound_text = fault.read(package)
    path = package / fault.file
    before = path.stat()
    path.write_text(fault.put_into(sound_text))
    os.utime(path, (0, 0))  # Python tells by this time whether its compiled file still holds
    try:
        yield
    finally:
        path.write_text(sound_text)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def forget_onbeat() -> None:
    """Have the next import read all of onbeat again. The libraries that it uses stay loaded."""
    sys.dont_write_bytecode = True
    for name in list(sys.modules):
        if name.partition(".")[0] == "onbeat":
            del sys.modules[name]
