"""A check's report in the forms that pipelines and people read."""

from typing import Literal, assert_never

import msgspec

from onbeat.driver.check.report import Evidence

from .junit import as_junit
from .markdown import as_markdown
from .page import as_page

Form = Literal["json", "junit", "markdown", "html"]


def as_json(report: object) -> bytes:
    """Any of onbeat's reports as indented JSON."""
    return msgspec.json.format(msgspec.json.encode(report)) + b"\n"


def render(form: Form, evidence: Evidence) -> bytes:
    """The content of the report's file in that form."""
    match form:
        case "json":
            return as_json(evidence.report)
        case "junit":
            return as_junit(evidence.report)
        case "markdown":
            return as_markdown(evidence.report)
        case "html":
            return as_page(evidence)
        case _:
            assert_never(form)
