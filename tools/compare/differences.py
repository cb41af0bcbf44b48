"""Compares two builds of a case byte for byte."""

from pathlib import Path


def in_bytes(before: Path, after: Path) -> list[str]:
    """The files that differ. The build's notes, or its refusal, count as a file."""
    old_files, new_files = _files(before), _files(after)
    differences = []
    for name in sorted(old_files.keys() | new_files.keys()):
        if name not in new_files:
            differences.append(f"{name} is gone")
        elif name not in old_files:
            differences.append(f"{name} is new")
        elif old_files[name] != new_files[name]:
            differences.append(f"{name} differs")
    return differences


def _files(folder: Path) -> dict[str, bytes]:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
