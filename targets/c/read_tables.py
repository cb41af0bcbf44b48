"""Reads the tables of numbers back from a generated file, to look for them in a compiled library."""

import re
from collections.abc import Collection

import numpy as np

from .layer_map import LayerMap, StepLayer

_TABLE = re.compile(
    r"(?:static const|OB_DEFINED) (?P<type>\w+) (?P<name>\w+)\[\d*\] = \{(?P<items>[^{}]*)\};"
)
_FLOAT_TYPES = {"float": "<f4", "double": "<f8"}
_INTEGER_TYPES = {
    "int8_t": "i1",
    "uint8_t": "u1",
    "int16_t": "<i2",
    "uint16_t": "<u2",
    "int32_t": "<i4",
    "uint32_t": "<u4",
}


def read_tables(source: str) -> dict[str, bytes]:
    """The bytes of each table, by its name. Tables of structs are left out."""
    tables = {}
    for table in _TABLE.finditer(source):
        c_type = table["type"]
        literals = [literal.strip() for literal in table["items"].split(",")]
        if c_type in _FLOAT_TYPES:
            values = np.array([_float_of(literal) for literal in literals], _FLOAT_TYPES[c_type])
        elif c_type in _INTEGER_TYPES:
            whole = np.array([int(literal.rstrip("u"), base=0) for literal in literals])
            values = whole.astype(_INTEGER_TYPES[c_type])
        else:
            continue
        tables[table["name"]] = values.tobytes()
    return tables


def first_reader(source: str, layer_map: LayerMap, tables: Collection[str]) -> StepLayer | None:
    """The first layer whose calls name one of these tables."""
    lines = source.split("\n")
    ends = [layer.line - 1 for layer in layer_map.layers[1:]] + [layer_map.return_line]
    for layer, end in zip(layer_map.layers, ends, strict=True):
        words = re.findall(r"\w+", "\n".join(lines[layer.line : end]))
        if any(word in tables for word in words):
            return layer
    return None


def _float_of(literal: str) -> float:
    number = re.sub(r"(?<=\d)f", "", literal)
    return float(number.replace("OB_INFINITY", "inf").replace("OB_NAN", "nan"))
