"""Keeps a bundle whose inputs have not changed.

A stamp beside it holds their hash, and that of its manifest.
"""

from functools import cache
from hashlib import file_digest, sha256
from importlib.metadata import version
from pathlib import Path

import msgspec

from onbeat.compiler.errors import InputError
from onbeat.compiler.program import Program
from onbeat.driver.stages.assemble import BuildOptions
from onbeat.profiles import Profile
from onbeat.targets.manifest import MANIFEST
from onbeat.targets.store import write_file
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.read import split_part
from onbeat.validation.parity.digests import fingerprint

_SHAPE_A_BUILD = ("numpy", "pywavelets", "scipy", "treelite", "ziglang")


def key_of(program: Program, profile: Profile, options: BuildOptions) -> str:
    paths = [program.recipe_path, program.model.path, options.data or program.data_path]
    files = [(str(path.resolve()), _hash(split_part(path)[0])) for path in paths if path]
    facts = _own_code(), fingerprint(program), program.recipe, profile, files, options.columns
    return sha256(msgspec.json.encode(facts)).hexdigest()


def cached(folder: Path, key: str) -> Bundle | None:
    """A bundle that was changed is an error, as it may be the one that ships."""
    stamp = _stamp(folder).read_text(errors="replace").split() if _stamp(folder).is_file() else []
    if stamp[:1] != [key] or not folder.is_dir() or not any(folder.iterdir()):
        return None
    try:
        if stamp[1:] != [_hash(folder / MANIFEST)]:
            raise InputError(f"{folder / MANIFEST} has changed since the build.")
        (bundle := Bundle(folder)).check_files()
    except InputError as error:
        raise InputError(error.cause, "Find out what changed it. --no-cache then builds it again.") from None
    return bundle


def remember(folder: Path, key: str) -> None:
    write_file(_stamp(folder), f"{key}\n{_hash(folder / MANIFEST)}\n".encode())


def _stamp(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.stamp")


def _hash(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


@cache
def _own_code() -> str:
    """Not the version, which stays the same while onbeat is worked on."""
    package = Path(__file__).parents[2]
    files = (
        path
        for folder in ("compiler", "targets", "validation", "driver")
        for path in sorted((package / folder).rglob("*"))
    )
    hashes = [_hash(path) for path in files if path.suffix in (".py", ".h", ".c", ".in")]
    return sha256(" ".join([*hashes, *map(version, _SHAPE_A_BUILD)]).encode()).hexdigest()
