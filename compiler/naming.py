"""The name of a build, which is also the name of its C files and the prefix of its functions."""

import re
from pathlib import Path

from .errors import InputError

# NAME.h would hide these headers from the compiler, and `ob` is the prefix of the kernels.
RESERVED_NAMES = frozenset("float immintrin limits math ob stddef stdint stdio stdlib string time".split())
LONGEST_NAME = 64


def c_name(given: str | None, source: object) -> str:
    """The name that the user gave, or else one made from the source's file name."""
    if given is None:
        return _name_from(source)
    if not _is_c_name(given):
        raise InputError(
            f"{given!r} cannot name the C files and functions.",
            f"Use up to {LONGEST_NAME} letters, digits and underscores, a letter first, "
            "and no standard header's name.",
        )
    return given


def _name_from(source: object) -> str:
    stem = source.stem if isinstance(source, Path) else ""
    name = re.sub(r"\W+", "_", stem, flags=re.ASCII).strip("_")[:LONGEST_NAME]
    if _is_c_name(name):
        return name
    return f"model_{name}"[:LONGEST_NAME].rstrip("_")


def _is_c_name(name: str) -> bool:
    if len(name) > LONGEST_NAME or name.lower() in RESERVED_NAMES:
        return False
    return bool(re.fullmatch(r"[A-Za-z]\w*", name, flags=re.ASCII))
