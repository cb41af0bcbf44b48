"""The sizes past which a file is refused at once. docs/safety.md states them."""

import zipfile
from io import BytesIO
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

MAX_TEXT_BYTES = 2**22  # a recipe or a profile
MAX_MODEL_BYTES = 2**30  # also what an archive unpacks to
MAX_DATA_BYTES = 2**32
MAX_DATA_VALUES = 2**28
MAX_ELEMENTS = 2**28  # in one tensor; kernels index with int
MAX_WEIGHTS = 2**25  # also the values that a step takes and returns
MAX_WORK = 2**34  # multiplications, or values, in a step
MAX_NODES = 50_000
MAX_NESTING = 32
MAX_MEMBERS = 100_000


class LimitError(ValueError):
    """A file is sound as far as it was read, but past a limit."""


def check_archive(content: bytes, most_bytes: int = MAX_DATA_BYTES) -> None:
    """Refuses a zip archive that is too large, or has a member that would land outside its folder.

    onbeat never unpacks one to disk, but a training library might.
    """
    with zipfile.ZipFile(BytesIO(content)) as archive:
        members = archive.infolist()
    if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > most_bytes:
        raise LimitError(f"it unpacks to more than {most_bytes:,} B or {MAX_MEMBERS:,} files")
    for member in members:
        if leaves_folder(member.filename):
            raise ValueError(f"its member {member.filename!r} lies outside the archive")


def leaves_folder(name: str) -> bool:
    """Whether a path is absolute or climbs up, on Linux or on Windows."""
    return any(path.anchor or ".." in path.parts for path in (PurePosixPath(name), PureWindowsPath(name)))


def check_nodes(count: int) -> None:
    if count > MAX_NODES:
        raise LimitError(f"it has more than {MAX_NODES:,} operations")


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise LimitError(f"its parts are nested more than {MAX_NESTING} deep")


def load_npz(content: bytes, most_bytes: int = MAX_DATA_BYTES) -> dict[str, Any]:
    """Returns the arrays of an .npz file, without running any pickle."""
    import numpy as np

    if not content.startswith(b"PK"):
        raise ValueError("it is not a zip archive")
    check_archive(content, most_bytes)
    arrays = np.load(BytesIO(content), allow_pickle=False)
    return {name: value for name, value in arrays.items() if isinstance(value, np.ndarray)}
