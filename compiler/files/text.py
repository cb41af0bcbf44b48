"""Decodes the text files that users write, as editors and spreadsheets save them."""

import codecs
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from onbeat.compiler.errors import InputError, closest, within

from .limits import MAX_NESTING, MAX_TEXT_BYTES, check_nesting
from .reading import parsing, read_file

T = TypeVar("T")

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_PATH = r"""\b((?:path|custom_layers)[ \t]*=[ \t]*)("[^"\n]*"|'[^'\n]*')"""
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1254 cp1253 cp1257 cp932 gbk cp949 cp950 cp850 mac_roman".split()


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    return decode_text(path, read_file(path, most_bytes))


def decode_text(path: Path, content: bytes, words: Sequence[str] = ()) -> str:
    """Text that is not Unicode is in the first of Windows's code pages that shows most of the words."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), _unmarked(content[:2000]))
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or content.startswith(codecs.BOM_UTF8):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path} is cut off or damaged at line {line}.", "Save it again as UTF-8."
            ) from None
        heads = {page: content[:200_000].decode(page, "replace").casefold() for page in _CODE_PAGES}
        foreign = [word.casefold() for word in words if not word.isascii()]
        text = content.decode(max(heads, key=lambda page: sum(w in heads[page] for w in foreign)), "replace")
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text: it holds zero bytes.", "Save it as UTF-8.")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(head: bytes) -> str:
    """In UTF-16, every second byte of a table is zero."""
    for name, (high, low) in {
        "utf-16-le": (head[1::2], head[::2]),
        "utf-16-be": (head[::2], head[1::2]),
    }.items():
        if len(head) > 8 and high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return "utf-8"


def read_toml(path: Path, kind: type[T]) -> T:
    text = re.sub(_WINDOWS_PATH, _with_slashes, read_text(path).rstrip("\x1a"))
    with parsing(path, "TOML"):
        if re.search(rf"(?m)^[ \t\[]*+(?:[^.=#\n]*+\.){{{MAX_NESTING}}}[^=\n]*+(=|[a-z]\])", text):
            check_nesting(MAX_NESTING + 1)  # the parser's time grows with the square of a key's parts
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            quotes = " Write plain quotes, not “ and ”." * bool(re.search("[“”„]", text))
            raise InputError(f"{path} is not valid TOML: {error}.", f"Correct that line.{quotes}") from None
    with within(str(path)):
        return convert(table, kind, "docs/recipes.md")


def _with_slashes(found: re.Match[str]) -> str:
    """TOML would read the start of models\\new.onnx as a line break. Only an escaped letter stays."""
    escape = r"\\+(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})" if found[2][0] == '"' else r"\\+"
    return found[1] + re.sub(escape, "/", found[2])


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
