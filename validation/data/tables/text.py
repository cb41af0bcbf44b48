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

from .header import NO_HEADER, Header, find_header
from .rows import Row
from .samples import sheet_of
from .sheet import Sheet, title_of

SEPARATORS = ",;\t| "
_DOS_END_OF_FILE = "\x1a"
_LONGEST_FACT = 1000  # characters of a line ahead of the table
_EXCEL_SEPARATOR = re.compile(rb'"?sep=(.)"?\n')
_OPENSIM_ANGLES = re.compile(r"inDegrees\W*(yes|no)|Angles are in (degrees|radians)", re.IGNORECASE)
_RATE = re.compile(r"(?:update|sampl\w*)[ _]?(?:rate|frequency)\W{1,9}(\d+\.?\d*) ?hz", re.IGNORECASE)
_VICON_RATE = re.compile(r"^(?:Devices|Trajectories|Model Outputs)\n(\d+)$", re.MULTILINE)
_DELSYS_LABEL = re.compile(r"Label: (.*) Sampling frequency: .* Unit: (\S+) Domain Unit: ")


def read_text_sheet(path: Path, content: bytes, channels: Sequence[Channel]) -> Sheet:
    """Find the file's encoding, its separator and the section that holds these channels."""
    expected_words = []
    for channel in channels:
        expected_words += [title_of(channel), *channel.labels]
    text = decode_text(path, content, expected_words).rstrip(_DOS_END_OF_FILE).encode()

    stated = _EXCEL_SEPARATOR.match(text)
    separators = stated[1].decode() if stated else SEPARATORS
    headers = {separator: _header(text, separator, channels) for separator in separators}
    separator = max(headers, key=lambda separator: headers[separator].rank)
    header = headers[separator]
    if header.rank.names_found < len(channels):
        header = _header(text, separator, channels, later_sections=True)
    if not header.columns:
        raise ValueError("it has no rows")
    sheet = sheet_of(str(path), partial(_rows, text, separator), header)
    _read_facts(sheet, [line[:_LONGEST_FACT] for line in header.above])
    return sheet


def _header(text: bytes, separator: str, channels: Sequence[Channel], later_sections: bool = False) -> Header:
    try:
        return find_header(partial(_rows, text, separator), channels, later_sections)
    except csv.Error:
        return NO_HEADER


def _rows(text: bytes, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = TextIOWrapper(BytesIO(text), "utf-8", newline="\n")
    if separator == " ":
        lines = map(_with_plain_blanks, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _with_plain_blanks(line: str) -> str:
    """Tabs become blanks. A comment's mark joins the next word, since a header may follow one."""
    return re.sub(r"^([#%]) +", r"\1", line.strip().replace("\t", " "))


def _read_facts(sheet: Sheet, above: list[str]) -> None:
    """Take the rate and the units that OpenSim, Xsens, Vicon and Delsys write ahead of the table."""
    text = "\n".join(above)
    if angles := _OPENSIM_ANGLES.search(text):
        is_in_degrees = (angles[1] or angles[2]).lower() in ("yes", "degrees")
        sheet.angle_unit = "deg" if is_in_degrees else "rad"
    if rate := _RATE.search(text) or _VICON_RATE.search(text):
        sheet.rate_hz = float(rate[1]) or None
    units = {}
    for line in above:
        if label := _DELSYS_LABEL.match(line):
            units[label[1]] = label[2]
    sheet.columns = [
        replace(column, unit=column.unit or units.get(column.title, "")) for column in sheet.columns
    ]
