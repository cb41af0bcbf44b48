"""The links of a chain as nodes."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node, name_new_nodes
from onbeat.compiler.ops import Carry, History, Limit, Lookup, Raise, Shape, Stored, Tick, Window
from onbeat.compiler.ops.signal import Sections

from . import chain, formula
from .chain import Names
from .filters import Design


@dataclass(frozen=True)
class _Gait:
    """Truth values, and times in samples.

    `stride` is the last whole one's length, or zero if none is known.
    """

    strikes: Node
    is_down: Node
    since_strike: Node
    stride: Node
    stance: Node


class Signals:
    """Channels by name, each a column along the last axis of a node, and the effects that keep
    their state.
    """

    def __init__(self) -> None:
        self._columns: dict[str, tuple[Node, int]] = {}
        self._ages: dict[int, Node] = {}
        self.effects: list[Node] = []
        self.clock = 0
        self.is_valid = t.as_node(np.ones(1))  # false while no gait phase is known

    def write(self, names: Names, x: Node) -> None:
        self._columns |= {name: (x, place) for place, name in enumerate(names)}

    def read(self, names: Names) -> Node:
        runs = groupby((self._columns[name] for name in names), lambda column: column[0])
        return t.concat([t.take(x, -1, [place for _, place in run]) for x, run in runs], -1)

    def keep_newest(self) -> None:
        """Of channels that hold a whole window."""
        newest = {x: t.index(x, [-1]) if x.ndim > 1 else x for x, _ in self._columns.values()}
        self._columns = {name: (newest[x], place) for name, (x, place) in self._columns.items()}

    def add(self, link: chain.OnSamples) -> None:
        first = len(self.effects)
        match link:
            case chain.Decimate():
                count = self._stored((1,))
                following = t.add(count, 1)
                self._carry(count, t.binary("keep_if", following, t.binary("less", following, link.factor)))
                self.tick(t.logical_not(count))
            case chain.Phase():
                self.write((link.name,), name_new_nodes(self._phase(link), link.label))
            case chain.Formula():
                self.write(link.names, name_new_nodes(self._formula(link), link.label))
            case chain.Filter():
                self.write(link.names, name_new_nodes(self._filter(link), link.label))
            case chain.Delay():
                self.write(link.names, name_new_nodes(self._delay(link), link.label))
        for effect in self.effects[first:]:
            name_new_nodes(effect, link.label)

    def tick(self, is_due: Node) -> None:
        self.effects.append(Node(Tick(self.clock), is_due))
        self.clock += 1

    def tick_when_full(self, window: int, hop: int, is_spread: bool = False) -> Node | None:
        """At the `window`th valid sample in a row, and at each `hop`th after it.

        For a spread model, returns whether it has ticked before in this run of valid samples.
        """
        count = self._stored((1,))
        filled = t.multiply(t.add(count, 1), self.is_valid)
        is_due = t.multiply(t.binary("less_equal", window, filled), self.is_valid)
        self._carry(count, name_new_nodes(t.subtract(filled, t.multiply(is_due, hop)), "window"))
        if has_started := self._stored((1,)) if is_spread else None:
            self._carry(has_started, t.multiply(t.binary("maximum", has_started, is_due), self.is_valid))
        self.tick(is_due)
        return has_started

    def cycles(self, link: chain.Cycles, names: Names) -> Node:
        """The last whole cycles, one after another. Ticks at each heel strike."""
        gait, length = self._gait(link.contact), link.contact.timeout + 1
        recent = Node(History(length, clock=self.clock), self.read(names))
        self.tick(gait.strikes)
        self.is_valid = t.binary("less", 0, gait.stride)
        offsets = t.divide(t.multiply(gait.stride, np.arange(link.points) * 1.0), link.points - 1)
        whole = t.unary("floor", offsets)
        rows = t.add(whole, t.subtract(length - 1, gait.stride))
        below, above = (
            Node(Lookup(), recent, x) for x in (rows, t.binary("minimum", t.add(rows, 1), length - 1))
        )
        cycle = t.add(
            below, t.multiply(t.subtract(above, below), t.expand_dims(t.subtract(offsets, whole), [1]))
        )
        window = t.reshape(Node(History(link.count, clock=self.clock), cycle), (-1, len(names)))
        return name_new_nodes(window, link.label)

    def _stored(self, shape: Shape) -> Node:
        return Node(Stored(np.zeros(shape)))

    def _carry(self, state: Node, following: Node) -> None:
        assert isinstance(state.op, Stored)
        self.effects.append(Node(Carry(state.op, self.clock), following))

    def _age(self) -> Node:
        """The samples before this one. It stops at 2^24, where float32 can count no further."""
        if self.clock not in self._ages:
            self._ages[self.clock] = age = self._stored((1,))
            self._carry(age, t.add(age, 1))
        return self._ages[self.clock]

    def _first(self, x: Node) -> Node:
        first = t.where(self._age(), kept := self._stored(x.shape), x)
        self._carry(kept, first)
        return first

    def _filter(self, link: chain.Filter) -> Node:
        x, design = self.read(link.channels), Design(np.reshape(link.sos, (-1, 6)), np.array(link.taps))
        level = self._first(x) if link.steady else None
        y = x if level is None else t.subtract(x, level)
        if link.sos:
            state = self._stored((2 * len(link.sos), x.size))
            both = Node(Sections.of(design.sos), y, state)
            self._carry(state, t.index(both, [slice(1, None)]))
            y = t.index(both, [0])
        if link.taps != (1.0,):
            count = len(link.taps)
            taps = np.tile(design.taps[::-1, None, None], x.size)
            recent = Node(History(count, clock=self.clock), y)
            y = t.index(layers.linear(recent, taps, None, [Window(count)], x.size), [0])
        return (
            y if level is None or not design.steady_gain else t.add(y, t.multiply(level, design.steady_gain))
        )

    def _delay(self, link: chain.Delay) -> Node:
        x = self.read(link.channels)
        y = t.index(Node(History(1, delay=link.samples, clock=self.clock), x), [0])
        return t.where(t.binary("less", self._age(), link.samples), self._first(x), y) if link.steady else y

    def _formula(self, link: chain.Formula) -> Node:
        values = {variable: self.read(names) for variable, names in link.channels.items()}
        values |= {variable: t.as_node(np.array(numbers)) for variable, numbers in link.numbers.items()}
        y = formula.interpret(formula.parse(link.expression), values, formula.IN_NODES)
        y = t.broadcast_to(y, np.broadcast_shapes(*(x.shape for x in values.values())))
        if not link.may_fail:
            return y
        fault = t.subtract(y, y)  # zero, or NaN where y is not finite
        flagged = t.reshape(Node(Limit((0.0,), (0.0,)), t.reshape(fault, (-1, 1))), y.shape)
        return t.binary("keep_if", t.add(y, flagged), t.logical_not(fault))

    def _phase(self, link: chain.Phase) -> Node:
        gait = self._gait(link.contact)
        self.is_valid = t.multiply(self.is_valid, is_known := t.binary("less", 0, gait.stride))
        length = t.binary("maximum", gait.stance if link.of_stance else gait.stride, 1)
        phase = t.binary("minimum", t.divide(t.multiply(gait.since_strike, link.end), length), link.end)
        return t.binary("keep_if", t.where(gait.is_down, phase, -1) if link.of_stance else phase, is_known)

    def _gait(self, contact: chain.Contact) -> _Gait:
        """An edge counts at once, but not within the debounce time of the one before."""
        force, timeout = self.read((contact.channel,)), contact.timeout
        was_up, wait, age, has_struck, stride, stance = states = [self._stored((1,)) for _ in range(6)]
        is_over = t.binary("less", t.where(was_up, contact.threshold, contact.release), force)
        changes = t.multiply(t.binary("equal", is_over, was_up), t.logical_not(wait))
        strikes = t.multiply(changes, was_up)
        is_up = t.where(changes, t.logical_not(was_up), was_up)
        in_time = t.binary("less_equal", age, timeout)
        since = t.binary("keep_if", age, t.logical_not(strikes))
        new_stride = t.multiply(t.where(strikes, t.multiply(age, has_struck), stride), in_time)
        new_stance = t.where(t.subtract(changes, strikes), age, stance)
        following = (
            is_up,
            t.where(changes, max(contact.debounce - 1, 0), t.unary("relu", t.subtract(wait, 1))),
            t.binary("minimum", t.add(since, 1), timeout + 1),
            t.binary("maximum", has_struck, strikes),
            new_stride,
            new_stance,
        )
        for state, value in zip(states, following, strict=True):
            self._carry(state, value)
        self.effects.append(Node(Raise("STALE", self.clock), t.binary("less", timeout, since)))
        return _Gait(strikes, t.logical_not(is_up), since, new_stride, new_stance)
