"""A check's report in the forms that pipelines and people read."""

from collections.abc import Callable

import msgspec

from onbeat.driver.check.report import Evidence

from .junit import as_junit
from .markdown import as_markdown
from .page import as_page


def as_json(report: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(report)) + b"\n"


# JSON, JUnit XML, Markdown and HTML.
FORMS: list[Callable[[Evidence], bytes]] = [
    lambda evidence: as_json(evidence.report),
    lambda evidence: as_junit(evidence.report),
    lambda evidence: as_markdown(evidence.report),
    as_page,
]
