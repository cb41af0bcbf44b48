"""JUnit XML: a suite for each build, and a case for each of its checks."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from onbeat.driver.check.report import CheckReport, Verdict
from onbeat.validation.wording import printable

from .summary import remarks

_TAGS = {"fail": "failure", "error": "error", "skipped": "skipped", "disturbed": "skipped"}


def as_junit(report: CheckReport) -> bytes:
    everything = [verdict for result in report.results for verdict in result.verdicts]
    root = Element(
        "testsuites", _counts(everything, sum(r.seconds for r in report.results)), name="onbeat check"
    )
    for result in report.results:
        suite = SubElement(
            root, "testsuite", _counts(result.verdicts, result.seconds), name=printable(result.title)
        )
        for verdict in result.verdicts:
            case = SubElement(suite, "testcase", classname=printable(result.title), name=verdict.check)
            lines = list(map(printable, verdict.message.split("\n")))
            detail = {"message": lines[0]} if verdict.status in _TAGS else {}
            SubElement(case, _TAGS.get(verdict.status, "system-out"), detail).text = "\n".join(lines)
        SubElement(suite, "system-out").text = "\n".join(map(printable, remarks(result)))
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _counts(verdicts: list[Verdict], seconds: float) -> dict[str, str]:
    tags = [_TAGS.get(verdict.status) for verdict in verdicts]
    counts = {
        "failures": tags.count("failure"),
        "errors": tags.count("error"),
        "skipped": tags.count("skipped"),
    }
    return {"tests": str(len(tags)), **{key: str(n) for key, n in counts.items()}, "time": f"{seconds:.3f}"}
