"""Which rows of some data have a result, and what reaches the model for each."""

from dataclasses import dataclass, replace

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
    """Results count through all trials.

    `samples` are the inputs without their gaps, behind any signal steps.
    """

    samples: Data
    takes: Interface  # whose inputs are the windows over `samples`
    ends: Array  # for each result, the last row of its window there
    sources: Array  # for each row of the data, the result that it returns, or -1 where it returns zero
    newest: dict[str, Array]  # in a chain, each channel at each result

    @classmethod
    def of(cls, data: Data, interface: Interface, as_trained: bool = False) -> "Schedule":
        if interface.chain:
            return _through_chain(data, interface, interface.chain, as_trained)
        cleaned, live = _hold_bad_inputs(data, interface)
        return cls(cleaned, interface, np.flatnonzero(live), np.where(live, np.cumsum(live) - 1, -1), {})

    @classmethod
    def of_each_window(cls, data: Data, interface: Interface) -> "Schedule":
        """Whatever the hop, which any window may meet. A model's state moves only with its results."""
        if interface.chain and not interface.stateful:
            interface = structs.replace(
                interface, chain=structs.replace(interface.chain, hop=1, spread=False)
            )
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
        return self.samples.windows(self.takes, self.ends[results])


def no_strides(data: Data, chain: Chain) -> InputError:
    contact = chain.contacts[0]
    return InputError(
        f"{data.name} gives no result: too few whole strides show in {contact.channel!r} at a threshold of "
        f"{contact.threshold:g}.",
        "Give a recording of walking, or correct `threshold` and `timeout_s`.",
    )


def _through_chain(data: Data, interface: Interface, chain: Chain, as_trained: bool) -> Schedule:
    names = (*(channel.name for channel in interface.input_channels), *chain.constants)
    samples, ends, newest = [np.zeros((0, len(chain.windowed)))], [np.zeros(0, int)], list[dict[str, Array]]()
    sources, starts, results = np.full(len(data), -1), [0], 0
    streamed = structs.replace(interface, stream=True)
    for rows in data.trials:
        x = data.step_inputs(streamed, np.array(rows))
        unseen, stale = _hold(x, interface)
        if (first := np.count_nonzero(unseen)) == len(x):
            continue
        constants = np.tile(np.array(list(chain.constants.values()), np.float32), (len(x), 1))
        trial = Trial(names, np.hstack([x, constants])[first:], as_trained)
        trial.run(chain.before)
        given = (
            trial.cycles(chain.cycles, chain.windowed)
            if chain.cycles
            else trial.read(chain.windowed)[:, None]
        )
        places = np.arange(len(given))
        filled = places - np.maximum.accumulate(np.where(trial.is_valid, -1, places))
        late = chain.hop * chain.spread
        trial.keep(
            due := np.flatnonzero(
                (filled >= chain.window + late) & ((filled - chain.window) % chain.hop == 0)
            )
        )
        stale[first + trial.stopped_rows] = True
        own = _sources(first + trial.rows, stale)[-len(rows) :]  # a case returns its last step's
        sources[rows.start : rows.stop] = np.where(own < 0, -1, own + results)
        ends.append(starts[-1] + (due - late + 1) * given.shape[1] - 1)
        samples.append(given.reshape(-1, len(chain.windowed)))
        newest.append(trial.channels)
        starts.append(starts[-1] + len(samples[-1]))
        results += len(due)
    ports = interface.windowed_ports
    columns = by_port(np.concatenate(samples), ports)
    return Schedule(
        Data(data.name, columns, tuple(starts[:-1])),
        Interface(ports, interface.core.outputs, stateful=interface.stateful),
        np.concatenate(ends),
        sources,
        {name: np.concatenate([part[name] for part in newest]) for name in (newest[0] if newest else ())},
    )


def _sources(result_rows: Array, stale: Array) -> Array:
    """Each row returns the last result, unless any row since then was stale."""
    rows = np.arange(len(stale))
    latest = np.searchsorted(result_rows, rows, "right") - 1
    last_stale = np.maximum.accumulate(np.where(stale, rows, -1))
    return np.where(np.append(result_rows, -1)[latest] > last_stale, latest, -1)


def _hold_bad_inputs(data: Data, interface: Interface) -> tuple[Data, Array]:
    """The inputs as the model sees them, and the rows whose output is neither warming up nor stale."""
    cleaned = [x.copy() for x in data.inputs]
    live = np.ones(len(data), bool)
    for trial in data.trials:
        rows = slice(trial.start, trial.stop)
        for x, port in zip(cleaned, interface.inputs, strict=True):
            samples = x[rows] if data.is_recording else x[trial.start]
            unseen, stale = _hold(samples, interface)
            if data.is_recording:
                window = interface.window if interface.stream else port.window
                live[rows] &= ~stale & ~unseen & ((np.cumsum(~unseen) >= window) | (window == 1))
            else:
                live[rows] &= ~stale[-1] & ~unseen.any()
        if data.is_recording:
            live[rows][: interface.window - 1] = False
    return replace(data, inputs=cleaned), live


def _hold(samples: Array, interface: Interface) -> tuple[Array, Array]:
    """Fill gaps in place. Returns the steps where a channel has no good value yet, or none for too long."""
    steps = np.arange(len(samples))[:, None]
    last_good = np.maximum.accumulate(np.where(np.isfinite(samples), steps, -1), axis=0)
    held = np.isinf(samples) if interface.nan_is_missing else ~np.isfinite(samples)
    samples[held] = np.take_along_axis(samples, last_good.clip(0), axis=0)[held]
    unseen, stale = np.stack([last_good < 0, steps - last_good > interface.hold_limit]) & held
    return unseen.any(axis=1), stale.any(axis=1)
