"""Markdown, for the summary of a CI job."""

import re
from collections.abc import Iterable

from onbeat.driver.check.report import CheckReport
from onbeat.validation.wording import printable

from .table import Table, text_of
from .tables import demand_lines, overview_table, remarks

_MARKUP = re.compile(
    r"""
    [\\`*\[\]|~#@$!]                # markup wherever it stands
    | (?<![^\W_])_ | _(?![^\W_])    # an underscore at either end of a word
    | :(?=//) | (?<=www)\.          # what makes an address a link
    """,
    re.VERBOSE,
)


def as_markdown(report: CheckReport) -> bytes:
    """The overview, then each failure, then the demands and the remarks."""
    lines = [f"## onbeat check: {'PASS' if report.passed else 'FAIL'}", "", f"{report.outcome}.", ""]
    lines += _table(overview_table(report))
    notes = [_item(note) for note in report.notes]
    demands = []
    for result in report.results:
        for verdict in result.verdicts:
            if not verdict.passed:
                lines += ["", f"### {_escaped(result.title)}: {verdict.check}", ""]
                lines += [_item(line) for line in verdict.message.split("\n")]
        notes += [_item(f"{result.title}: {text}") for text in remarks(result)]
        demands += [_item(f"{result.title}, {line}") for line in demand_lines(result)]
    lines += ["", "<details><summary>Demands</summary>", "", *demands, "", "</details>"]
    if notes:
        lines += ["", "<details><summary>Remarks</summary>", "", *notes, "", "</details>"]
    return ("\n".join(lines) + "\n").encode()


def _table(table: Table) -> list[str]:
    rule = "".join("|---:" if heading.is_figure else "|---" for heading in table.headings) + "|"
    head = _row(heading.title for heading in table.headings)
    body = [_row(map(text_of, row)) for row in table.rows]
    return [head, rule, *body]


def _row(texts: Iterable[str]) -> str:
    return f"| {' | '.join(map(_escaped, texts))} |"


def _item(text: str) -> str:
    return f"- {_escaped(text)}"


def _escaped(text: str) -> str:
    """No name may become a tag, a link, a mention or another cell."""
    escaped = _MARKUP.sub(r"\\\g<0>", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
