"""Reads the Universal Binary JSON that XGBoost writes. treelite drops the attributes that we need."""

from typing import Any

import numpy as np

_NUMBERS = {b"i": ">i1", b"U": ">u1", b"I": ">i2", b"l": ">i4", b"L": ">i8", b"d": ">f4", b"D": ">f8"}
_LITERALS = {b"Z": None, b"T": True, b"F": False}


def loads(content: bytes) -> Any:
    """As `json.loads`, but a list of numbers of one type becomes an array."""
    return _Reader(content).value()


class _Reader:
    """Reads values from the start of the content on. Each begins with a marker of one byte."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._place = 0

    def value(self) -> Any:
        marker = self._read(1)
        if marker in _NUMBERS:
            return self._numbers(marker, 1)[0].item()
        if marker in _LITERALS:
            return _LITERALS[marker]
        if marker == b"S":
            return self._text()
        if marker == b"[":
            return self._array()
        if marker == b"{":
            return self._object()
        raise ValueError(f"unknown marker at byte {self._place - 1}")

    def _object(self) -> dict[str, Any]:
        members = {}
        while not self._skip(b"}"):
            key = self._text()
            members[key] = self.value()
        return members

    def _array(self) -> Any:
        """An array may state the type of its items behind $, and their count behind #."""
        item_marker = self._read(1) if self._skip(b"$") else None
        if self._skip(b"#"):
            count = self.value()
            if item_marker:
                return self._numbers(item_marker, count)
            return [self.value() for _ in range(count)]
        items = []
        while not self._skip(b"]"):
            items.append(self.value())
        return items

    def _text(self) -> str:
        return self._read(self.value()).decode()

    def _numbers(self, marker: bytes, count: int) -> Any:
        dtype = np.dtype(_NUMBERS[marker])
        return np.frombuffer(self._read(count * dtype.itemsize), dtype)

    def _skip(self, marker: bytes) -> bool:
        """Step over this marker if it comes next, and say whether it did."""
        if not self._content.startswith(marker, self._place):
            return False
        self._place += 1
        return True

    def _read(self, count: int) -> bytes:
        if not 0 <= count <= len(self._content) - self._place:
            raise ValueError("it ends too early")
        self._place += count
        return self._content[self._place - count : self._place]
