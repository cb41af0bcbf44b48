"""What the steps that take a whole window share."""

from itertools import product
from typing import Annotated, Literal

from msgspec import Meta

from onbeat.compiler.errors import InputError, within
from onbeat.compiler.graph import Node
from onbeat.compiler.ops import Input
from onbeat.compiler.signal.channels import Channels, Names, Patterns
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.resolved import ResolvedTransform
from onbeat.compiler.signal.step import Step

from .delay import align

Output = Literal["real", "complex", "magnitude", "power"]


class TransformStep(Step, frozen=True, kw_only=True):
    """A transform of the last `window` samples, or of the cycles. A subclass adds its keys and `resolve`."""

    may_follow_model = False

    channels: Patterns = "*"
    window: Annotated[int, Meta(gt=1, le=4096)] | None = None

    def resolve(self, label: str, length: int, rate_hz: float | None) -> ResolvedTransform:
        """Checks the keys against a window of `length` rows. Resampled cycles have no rate."""
        raise NotImplementedError

    def plan(self, planner: Planner) -> None:
        window = planner.window
        if window.transform:
            raise follows_a_window()
        if window.cycles:
            length = self._length_of_cycles(planner)
            transform = self.resolve(planner.label, length, rate_hz=None)
        else:
            if self.window is None:
                raise _wrong_window("Give it in samples.")
            length = window.length = self.window
            planner.channels.present = planner.channels.find(self.channels)
            end_steps_on_samples(planner)
            transform = self.resolve(planner.label, length, planner.rate_hz)
        window.transform = transform
        window.transformed = transform.result_names(window.channels)
        result = transform.apply(Node(Input((length, len(window.channels)))))
        begin_steps_on_window(planner, window.transformed, rows=result.shape[0])

    def _length_of_cycles(self, planner: Planner) -> int:
        if planner.resolved or planner.channels.find(self.channels) != planner.window.channels:
            raise InputError(
                "it takes the cycles as they are.", "Choose and change channels ahead of `cycles`."
            )
        rows = planner.window.rows
        assert rows is not None
        if self.window not in (None, rows):
            raise _wrong_window(f"Give {rows}, as the cycles do, or leave it out.")
        return rows


def end_steps_on_samples(planner: Planner, also_read: Names = ()) -> None:
    """Lets the present channels fill the window. They, `also_read` and the gate's input show one instant."""
    if planner.gate_input is not None:
        with within("[gate]"):
            also_read += (planner.channels.existing(planner.gate_input),)
    align(planner, (*planner.channels.present, *also_read))
    planner.window.before = planner.take_resolved()
    planner.window.channels = planner.channels.present


def begin_steps_on_window(planner: Planner, columns: Names, rows: int) -> None:
    """Makes the columns of a window the only channels that the next steps see."""
    past = planner.sample_channels.joined(planner.window.channels, is_rounded=True)
    planner.window.rows = rows
    planner.channels = Channels(columns)
    planner.channels.start_from(columns, past)


def spectrum_names(channels: Names, count: int, output: Output) -> Names:
    """Names `count` scales or bins of each channel: acc_0, acc_1, or if complex acc_0_re, acc_0_im."""
    suffixes = ("_re", "_im") if output == "complex" else ("",)
    return tuple(f"{name}_{i}{suffix}" for name, i, suffix in product(channels, range(count), suffixes))


def follows_a_window() -> InputError:
    return InputError(
        "it takes single samples, but follows a step that gives a whole window.",
        "Move it ahead of that step.",
    )


def _wrong_window(remedy: str) -> InputError:
    return InputError("`window` is missing or does not fit.", remedy)
