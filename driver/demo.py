"""The command `demo`: builds, verifies and times the examples that the package holds."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from onbeat.examples import DEMO, packaged_recipes
from onbeat.profiles import HOST
from onbeat.validation.parity.report import ParityReport
from onbeat.validation.timing.job import DEFAULT_RATE_HZ
from onbeat.validation.timing.report import LatencyReport

from .building import build_source
from .requests import BuildRequest, DemoRequest, ProfileRequest, VerifyRequest
from .running import profile_bundle, verify_bundle


@dataclass(frozen=True)
class DemoResult:
    """What `verify` and `profile` found for one example."""

    parity: ParityReport
    latency: LatencyReport

    @property
    def passed(self) -> bool:
        return self.parity.passed and self.latency.passed


def run_demo(request: DemoRequest) -> list[DemoResult]:
    results = []
    with ExitStack() as stack:
        folder = Path(request.out or stack.enter_context(TemporaryDirectory(prefix="onbeat-")))
        for name in DEMO:
            request.progress(name)
            bundle = build_source(BuildRequest(packaged_recipes()[name], HOST, folder / name))
            parity = verify_bundle(VerifyRequest(bundle))
            latency = profile_bundle(ProfileRequest(bundle, rate=DEFAULT_RATE_HZ, ticks=request.ticks))
            results.append(DemoResult(parity, latency))
    return results
