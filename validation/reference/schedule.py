"""Which rows of some data have a result, and what reaches the model for each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, by_port
from onbeat.compiler.ops import Array
from onbeat.compiler.signal.chain import Chain
from onbeat.validation.data.dataset import Data

from .signals import Trial


@dataclass(frozen=True)
class Schedule:
    """When a bundle has new results on some data, and from which windows. Results count through all trials.

    `samples` are the inputs with their gaps filled, behind any signal steps.
    """

    samples: Data
    takes: Interface  # whose inputs are the windows over `samples`
    ends: Array  # for each result, the last row of its window there
    sources: Array  # for each row of the data, the result that it returns, or -1 where it returns zero
    newest: dict[str, Array]  # in a chain, each channel at each result

    @classmethod
    def of(cls, data: Data, interface: Interface, as_trained: bool = False) -> "Schedule":
        """With `as_trained`, zero-phase filters run as they did in training."""
        if interface.chain:
            return _through_chain(data, interface, interface.chain, as_trained)
        cleaned, live = _hold_bad_inputs(data, interface)
        return cls(
            samples=cleaned,
            takes=interface,
            ends=np.flatnonzero(live),
            sources=np.where(live, np.cumsum(live) - 1, -1),
            newest={},
        )

    @classmethod
    def of_each_window(cls, data: Data, interface: Interface) -> "Schedule":
        """Ignores the hop, since a result may fall on any window.

        A model with state keeps its hop, because its state moves only with its results.
        """
        if interface.chain and not interface.stateful:
            chain = structs.replace(interface.chain, hop=1, spread=False)
            interface = structs.replace(interface, chain=chain)
        return cls.of(data, interface)

    @property
    def live(self) -> Array:
        """The rows whose output is neither warming up nor stale."""
        return self.sources >= 0

    @property
    def fresh(self) -> Array:
        """The live rows that hold no earlier result."""
        return self.live & (np.diff(self.sources, prepend=-1) != 0)

    @property
    def trials(self) -> list[Array]:
        """The results of each trial that has any."""
        starts = np.searchsorted(self.ends, [trial.start for trial in self.samples.trials])
        return [part for part in np.split(np.arange(len(self.ends)), starts) if len(part)]

    def windows(self, results: Array) -> list[Array]:
        """Returns each input of the windowed graph for these results, as [result, time, channel]."""
        return self.samples.windows(self.takes, self.ends[results])


def no_strides(data: Data, chain: Chain) -> InputError:
    """Returns the error for data in which the chain finds too few strides to give any result."""
    contact = chain.contacts[0]
    return InputError(
        f"{data.name} gives no result: too few whole strides show in {contact.channel!r} at a threshold of "
        f"{contact.threshold:g}.",
        "Give a recording of walking, or correct `threshold` and `timeout_s`.",
    )


@dataclass(frozen=True)
class _TrialSchedule:
    """The fields of a `Schedule` for one trial, counted from that trial's start."""

    samples: Array
    ends: Array
    sources: Array
    newest: dict[str, Array]


def _through_chain(data: Data, interface: Interface, chain: Chain, as_trained: bool) -> Schedule:
    streamed = structs.replace(interface, stream=True)
    samples = [np.zeros((0, len(chain.windowed)))]
    ends = [np.zeros(0, int)]
    sources = np.full(len(data), -1)
    newest: dict[str, list[Array]] = {}
    trial_starts = []
    sample_count = result_count = 0
    for rows in data.trials:
        trial = _schedule_trial(data.step_inputs(streamed, np.array(rows)), interface, chain, as_trained)
        if trial is None:
            continue
        returned = trial.sources[-len(rows) :]  # a case takes several steps, and returns its last one's
        sources[rows.start : rows.stop] = np.where(returned < 0, -1, returned + result_count)
        samples.append(trial.samples)
        ends.append(sample_count + trial.ends)
        for name, values in trial.newest.items():
            newest.setdefault(name, []).append(values)
        trial_starts.append(sample_count)
        sample_count += len(trial.samples)
        result_count += len(trial.ends)
    ports = interface.windowed_ports
    return Schedule(
        samples=Data(data.name, by_port(np.concatenate(samples), ports), tuple(trial_starts)),
        takes=Interface(ports, interface.core.outputs, stateful=interface.stateful),
        ends=np.concatenate(ends),
        sources=sources,
        newest={name: np.concatenate(parts) for name, parts in newest.items()},
    )


def _schedule_trial(x: Array, interface: Interface, chain: Chain, as_trained: bool) -> _TrialSchedule | None:
    """Runs the chain on inputs of [step, channel]. Returns None if some channel never has a good value."""
    unseen, stale = _fill_gaps(x, interface)
    first_step = np.count_nonzero(unseen)
    if first_step == len(x):
        return None
    names = (*(channel.name for channel in interface.input_channels), *chain.constants)
    constants = np.tile(np.array(list(chain.constants.values()), np.float32), (len(x), 1))
    trial = Trial(names, np.hstack([x, constants])[first_step:], as_trained)
    trial.run(chain.before)

    # The window takes entries of [row, channel]: whole cycles, or single samples.
    if chain.cycles:
        entries = trial.cycles(chain.cycles, chain.windowed)
    else:
        entries = trial.read(chain.windowed)[:, None]
    places = np.arange(len(entries))
    valid_in_a_row = places - np.maximum.accumulate(np.where(trial.is_valid, -1, places))
    lateness = chain.hop if chain.spread else 0
    is_full = valid_in_a_row >= chain.window + lateness
    due = np.flatnonzero(is_full & ((valid_in_a_row - chain.window) % chain.hop == 0))
    trial.keep(due)

    stale[first_step + trial.stopped_rows] = True
    return _TrialSchedule(
        samples=entries.reshape(-1, len(chain.windowed)),
        ends=(due - lateness + 1) * entries.shape[1] - 1,
        sources=_sources(first_step + trial.rows, stale),
        newest=trial.channels,
    )


def _sources(result_rows: Array, stale: Array) -> Array:
    """Each row returns the last result, unless any row since then was stale."""
    rows = np.arange(len(stale))
    latest = np.searchsorted(result_rows, rows, "right") - 1
    last_stale = np.maximum.accumulate(np.where(stale, rows, -1))
    return np.where(np.append(result_rows, -1)[latest] > last_stale, latest, -1)


def _hold_bad_inputs(data: Data, interface: Interface) -> tuple[Data, Array]:
    """Returns the inputs as the model sees them, and the rows that are neither warming up nor stale."""
    cleaned = [x.copy() for x in data.inputs]
    live = np.ones(len(data), bool)
    for trial in data.trials:
        rows = slice(trial.start, trial.stop)
        for x, port in zip(cleaned, interface.inputs, strict=True):
            samples = x[rows] if data.is_recording else x[trial.start]
            unseen, stale = _fill_gaps(samples, interface)
            if data.is_recording:
                window = interface.window if interface.stream else port.window
                live[rows] &= ~stale & ~unseen & ((np.cumsum(~unseen) >= window) | (window == 1))
            else:
                live[rows] &= ~stale[-1] & ~unseen.any()
        if data.is_recording:
            live[rows][: interface.window - 1] = False
    return replace(data, inputs=cleaned), live


class _Gaps(NamedTuple):
    """For each step: whether some channel has had no good value yet, or none for too long."""

    unseen: Array
    stale: Array


def _fill_gaps(samples: Array, interface: Interface) -> _Gaps:
    """Replaces each bad value, in place, by its channel's last good one."""
    steps = np.arange(len(samples))[:, None]
    last_good = np.maximum.accumulate(np.where(np.isfinite(samples), steps, -1), axis=0)
    is_bad = np.isinf(samples) if interface.nan_is_missing else ~np.isfinite(samples)
    samples[is_bad] = np.take_along_axis(samples, last_good.clip(0), axis=0)[is_bad]
    unseen: Array = is_bad & (last_good < 0)
    stale: Array = is_bad & (steps - last_good > interface.hold_limit)
    return _Gaps(np.any(unseen, axis=1), np.any(stale, axis=1))
