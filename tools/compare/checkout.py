"""Makes the onbeat of a commit, or of the working tree, importable without installing it."""

import io
import shutil
import subprocess
import tarfile
import tomllib
from pathlib import Path

from .cases import ROOT


def full_hash(commit: str) -> str:
    return _git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()


def extract(commit: str, folder: Path) -> Path:
    """The commit's files, in a folder that later runs use again."""
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(_git("archive", commit))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def link_package(tree: Path, folder: Path) -> Path:
    """Lay out the tree's folders as the package `onbeat`. Returns the folder to put on Python's path."""
    settings = tomllib.loads((tree / "pyproject.toml").read_text())
    package = folder / "onbeat"
    shutil.rmtree(package, ignore_errors=True)
    package.mkdir(parents=True)
    for name, source in settings["tool"]["setuptools"]["package-dir"].items():
        if name == "onbeat":
            for path in (tree / source).iterdir():
                (package / path.name).symlink_to(path.resolve())
        else:
            (package / name.removeprefix("onbeat.")).symlink_to((tree / source).resolve())
    return folder


def _git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
