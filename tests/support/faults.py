"""Puts a fault into a bundle, as a faulty compiler would."""

from onbeat.targets.toolchain import Compiler
from tests.support.projects import replace_file


def miscompiled(bundle, old, new):
    """Replaces a piece of the bundle's C source, and compiles its library again."""
    manifest = bundle.manifest
    source = bundle.read(f"{manifest.name}.c").decode()
    assert source.count(old) == 1
    source = source.replace(old, new)
    replace_file(bundle.path, f"{manifest.name}.c", source.encode())
    library = Compiler(manifest.target).library(manifest.name, "", source).files[manifest.library_file]
    replace_file(bundle.path, manifest.library_file, library)
