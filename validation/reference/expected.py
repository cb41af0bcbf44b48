"""What a bundle should return: the reference model, with the interface's rules around it in NumPy.

Nothing here goes through the graph or its passes, so a mistake in them shows as a difference.
"""

from dataclasses import replace
from math import prod

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, Port, by_time, from_time, standardized
from onbeat.compiler.ops import Array, format_shape
from onbeat.compiler.signal.chain import Chain, Names
from onbeat.validation.data.dataset import SELF_REFERENCE, Data, evenly_spaced, in_chunks

from .models import Reference
from .schedule import Schedule
from .signals import Trial, library_names, transformed

MOST_VALUES = 2**25  # of a chain's expected outputs; a scalogram for each row would fill memory
NUDGE = 2e-5  # of a channel's size: more than float32 leaves between a signal step and SciPy


def with_expected(data: Data, interface: Interface, reference: Reference, most: int = MOST_VALUES) -> Data:
    schedule, chain = Schedule.of(data, interface), interface.chain
    kept = kept_rows(schedule, interface, most)
    sources = schedule.sources if kept is None else schedule.sources[kept]
    expected = outputs_of(schedule, sources, interface, reference)
    if chain and chain.near_jumps:
        for nudge in (-NUDGE, NUDGE):
            for y, other in zip(
                expected, outputs_of(schedule, sources, interface, reference, nudge), strict=True
            ):
                y[_jumps(y, other)] = np.nan
    names = [*(library_names(chain) if chain else ()), *filter(None, [reference.name])]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    name = SELF_REFERENCE if reference.name == SELF_REFERENCE else listed
    return replace(data, expected=expected, kept=kept, computed_by=name, layers={})


def kept_rows(schedule: Schedule, interface: Interface, most: int) -> Array | None:
    """None for all, or where their outputs would be too many, some from all over the data."""
    if not interface.chain or len(schedule.sources) <= (count := max(6, most // interface.output_size)):
        return None
    live = schedule.live
    return np.union1d(evenly_spaced(np.flatnonzero(live), count), np.flatnonzero(~live)[-1:])


def _jumps(y: Array, nudged: Array) -> Array:
    """A smooth model also moves a little with a nudge, but far less than one that jumps."""
    spans = np.nanmax(nudged, axis=(0, 1)) - np.nanmin(nudged, axis=(0, 1))
    return (np.abs(y - nudged) > 3e-5 * spans).any(axis=(1, 2))


def outputs_of(
    schedule: Schedule,
    sources: Array,
    interface: Interface,
    reference: Reference,
    nudge: float = 0,
    as_trained: bool = False,
) -> list[Array]:
    """As [row, time, channel], for rows that return these results."""
    chain, core = interface.chain, interface.core
    has_memory = core.stateful or (chain and chain.after)
    results = np.arange(len(schedule.ends)) if has_memory else np.unique(sources[sources >= 0])
    is_first = np.isin(results, [trial[0] for trial in schedule.trials])
    outputs = [np.zeros((len(results), port.window, port.width)) for port in core.outputs]
    is_open = np.ones(len(results), bool)
    for part in in_chunks(np.arange(len(results)), interface):
        windows = schedule.windows(results[part])
        if gate := interface.gate:
            value = _gate_input(schedule, results[part], windows, interface, nudge).astype(np.float32)
            is_open[part] = (np.float32(gate.range[0]) <= value) & (value <= np.float32(gate.range[1]))
        windows = _fed(windows, interface, chain, nudge) if chain else windows
        for y, target in zip(_predict(windows, core, reference, is_first[part]), outputs, strict=True):
            target[part] = y
    if chain and chain.changes_results and len(results):
        joined = np.where(is_open[:, None], np.concatenate(outputs, axis=2)[:, 0], 0)
        outputs, is_open[:] = [_after_model(joined, schedule, results, chain, as_trained)[:, None]], True

    expected = [np.zeros((len(sources), port.window, port.width)) for port in interface.outputs]
    live, places = sources >= 0, np.searchsorted(results, sources[sources >= 0])
    for y, port, target in zip(outputs, interface.outputs, expected if live.any() else [], strict=False):
        low, high = np.transpose([channel.limits or (-np.inf, np.inf) for channel in port.all_channels])
        target[live] = np.where(is_open[places, None, None], np.clip(y[places], low, high), 0)
    return expected


def _gate_input(
    schedule: Schedule, results: Array, windows: list[Array], interface: Interface, nudge: float
) -> Array:
    assert interface.gate
    name = interface.gate.input
    if interface.chain:
        return _nudged(schedule.newest[name][:, None], (name,), interface.chain, nudge)[results, 0]
    port, place = interface.locate_input(name)
    return windows[port][:, -1, place]


def _fed(windows: list[Array], interface: Interface, chain: Chain, nudge: float) -> list[Array]:
    """What the model takes, after the steps on a whole window."""
    if chain.takes_window:
        (x,), link = windows, chain.transform
        window = Trial(chain.transformed, transformed(link, x)) if link else Trial(chain.windowed, x)
        window.run(chain.on_window)
        windows = [window.read(chain.fed)]
    names = (tuple(channel.name for channel in port.all_channels) for port in interface.core.inputs)
    return [_nudged(x, own, chain, nudge) for x, own in zip(windows, names, strict=True)]


def _nudged(x: Array, names: Names, chain: Chain, nudge: float) -> Array:
    if not nudge:
        return x
    return x + nudge * np.isin(names, chain.near_jumps) * np.abs(x).reshape(-1, len(names)).max(axis=0)


def _after_model(y: Array, schedule: Schedule, results: Array, chain: Chain, as_trained: bool) -> Array:
    parts = []
    for own in schedule.trials if chain.after else [results]:
        trial = Trial(chain.predicted, y[np.searchsorted(results, own)], as_trained)
        trial.channels = {name: values[own] for name, values in schedule.newest.items()} | trial.channels
        trial.run(chain.after)
        parts.append(trial.read(chain.returned))
    return np.concatenate(parts)


def _predict(windows: list[Array], model: Interface, reference: Reference, is_first: Array) -> list[Array]:
    fed = [
        from_time(
            standardized(port.with_fixed(x), *port.source_scaling, model.scale_in_float32),
            port.source_shape,
            port.source_time_axis,
        )
        for x, port in zip(windows, model.inputs, strict=True)
    ]
    results = reference.predict([*fed, is_first] if model.stateful else fed)
    if [prod(y.shape[1:]) for y in results] != [prod(port.source_shape) for port in model.outputs]:
        shapes = ", ".join(format_shape(y.shape[1:]) for y in results)
        raise InputError(
            f"{reference.name} gives outputs of {shapes}, which is not what the bundle returns.",
            "Check that the source is the model that the bundle was built from.",
        )
    return list(map(_in_user_units, results, model.outputs))


def _in_user_units(result: Array, port: Port) -> Array:
    mean, std = port.scaling
    y = by_time(result.astype(np.float64), port.source_shape, port.source_time_axis)[:, -port.window :]
    return y * std + mean
