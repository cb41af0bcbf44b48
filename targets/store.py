"""Writes results so that a failure or an interrupt loses nothing."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import sha256
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from onbeat.compiler.errors import InputError

from .manifest import MANIFEST, read_manifest


def write_file(path: Path, content: bytes) -> None:
    with _writing(path):
        if path.exists() and not path.is_file():
            path.write_bytes(content)  # a pipe or a terminal; a folder raises
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".onbeat-", dir=path.parent) as staging:
            (staged := Path(staging, path.name)).write_bytes(content)
            os.replace(staged, path)


def check_destination(folder: Path, names: list[str]) -> dict[str, str]:
    """Refuse to replace a file that onbeat did not write. Returns the earlier bundle's hashes."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a bundle is a folder.", "Choose another --out.")
    earlier: dict[str, str] = {}
    with suppress(InputError):
        earlier = read_manifest(folder).files | {MANIFEST: _hash(folder / MANIFEST)}
    for parent in {folder / parent for name in (*names, *earlier) for parent in Path(name).parents[:-1]}:
        if parent.is_symlink() or parent.is_file():
            raise InputError(
                f"{parent} is not a folder of the bundle.", "Move it away, or choose another --out."
            )
    for name in names:
        if os.path.lexists(folder / name) and (name not in earlier or (folder / name).is_dir()):
            raise InputError(
                f"{folder / name} exists, and is not part of a bundle that onbeat wrote.",
                "Move it away, or choose another --out.",
            )
    return earlier


def write_bundle(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """Replace the earlier bundle as a whole. Returns notes for the user."""
    earlier = check_destination(folder, list(files))
    notes = []
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".onbeat-", dir=folder) as scratch:
            staging, moves = Path(scratch), list[tuple[Path, Path]]()
            for name, digest in earlier.items():
                if not (old := folder / name).is_file():
                    continue
                if _hash(old) == digest:
                    moves.append((old, staging / f"old-{len(moves)}"))
                elif name in files:
                    spare = (folder / f"{name}.edited{n or ''}" for n in count())
                    moves.append((old, next(path for path in spare if not os.path.lexists(path))))
                    notes.append(f"{name} had been changed; that version is now {moves[-1][1]}.")
            for name, content in files.items():
                (new := staging / f"new-{len(moves)}").write_bytes(content)
                if name.endswith(".sh"):
                    new.chmod(new.stat().st_mode | 0o111)
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                moves.append((new, folder / name))
            _move_all(moves)
    for parent in (parent for name in earlier for parent in Path(name).parents[:-1]):
        with suppress(OSError):
            (folder / parent).rmdir()  # only if it is empty now
    return notes


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done: list[tuple[Path, Path]] = []
    with _uninterrupted():
        try:
            for source, destination in moves:
                os.replace(source, destination)
                done.append((source, destination))
        except OSError:
            for source, destination in reversed(done):
                os.replace(destination, source)
            raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off signals until the block ends. A signal mask would not do, as other threads would take them."""
    received: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main else []
    handlers = [signal.signal(number, lambda caught, _: received.append(caught)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}.",
            "Check the path, its rights and the room on the disk.",
        ) from None


def _hash(path: Path) -> str:
    return sha256(path.read_bytes()).hexdigest()
