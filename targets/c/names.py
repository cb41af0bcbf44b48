"""Names in C for what belongs to a layer."""

import re

from onbeat.compiler.graph import Node

_LONGEST_STEM = 40


class Names:
    """Gives out names, each of them only once."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, owner: Node, role: str) -> str:
        """The layer's name and the role, with a number behind them if they are taken."""
        stem = re.sub(r"[^a-z0-9]+", "_", owner.name.lower())[-_LONGEST_STEM:].strip("_")
        # A name must start with a letter, and not with the kernels' prefix.
        is_usable = re.match(r"(?!ob_|ob$)[a-z]", stem)
        base = f"{stem}_{role}" if is_usable else f"layer_{stem}_{role}"
        name = base
        number = 1
        while name in self._taken:
            number += 1
            name = f"{base}{number}"
        self._taken.add(name)
        return name
