"""Markdown, for a job's summary."""

import re

from onbeat.driver.check.report import CheckReport
from onbeat.validation.wording import printable

from .summary import Table, overview, remarks


def as_markdown(report: CheckReport) -> bytes:
    lines = [f"## onbeat check: {'PASS' if report.passed else 'FAIL'}", "", f"{report.outcome}.", ""]
    lines += _table(overview(report))
    for result in report.results:
        for verdict in (own for own in result.verdicts if not own.passed):
            lines += ["", f"### {_text(result.title)}: {verdict.check}", ""]
            lines += [f"- {_text(line)}" for line in verdict.message.split("\n")]
    notes = [f"- {_text(f'{r.title}: {text}')}" for r in report.results for text in remarks(r)]
    lines += ["", "<details><summary>Remarks</summary>", "", *notes, "", "</details>"] * bool(notes)
    return ("\n".join(lines) + "\n").encode()


def _table(table: Table) -> list[str]:
    titles, rows = table
    rule = "".join("|---:" if title.startswith(">") else "|---" for title in titles)
    head, *body = (f"| {' | '.join(map(_text, row))} |" for row in ([t.lstrip(">") for t in titles], *rows))
    return [head, f"{rule}|", *body]


def _text(text: str) -> str:
    """No name may become a tag, a link, a mention or another cell."""
    escaped = re.sub(
        r"[\\`*\[\]|~#@$!]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", printable(text)
    )
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
