"""Prints docs/supported.md from the importers' own tables."""

from collections.abc import Iterable, Mapping

from .libraries import FORMATS, LIBRARIES, load

_INTRODUCTION = """# Supported formats and operators

This page lists the files that onbeat reads, and the layers, operators, kernels and objectives that it can
compile from each library. [Models](models.md) explains the rules and limits of each source.

The page is written from the code, by `python -m onbeat.compiler.importers.catalogue > docs/supported.md`."""


def catalogue() -> str:
    """The text of the page."""
    suffixes = {file_format.title: file_format.suffixes for file_format in FORMATS}
    sections = [_INTRODUCTION, _section("Files", suffixes)]
    for library in sorted(LIBRARIES.values(), key=lambda library: library.title.lower()):
        if library.supported:
            sections.append(_section(library.title, load(library.supported)))
    return "\n\n".join(sections)


def _section(title: str, rows: Mapping[str, Iterable[str]]) -> str:
    lines = [f"## {title}", "", "| kind | supported |", "|---|---|"]
    for kind, names in rows.items():
        listed = ", ".join(f"`{name}`" for name in sorted(names, key=str.lower))
        lines.append(f"| {kind} | {listed} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(catalogue())
