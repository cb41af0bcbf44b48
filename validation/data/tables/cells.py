"""Turns the cells of a table into numbers, however its numbers are written."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.ops import Array

from .sheet import Cells, Sheet

MISSING = frozenset(("", "na", "n/a", "#n/a", "null", "none", "<na>"))
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(MISSING, np.nan)
_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.ASCII)
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2019", "--  '")


def as_number(cell: str) -> str | None:
    """The cell with at most a decimal mark in it, or None if it is no number."""
    text = cell.strip().lower()
    if _NUMBER.fullmatch(text):
        return text
    text = re.sub(r'^="(.*)"$|^\'', r"\1", text[:100].translate(_SIGNS))  # as spreadsheets keep text
    text = re.sub(r"(?<=\d)d(?=[+-]\d)", "e", text)  # Fortran's exponent
    if grouped := _GROUPED.fullmatch(text):
        return text if _NUMBER.fullmatch(text) else text.replace(grouped[1], "")
    return text if _NUMBER.fullmatch(text) else None


class Numbers:
    """Reads one table's numbers. Whether a comma is a decimal mark shows only in the table as a whole."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._has_points, self._has_sure_comma = sheet, False, False
        self._first_comma: InputError | None = None

    def read(self, cells: Cells, lines: Array, title: str, labels: Mapping[str, float]) -> Array:
        if isinstance(cells, np.ndarray):
            if not labels:
                return cells.astype(np.float64)
            cells = [f"{value:.17g}" for value in cells.tolist()]
        text = "\n".join(cells)
        if not labels and text.isascii() and "_" not in text:
            with suppress(ValueError):
                values = np.array(text.replace(",", ".").split("\n") if "," in text else cells, np.float64)
                if len(values) == len(cells):
                    self._note_marks(text, cells, lines, title)
                    return values
        known = _WORDS | {label.casefold(): value for label, value in labels.items()}
        found, numbers = dict[str, float](), list[str]()
        for cell in dict.fromkeys(cells):
            if (word := cell.strip().casefold()) in known:
                found[cell] = labels.get(cell.strip(), known[word])
            elif (number := as_number(cell)) is not None:
                found[cell] = float(number.replace(",", "."))
                numbers.append(number)
            else:
                raise InputError(
                    f"{self._sheet.where(lines[cells.index(cell)])}: {cell[:60]!r} in "
                    f"{title!r} is not a number.",
                    "Correct it, or give its value under [data.labels] in the recipe.",
                )
        self._note_marks("\n".join(numbers), cells, lines, title)
        return np.array([found[cell] for cell in cells])

    def _note_marks(self, text: str, cells: Cells, lines: Array, title: str) -> None:
        self._has_points |= "." in text
        if "," not in text or self._has_sure_comma:
            return
        self._has_sure_comma = any(
            "," in x and not _MAY_BE_GROUPED.fullmatch(x.strip()) for x in text.split()
        )
        row = next(i for i, cell in enumerate(cells) if "," in cell)
        self._first_comma = self._first_comma or InputError(
            f"{self._sheet.where(lines[row])}: {cells[row]!r} in {title!r} may have a decimal comma or "
            "grouped thousands.",
            "Save the file with decimal points alone.",
        )

    def check_marks(self, others: "Numbers") -> None:
        """`others` has read more of the table, which may show that its commas are decimal marks."""
        if self._first_comma and (self._has_points or not (self._has_sure_comma or others._has_sure_comma)):
            raise self._first_comma
