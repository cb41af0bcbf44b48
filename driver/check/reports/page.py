"""One HTML page with no script and nothing to fetch. It is built as a tree, so names stay text."""

from collections.abc import Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

from onbeat.driver.check.report import Evidence, Footprint, TargetResult
from onbeat.validation.parity.compare import ParityReport
from onbeat.validation.parity.verification import Trace
from onbeat.validation.timing.latency import LatencyReport
from onbeat.validation.wording import data_label, duration, printable, share

from .charts import latency_chart, trace_charts
from .summary import accuracy_table, overview, remarks, stress_table

MOST_ROWS = 24
_STYLES = {"pass": "pass", "fail": "fail", "error": "fail", "disturbed": "warn", "skipped": "warn"}


def as_page(evidence: Evidence) -> bytes:
    report, word = evidence.report, "PASS" if evidence.report.passed else "FAIL"
    head = SubElement(page := Element("html", lang="en"), "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    policy = {
        "http-equiv": "Content-Security-Policy",
        "content": "default-src 'none'; style-src 'unsafe-inline'",
    }
    SubElement(head, "meta", policy)
    _add(head, "title", f"onbeat check: {word}")
    SubElement(head, "style").text = (files(__package__) / "page.css").read_text()
    _add(_add(body := SubElement(page, "body"), "h1", "onbeat check: "), "span", word, word.lower())
    baseline = f", against the baseline {report.baseline}" * bool(report.baseline)
    _add(body, "p", f"{report.outcome}{baseline}. onbeat {report.onbeat_version}", "soft")
    titles, rows = overview(report)
    links = [_add(None, "a", row[1] or "-", href=f"#build-{i}") for i, row in enumerate(rows)]
    _table(body, titles, [(row[0], link, *row[2:]) for row, link in zip(rows, links, strict=True)])
    for i, (result, traces) in enumerate(zip(report.results, evidence.traces, strict=True)):
        _result(SubElement(body, "details", id=f"build-{i}", open=""), result, traces)
    return b"<!DOCTYPE html>\n" + tostring(page, "utf-8", method="html") + b"\n"


def _result(part: Element, result: TargetResult, traces: list[Trace]) -> None:
    _add(_add(part, "summary", f"{result.title}: "), "span", result.status, _STYLES[result.status])
    _add(part, "p", ", ".join(filter(None, [result.recipe, result.profile, result.precision])), "soft")
    _table(part, ("check", "", ""), [(own.check, own.status, own.message) for own in result.verdicts])
    for text in remarks(result):
        _add(part, "p", text, "warn")
    if result.parity:
        _parity(part, result.parity, traces)
    if result.latency:
        _latency(part, result.latency)
    if result.memory:
        _memory(part, result.memory)


def _parity(part: Element, report: ParityReport, traces: list[Trace]) -> None:
    _add(part, "h3", "Reference and device")
    data = data_label(report.data, report.synthetic)
    _add(part, "p", f"{report.reference} and {report.ran_on} on {data}, around the largest error.", "soft")
    part.extend([chart for trace in traces for chart in trace_charts(trace)])
    if report.accuracy:
        _add(part, "h3", "Against the truth, with 95 % intervals")
        _table(_add(part, "div", style="dense"), *accuracy_table(report.accuracy, MOST_ROWS))
    if report.stress:
        _add(part, "h3", "Under stress")
        _table(part, *stress_table(report.stress))


def _latency(part: Element, report: LatencyReport) -> None:
    _add(part, "h3", f"Latency, {report.kind}")
    counted = (
        f" {report.instructions.typical:,} instructions in a typical tick." if report.instructions else ""
    )
    _add(
        part,
        "p",
        f"On {report.cpu} at {report.rate_hz:g} Hz. The algorithm adds {report.delay_s * 1e3:g} ms.{counted}",
        "soft",
    )
    if report.histogram:
        what = "from due until done" if report.paced else "by compute time"
        margin = f"; the worst has a margin of {report.margin:g}×" * (report.margin != 1)
        part.append(
            latency_chart(f"ticks {what}{margin}", report.histogram, report.budget_us, report.worst_us)
        )
    if report.layers:
        _add(part, "h3", "Time by layer")
        least = sorted((layer.share for layer in report.layers), reverse=True)[:MOST_ROWS][-1]
        rows = [
            (x.name[-48:], x.operation, duration(x.time_us), share(x.share, 1), _meter(x.share, 1))
            for x in report.layers
            if x.share >= max(least, 0.005)
        ]
        _table(part, ("layer", "operation", ">time", ">share", ""), rows)


def _memory(part: Element, memory: Footprint) -> None:
    _add(part, "h3", "Memory")
    parts = f"{memory.state:,} B of state, {memory.stack:,} B of stack"
    parts += f", {memory.copied:,} B copied from flash" * bool(memory.copied)
    rows = [
        (
            name,
            f"{used:,} B",
            *((f"{limit:,} B", share(used, limit), _meter(used, limit)) if limit else "-- "),
            text,
        )
        for name, used, limit, text in (
            ("flash", memory.flash, memory.flash_limit, "code and constants"),
            ("RAM", memory.ram, memory.ram_limit, parts),
        )
    ]
    _table(part, ("", ">used", ">limit", ">share", "", ""), rows)


def _meter(value: float, most: float) -> Element:
    return Element("meter", value=f"{value / most:.4f}")


def _table(parent: Element, titles: Sequence[str], rows: Sequence[Sequence[str | Element]]) -> None:
    table = SubElement(_add(parent, "div", style="scroll"), "table")
    styles = ["figure" * title.startswith(">") for title in titles]
    for tag, row in (("th", [title.lstrip(">") for title in titles]), *(("td", row) for row in rows)):
        line = SubElement(table, "tr")
        for cell, style in zip(row, styles, strict=True):
            if isinstance(cell, str):
                _add(line, tag, cell, style or _STYLES.get(cell.partition(":")[0].lower(), ""))
            else:
                SubElement(line, tag).append(cell)


def _add(parent: Element | None, tag: str, text: str = "", style: str = "", **attributes: str) -> Element:
    element = Element(tag, attributes | ({"class": style} if style else {}))
    element.text = "\n".join(map(printable, text.split("\n")))
    if parent is not None:
        parent.append(element)
    return element
