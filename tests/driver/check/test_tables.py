"""A cell's colour comes from the verdict that it states, and never from its text."""

from onbeat.driver.check.report import CheckReport, Evidence, TargetResult, Verdict
from onbeat.driver.check.reports import render


def test_a_recipe_that_is_named_like_a_verdict_is_not_coloured_as_one():
    verdicts = [Verdict("build", "pass", "fail: this is only a message")]
    result = TargetResult(name="error", recipe="error.toml", target="host", passed=True, verdicts=verdicts)
    report = CheckReport(
        format=1, onbeat_version="0", passed=True, exit_code=0, baseline=None, results=[result]
    )
    page = render("html", Evidence(report, traces=[[]])).decode()
    assert "<td>error</td>" in page
    assert '<td class="pass">pass</td>' in page
    assert 'class="fail"' not in page
