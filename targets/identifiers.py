"""Turns the names of users' channels and ports into names that C, Python and the runtimes accept."""

import re
from collections.abc import Container


def identifier(name: str, taken: Container[str] = ()) -> str:
    """Letters, digits and underscores, with a letter first. Underscores are added while it is taken."""
    plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    if not plain[:1].isalpha():
        plain = f"x{plain}"
    while plain in taken:
        plain += "_"
    return plain
