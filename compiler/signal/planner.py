"""What is known about a chain while its steps are planned, one after another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from onbeat.compiler.errors import InputError

from .channels import Channels, Names
from .resolved import ResolvedOnSamples, ResolvedStep, ResolvedTransform


@dataclass
class WindowPlan:
    """The window that the steps on single samples fill, and the steps that take it whole."""

    before: tuple[ResolvedOnSamples, ...] = ()
    channels: Names = ()
    length: int | None = None  # in samples or cycles; None leaves it to the model
    rows: int | None = None  # of what the model gets, where a step gives a whole window
    cycles: ResolvedStep | None = None
    transform: ResolvedTransform | None = None
    transformed: Names = ()  # the columns of the transform


class Planner:
    """Each step's `plan` reads and changes this."""

    def __init__(
        self, inputs: Iterable[str], rate_hz: float | None, units: Mapping[str, str], gate_input: str | None
    ) -> None:
        self.channels = Channels(inputs)
        self.sample_channels = self.channels  # stays, when `channels` become the columns of a window
        self.rate_hz = rate_hz  # of the channels as they are now
        self.units = units
        self.gate_input = gate_input
        self.label = ""  # of the step that is being planned
        self.resolved: list[ResolvedOnSamples] = []
        self.window = WindowPlan()

    def add(self, step: ResolvedOnSamples) -> None:
        self.resolved.append(step)

    def take_resolved(self) -> tuple[ResolvedOnSamples, ...]:
        """Returns the steps that were added since the last call."""
        steps = tuple(self.resolved)
        self.resolved.clear()
        return steps

    def fixed_rate(self) -> float:
        """Returns the rate in Hz, for a step that cannot do without it."""
        if self.rate_hz is None:
            raise InputError(
                "it needs the rate of its samples.", "Set `rate_hz`. After `cycles` there is no fixed rate."
            )
        return self.rate_hz
