"""The faults in `faults/`, and how each is put into the text of its file."""

import ast
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FAULTS = Path(__file__).with_name("faults")
RECIPES = Path(__file__).with_name("recipes")


class StaleFaultError(Exception):
    """The code has changed, and a fault no longer finds its place."""


@dataclass(frozen=True)
class Fault:
    """One wrong edit: `new` takes the place of `old`."""

    name: str
    area: str
    recipe: str  # whose build reaches the edit
    place: str  # FILE, or FILE::FUNCTION
    old: str
    new: str
    allowed_flags: int = 0  # it raises these on more rows, but only where the manual allows them

    @property
    def file(self) -> str:
        return self.place.partition("::")[0]

    def put_into(self, text: str) -> str:
        """The file's text with this fault. Blanks and line breaks in `old` match any others."""
        start, end = self._span(text)
        pattern = re.compile(r"\s*".join(map(re.escape, self.old.split())))
        found = list(pattern.finditer(text, start, end))
        if len(found) != 1:
            raise self.stale(f"{self.old!r} stands {len(found)} times in {self.place}, and must stand once")
        return text[: found[0].start()] + self.new + text[found[0].end() :]

    def read(self, tree: Path = ROOT) -> str:
        """The sound text of its file."""
        if not (tree / self.file).is_file():
            raise self.stale(f"there is no file {self.file}")
        return (tree / self.file).read_text()

    def stale(self, cause: str) -> StaleFaultError:
        return StaleFaultError(
            f"The fault {self.name} no longer applies: {cause}. In tools/mutants/faults/, change its "
            "`place`, `old` and `new` so that it makes the same mistake in the present code. "
            f"Then run: make mutants MUTANTS_FLAGS='--only {self.name}'"
        )

    def _span(self, text: str) -> tuple[int, int]:
        name = self.place.partition("::")[2]
        if not name:
            return 0, len(text)
        span = _python_span(text, name) if self.file.endswith(".py") else _c_span(text, name)
        if span is None:
            raise self.stale(f"{self.file} does not define {name}")
        return span


def listed_faults() -> list[Fault]:
    faults = []
    for path in sorted(FAULTS.glob("*.toml")):
        tables = tomllib.loads(path.read_text())
        area = tables.pop("area")
        faults += [Fault(name=name, area=area, **keys) for name, keys in tables.items()]
    return faults


def _python_span(text: str, dotted_name: str) -> tuple[int, int] | None:
    """Where a function, a class or a method stands."""
    node = ast.parse(text)
    for name in dotted_name.split("."):
        node = next((child for child in node.body if getattr(child, "name", None) == name), None)
        if node is None:
            return None
    lines = text.splitlines(keepends=True)
    return len("".join(lines[: node.lineno - 1])), len("".join(lines[: node.end_lineno]))


def _c_span(text: str, name: str) -> tuple[int, int] | None:
    """Where the body of a function stands. In a macro, its name may go on with `##`."""
    head = re.search(rf"^\s*(?:OB_|static)[\w *]*\b{name}(?:##\w+)?\([^;{{]*{{", text, re.MULTILINE)
    if head is None:
        return None
    depth = 1
    for brace in re.compile("[{}]").finditer(text, head.end()):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return head.end(), brace.end()
    return None
