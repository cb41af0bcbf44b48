"""Delays: the `delay` step, and those that keep channels together behind a filter that looks ahead."""

from collections.abc import Iterable

from onbeat.compiler.signal.builder import Builder
from onbeat.compiler.signal.channels import Names
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.resolved import ResolvedOnSamples
from onbeat.compiler.signal.step import Count, EachChannelStep, Start


class DelayStep(EachChannelStep, frozen=True, kw_only=True):
    """Gives each channel as it was `samples` samples earlier."""

    op = "delay"
    has_memory = True
    only_filters = True

    samples: Count
    start: Start = "zero"

    def plan(self, planner: Planner) -> None:
        chosen = planner.channels.find(self.channels)
        delay = Delay(
            label=planner.label,
            channels=chosen,
            names=self.result_names(planner.channels, chosen),
            samples=self.samples,
            steady=self.start == "steady",
        )
        _add(planner, delay)


class Delay(ResolvedOnSamples, tag="Delay", frozen=True, kw_only=True):
    """Delays `channels` by a whole number of samples, and gives them as `names`."""

    channels: Names
    names: Names
    samples: int
    steady: bool = False  # it starts as if its first sample had always been there
    aligns: bool = False  # it waits for other channels' filters, and training had no such delay

    @property
    def run_out(self) -> int:
        return self.samples

    def build(self, builder: Builder) -> None:
        y = builder.delayed(builder.read(self.channels), self.samples, self.steady)
        builder.write(self.names, y, self.label)


def align(planner: Planner, names: Iterable[str]) -> None:
    """Delays the channels that are ahead of the others, so that all show one instant, as in training."""
    lags = {name: planner.channels.pasts[name].lag for name in names}
    longest = max(lags.values(), default=0)
    if not longest or planner.rate_hz is None:
        return
    samples_ahead = {name: round((longest - lag) * planner.rate_hz) for name, lag in lags.items()}
    for samples in sorted(set(samples_ahead.values()) - {0}):
        chosen = tuple(name for name, ahead in samples_ahead.items() if ahead == samples)
        delay = Delay(
            label=planner.label, channels=chosen, names=chosen, samples=samples, steady=True, aligns=True
        )
        _add(planner, delay)


def _add(planner: Planner, delay: Delay) -> None:
    planner.add(delay)
    seconds = delay.samples / planner.fixed_rate()
    pasts = [
        planner.channels.pasts[name].delayed(seconds, is_added=delay.aligns, is_lag=delay.aligns)
        for name in delay.channels
    ]
    planner.channels.write(delay.names, pasts)
