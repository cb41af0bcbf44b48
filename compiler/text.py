"""Decodes the text files that users write, as editors and spreadsheets save them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from .errors import InputError, closest, read_file, within

T = TypeVar("T")

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path) -> str:
    content = read_file(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text (line {line}).", "Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text: it holds zero bytes.", "Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, kind: type[T]) -> T:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.", "Correct that line. In paths, write / and not \\."
        ) from None
    with within(str(path)):
        return convert(table, kind, "docs/recipes.md")


def convert(table: dict[str, Any], kind: type[T], page: str) -> T:
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        problem = str(error).replace("$.", "").replace(" - at", " at")
        if "unknown field" in problem:
            key = problem.split("`")[1]
            problem = problem.replace("Object contains unknown field", "unknown key") + closest(
                key, _keys(kind)
            )
        problem = problem.replace("Object missing required field", "missing key")
        raise InputError(f"{problem}.", f"{page} lists each key and its type.") from None


def _keys(kind: type) -> list[str]:
    _, definitions = msgspec.json.schema_components([kind])
    return [key for definition in definitions.values() for key in definition.get("properties", ())]
