"""Tables as text: CSV, TSV, OpenSim's files and the exports of sensors."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from io import BytesIO, TextIOWrapper
from pathlib import Path

from onbeat.compiler.files.text import decode_text
from onbeat.compiler.interface import Channel

from .layout import Header, Row, find_header, sheet_of
from .sheet import Sheet

SEPARATORS = ",;\t| "
_RATE = re.compile(r"(?:update|sampl\w*)[ _]?(?:rate|frequency)\W{1,9}(\d+\.?\d*) ?hz", re.IGNORECASE)
_DELSYS_LABEL = re.compile(r"Label: (.*) Sampling frequency: .* Unit: (\S+) Domain Unit: ")


def read_text_sheet(path: Path, content: bytes, channels: Sequence[Channel]) -> Sheet:
    names = [name for channel in channels for name in (channel.column or channel.name, *channel.labels)]
    text = decode_text(path, content, names).rstrip("\x1a").encode()
    stated = re.match(rb'"?sep=(.)"?\n', text)  # as Excel reads it

    def reading(separator: str, later_sections: bool = False) -> tuple[Header, str]:
        try:
            return find_header(partial(_rows, text, separator), channels, later_sections), separator
        except csv.Error:
            return find_header(lambda: iter(()), channels), separator

    readings = map(reading, stated[1].decode() if stated else SEPARATORS)
    header, separator = max(readings, key=lambda entry: entry[0].rank)
    if header.rank[0] < len(channels):
        header, _ = reading(separator, later_sections=True)
    if not header.columns:
        raise ValueError("it has no rows")
    sheet = sheet_of(str(path), partial(_rows, text, separator), header)
    _read_facts(sheet, [line[:1000] for line in header.above])
    return sheet


def _rows(text: bytes, separator: str) -> Iterator[Row]:
    lines = TextIOWrapper(BytesIO(text), "utf-8", newline="\n")
    if separator == " ":  # any run of blanks, and a header may follow a comment's mark
        spaced = (re.sub(r"^([#%]) +", r"\1", line.strip().replace("\t", " ")) for line in lines)
        reader = csv.reader(spaced, delimiter=" ", skipinitialspace=True)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _read_facts(sheet: Sheet, above: list[str]) -> None:
    """What OpenSim, Xsens, Vicon and Delsys write ahead of the table."""
    text = "\n".join(above)
    if degrees := re.search(r"inDegrees\W*(yes|no)|Angles are in (degrees|radians)", text, re.IGNORECASE):
        sheet.angle_unit = "deg" if (degrees[1] or degrees[2]).lower() in ("yes", "degrees") else "rad"
    if rate := _RATE.search(text) or re.search(r"(?m)^(?:Devices|Trajectories|Model Outputs)\n(\d+)$", text):
        sheet.rate_hz = float(rate[1]) or None
    units = {found[1]: found[2] for line in above if (found := _DELSYS_LABEL.match(line))}
    sheet.columns = [replace(c, unit=c.unit or units.get(c.title, "")) for c in sheet.columns]
