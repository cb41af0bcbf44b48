"""One failing and one passing build, with names that would be markup, in each form of report."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import msgspec
import pytest

import onbeat
from onbeat.driver.check.report import CheckReport
from tests.support import run, tool
from tests.support.projects import ROOMY, project

SCHEMA = Path(__file__).parents[3] / "docs/check.schema.json"
HOSTILE = '<img src=x onerror=\\"document.title=1\\">|[a](b)]]>\\u0007'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    limits = 'check.stress = true\ncheck.targets.stm32f407.max_error = "1e-12"'
    recipe = project(folder, ROOMY + limits, ["host", "stm32f407"])
    text = recipe.read_text().replace('["torque"]', f'["{HOSTILE}"]')
    recipe.write_text(text.replace('units.torque = "N·m"', f'data.truth."{HOSTILE}" = "torque"'))
    files = {form: folder / f"report.{form}" for form in ("json", "junit", "markdown", "html")}
    assert onbeat.check(recipe, out=folder / "out", **files).exit_code == 1
    return folder


def test_the_json_follows_its_schema(folder):
    schema = json.loads(SCHEMA.read_text())
    report = json.loads((folder / "report.json").read_text())
    assert schema == json.loads(json.dumps(msgspec.json.schema(CheckReport)))
    jsonschema.validate(report, schema)
    assert report["format"] == 1
    assert [result["passed"] for result in report["results"]] == [True, False]


def test_the_junit_counts_its_cases_and_carries_the_cause(folder):
    root = ElementTree.parse(folder / "report.junit").getroot()
    assert int(root.get("tests")) == len(root.findall("*/testcase")) == 14
    failures = root.findall("*/*/failure")
    assert int(root.get("failures")) == len(failures) == 2
    assert failures[0].get("message").startswith("<img")
    assert "first layer that diverges" in failures[0].text


def test_the_markdown_renders_names_as_text(folder):
    from markdown_it import MarkdownIt

    page = MarkdownIt().enable("table").render((folder / "report.markdown").read_text())
    assert page.count("<tr>") == 3
    assert "&lt;img" in page
    assert "|[a](b)" in page
    assert "<img" not in page
    assert "<a " not in page


def test_the_page_shows_each_part_in_chromium_and_fetches_nothing(folder, tmp_path):
    page = (folder / "report.html").read_text()
    assert not re.search(r"<(script|link|img|iframe)|url\(|@import|https?:", page)
    # A copy with a script, which writes down what the browser laid out.
    probe = """<script>document.body.dataset.seen = JSON.stringify({
        fits: document.documentElement.scrollWidth <= innerWidth, images: document.images.length,
        curves: [...document.querySelectorAll("path")].map(x => Math.round(x.getBoundingClientRect().width)),
        bars: document.querySelectorAll("rect").length, meters: document.querySelectorAll("meter").length,
    }).replaceAll('"', "'")</script>"""
    copy = tmp_path / "page.html"
    copy.write_text(page.replace("default-src", "img-src").replace("</body>", probe))
    quiet = "--no-first-run --disable-background-networking --disable-component-update --disable-sync".split()
    options = "--headless", "--no-sandbox", "--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND", *quiet
    shown = run(tool("chromium"), *options, f"--user-data-dir={tmp_path}", "--dump-dom", copy.as_uri()).stdout
    seen = json.loads(re.search('data-seen="(.*?)"', shown)[1].replace("'", '"'))
    assert seen["fits"]
    assert seen["images"] == 0
    assert seen["bars"] >= 2
    assert seen["meters"] >= 6
    assert len(seen["curves"]) == 8
    assert min(seen["curves"]) > 400
    for part in (
        "onbeat check: FAIL",
        "Latency, measured",
        "Latency, estimated",
        "Time by layer",
        "Memory",
        "&lt;img",
    ):
        assert part in shown
