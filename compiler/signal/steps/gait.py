"""The steps that follow the wearer's strides, which they find in a channel that shows ground contact."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct

from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.ops import Lookup
from onbeat.compiler.ops.state import Memory
from onbeat.compiler.signal.builder import Builder
from onbeat.compiler.signal.channels import Names, Patterns
from onbeat.compiler.signal.planner import Planner
from onbeat.compiler.signal.resolved import ResolvedOnSamples, ResolvedStep
from onbeat.compiler.signal.step import MAX_SAMPLES, Above0, Seconds, Step

from .window import begin_steps_on_window, end_steps_on_samples


class Contact(Struct, frozen=True):
    """How heel strikes and lifts are found in a channel. Times are in samples."""

    channel: str
    threshold: float
    release: float
    debounce: int
    timeout: int


class ContactStep(Step, frozen=True, kw_only=True):
    """The keys that say how strides are found."""

    has_memory = True
    may_follow_model = False

    contact: str
    threshold: float
    release: float | None = None
    debounce_s: Seconds = 0.1
    timeout_s: Above0 = 2.0

    def resolve_contact(self, planner: Planner) -> Contact:
        release = self.threshold if self.release is None else self.release
        if release > self.threshold:
            raise InputError("`release` is above `threshold`.", "Contact ends at or under where it begins.")
        rate_hz = planner.fixed_rate()
        debounce = round(self.debounce_s * rate_hz)
        timeout = round(self.timeout_s * rate_hz)
        if not 2 * max(debounce, 1) < timeout <= MAX_SAMPLES:
            raise InputError(
                f"`timeout_s` is {timeout:,} samples at this step's rate of {rate_hz:g} Hz.",
                f"It must hold a stride, and so twice `debounce_s`, in at most {MAX_SAMPLES:,} samples.",
            )
        return Contact(planner.channels.existing(self.contact), self.threshold, release, debounce, timeout)


class GaitPhaseStep(ContactStep, frozen=True, kw_only=True):
    """Gives the progress through the [stride](#strides), as the new channel `name`.

    It is 0 at a heel strike, and reaches `end` after as long as the last stride took. If this stride is
    longer, it stays at `end`.
    """

    op = "gait_phase"
    of_stance: ClassVar[bool] = False

    name: str = "gait_phase"
    end: Above0 = 1.0

    def plan(self, planner: Planner) -> None:
        name = planner.channels.unused(self.name)
        contact = self.resolve_contact(planner)
        planner.add(
            Phase(label=planner.label, contact=contact, name=name, of_stance=self.of_stance, end=self.end)
        )
        # A phase comes from counts of samples, which carry none of the contact's rounding.
        past = replace(planner.channels.joined([self.contact]), is_rounded=False)
        planner.channels.write((name,), [past])


class StancePhaseStep(GaitPhaseStep, frozen=True, kw_only=True):
    """Gives the progress through the stance of a [stride](#strides), as the new channel `name`.

    It is 0 at a heel strike, and reaches `end` after as long as the last stance took. If this stance is
    longer, it stays at `end`. While the foot is in the air it is -1, which a gate can test for.
    """

    op = "stance_phase"
    of_stance = True

    name: str = "stance_phase"


class CyclesStep(ContactStep, frozen=True, kw_only=True):
    """Gives a window of the last `count` whole [strides](#strides), each resampled to `points` rows.

    The model then runs at heel strikes.
    """

    op = "cycles"

    channels: Patterns = "*"
    count: Annotated[int, Meta(gt=0, le=64)] = 1
    points: Annotated[int, Meta(gt=1, le=1024)] = 101

    def plan(self, planner: Planner) -> None:
        if any(isinstance(step, Phase) for step in planner.resolved):
            raise InputError("a resampled cycle has no use for a phase.", "Remove one of the two steps.")
        contact = self.resolve_contact(planner)
        planner.channels.present = planner.channels.find(self.channels)
        end_steps_on_samples(planner, also_read=(contact.channel,))
        window = planner.window
        window.cycles = Cycles(label=planner.label, contact=contact, count=self.count, points=self.points)
        window.length = self.count
        begin_steps_on_window(planner, window.channels, rows=self.count * self.points)


class Phase(ResolvedOnSamples, tag="Phase", frozen=True, kw_only=True):
    """Gives the time since the heel strike over the length of the last stride or stance, times `end`."""

    contact: Contact
    name: str
    of_stance: bool
    end: float

    def build(self, builder: Builder) -> None:
        gait = _follow_gait(builder, self.contact)
        is_known = t.binary("less", 0, gait.stride)
        builder.is_valid = t.multiply(builder.is_valid, is_known)
        length = t.binary("maximum", gait.stance if self.of_stance else gait.stride, 1)
        phase = t.binary("minimum", t.divide(t.multiply(gait.since_strike, self.end), length), self.end)
        if self.of_stance:
            phase = t.where(gait.is_down, phase, -1)
        builder.write((self.name,), t.binary("keep_if", phase, is_known), self.label)


class Cycles(ResolvedStep, tag="Cycles", frozen=True, kw_only=True):
    """Resamples each whole stride to `points` rows, and keeps the last `count` of them."""

    contact: Contact
    count: int
    points: int

    def build_window(self, builder: Builder, names: Names) -> Node:
        """Returns the cycles of these channels one after another. All that follows runs at heel strikes."""
        gait = _follow_gait(builder, self.contact)
        newest_row = self.contact.timeout
        recent = builder.history(builder.read(names), newest_row + 1)
        builder.tick(gait.strikes)
        builder.is_valid = t.binary("less", 0, gait.stride)

        times = t.divide(t.multiply(gait.stride, np.arange(self.points, dtype=float)), self.points - 1)
        whole_times = t.unary("floor", times)
        rows = t.add(whole_times, t.subtract(newest_row, gait.stride))
        below = Node(Lookup(), recent, rows)
        above = Node(Lookup(), recent, t.binary("minimum", t.add(rows, 1), newest_row))
        share = t.expand_dims(t.subtract(times, whole_times), [1])
        cycle = t.add(below, t.multiply(t.subtract(above, below), share))

        window = t.reshape(builder.history(cycle, self.count), (-1, len(names)))
        return name_new_nodes(window, self.label)


@dataclass(frozen=True)
class _Gait:
    """What is known about the strides at one sample. Times are in samples."""

    strikes: Node  # whether the heel strikes at this sample
    is_down: Node
    since_strike: Node
    stride: Node  # the length of the last whole stride, or zero if none is known
    stance: Node  # the length of the last whole stance


def _follow_gait(builder: Builder, contact: Contact) -> _Gait:
    """An edge of the contact counts at once, unless it lies within the debounce time of the one before."""
    force = builder.read((contact.channel,))
    was_up = builder.state()
    debounce_left = builder.state()
    age = builder.state()  # of the last heel strike before this sample
    has_struck = builder.state()
    last_stride = builder.state()
    last_stance = builder.state()

    is_loaded = t.binary("less", t.where(was_up, contact.threshold, contact.release), force)
    changes = t.multiply(t.binary("equal", is_loaded, was_up), t.logical_not(debounce_left))
    strikes = t.multiply(changes, was_up)
    lifts = t.subtract(changes, strikes)
    is_up = t.where(changes, t.logical_not(was_up), was_up)
    is_walking = t.binary("less_equal", age, contact.timeout)
    since_strike = t.binary("keep_if", age, t.logical_not(strikes))
    stride = t.multiply(t.where(strikes, t.multiply(age, has_struck), last_stride), is_walking)
    stance = t.where(lifts, age, last_stance)
    counted_down = t.unary("relu", t.subtract(debounce_left, 1))

    # A false heel strike spoils the stride that it starts, and the next one is measured against that.
    memory = Memory(2 * contact.timeout + contact.debounce)
    builder.carry(was_up, is_up, memory)
    builder.carry(debounce_left, t.where(changes, max(contact.debounce - 1, 0), counted_down), memory)
    builder.carry(age, t.binary("minimum", t.add(since_strike, 1), contact.timeout + 1), memory)
    builder.carry(has_struck, t.binary("maximum", has_struck, strikes), memory)
    builder.carry(last_stride, stride, memory)
    builder.carry(last_stance, stance, memory)
    builder.raise_flag("STALE", t.binary("less", contact.timeout, since_strike))
    return _Gait(strikes, t.logical_not(is_up), since_strike, stride, stance)
