"""JUnit XML: a suite for each build, and a case for each of its checks."""

from typing import assert_never
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from onbeat.driver.check.report import CheckReport, Status, TargetResult, Verdict
from onbeat.validation.wording import printable

from .tables import demand_lines, remarks


def as_junit(report: CheckReport) -> bytes:
    """The report for a CI server that shows the results of tests."""
    verdicts = list[Verdict]()
    for result in report.results:
        verdicts += result.verdicts
    seconds = sum(result.seconds for result in report.results)
    root = Element("testsuites", _counts(verdicts, seconds), name="onbeat check")
    root.extend([_suite(result) for result in report.results])
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _suite(result: TargetResult) -> Element:
    title = printable(result.title)
    suite = Element("testsuite", _counts(result.verdicts, result.seconds), name=title)
    for verdict in result.verdicts:
        case = SubElement(suite, "testcase", classname=title, name=verdict.check)
        lines = [printable(line) for line in verdict.message.split("\n")]
        detail = SubElement(case, _tag(verdict.status))
        detail.text = "\n".join(lines)
        if verdict.status != "pass":
            detail.set("message", lines[0])
    demands = demand_lines(result)
    SubElement(suite, "system-out").text = "\n".join(printable(text) for text in remarks(result) + demands)
    return suite


def _tag(status: Status) -> str:
    """The element of a case that holds its message."""
    match status:
        case "pass":
            return "system-out"
        case "fail":
            return "failure"
        case "error":
            return "error"
        case "skipped" | "disturbed":
            return "skipped"
        case _:
            assert_never(status)


def _counts(verdicts: list[Verdict], seconds: float) -> dict[str, str]:
    tags = [_tag(verdict.status) for verdict in verdicts]
    return {
        "tests": str(len(tags)),
        "failures": str(tags.count("failure")),
        "errors": str(tags.count("error")),
        "skipped": str(tags.count("skipped")),
        "time": f"{seconds:.3f}",
    }
