"""The fixture `onbeat_check`, which pytest finds once onbeat is installed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest


@pytest.fixture
def onbeat_check(request: pytest.FixtureRequest, tmp_path: Path) -> Callable[..., Any]:
    """`onbeat.check`, which fails the test with each cause. Builds stay in pytest's cache from run to run."""
    import re

    import onbeat

    def check(*arguments: Any, **options: Any) -> Any:
        __tracebackhide__ = True
        cache, test = getattr(request.config, "cache", None), re.sub(r"\W+", "_", request.node.nodeid)[-100:]
        options.setdefault("out", cache.mkdir("onbeat") / test if cache else tmp_path)
        report = onbeat.check(*arguments, **options)
        if not report.passed:
            pytest.fail("\n".join(report.failures), pytrace=False)
        return report

    return check
