"""What a bundle should return: the reference model, with the interface's rules around it in NumPy.

Nothing here goes through the graph or its passes, so a mistake in them shows as a difference.
"""

from dataclasses import replace
from math import prod

import numpy as np

from onbeat.compiler.errors import InputError
from onbeat.compiler.interface import Interface, Port, by_time, from_time, standardized
from onbeat.compiler.ops import Array, format_shape
from onbeat.compiler.signal.chain import Chain
from onbeat.compiler.signal.channels import Names
from onbeat.validation.data.dataset import SELF_REFERENCE, Data, evenly_spaced, in_chunks

from .models import Reference
from .schedule import Schedule
from .signals import Trial, library_names, transformed

MOST_VALUES = 2**25  # of a chain's expected outputs; a scalogram for each row would fill memory
NUDGE = 2e-5  # of a channel's size: more than float32 leaves between a signal step and SciPy
_JUMP = 3e-5  # of an output's range: more than a nudge moves a smooth model
_FEWEST_KEPT_ROWS = 6


def with_expected(data: Data, interface: Interface, reference: Reference, most: int = MOST_VALUES) -> Data:
    """Adds the expected outputs to the data. They are NaN where rounding alone could make them jump."""
    schedule = Schedule.of(data, interface)
    kept = kept_rows(schedule, interface, most)
    sources = schedule.sources if kept is None else schedule.sources[kept]
    expected = outputs_of(schedule, sources, interface, reference)
    if interface.chain and interface.chain.near_jumps:
        for nudge in (-NUDGE, NUDGE):
            nudged_outputs = outputs_of(schedule, sources, interface, reference, nudge=nudge)
            for y, nudged in zip(expected, nudged_outputs, strict=True):
                y[_jumps(y, nudged)] = np.nan
    computed_by = _computed_by(interface.chain, reference)
    return replace(data, expected=expected, kept=kept, computed_by=computed_by, layers={})


def _computed_by(chain: Chain | None, reference: Reference) -> str:
    """Lists the libraries behind the expected outputs, for a report."""
    if reference.name == SELF_REFERENCE:
        return SELF_REFERENCE
    names = library_names(chain) if chain else []
    if reference.name:
        names.append(reference.name)
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def kept_rows(schedule: Schedule, interface: Interface, most: int) -> Array | None:
    """Picks rows from all over the data, if all would have more than `most` outputs. None keeps them all."""
    if not interface.chain:
        return None
    count = max(_FEWEST_KEPT_ROWS, most // interface.output_size)
    if len(schedule.sources) <= count:
        return None
    last_without_result = np.flatnonzero(~schedule.live)[-1:]
    return np.union1d(evenly_spaced(np.flatnonzero(schedule.live), count), last_without_result)


def _jumps(y: Array, nudged: Array) -> Array:
    """Returns the rows that a nudge moves by far more than it moves a smooth model."""
    spans = np.nanmax(nudged, axis=(0, 1)) - np.nanmin(nudged, axis=(0, 1))
    return (np.abs(y - nudged) > _JUMP * spans).any(axis=(1, 2))


def outputs_of(
    schedule: Schedule,
    sources: Array,
    interface: Interface,
    reference: Reference,
    nudge: float = 0,
    as_trained: bool = False,
) -> list[Array]:
    """Returns each output as [row, time, channel], for rows that return the results `sources`.

    `nudge` moves the channels that lie near a jump. `as_trained` is for zero-phase filters after the model.
    """
    chain = interface.chain
    live = sources >= 0
    has_memory = interface.core.stateful or bool(chain and chain.after)
    results = np.arange(len(schedule.ends)) if has_memory else np.unique(sources[live])
    outputs, is_open = _model_outputs(schedule, results, interface, reference, nudge)
    if chain and chain.changes_results and len(results):
        predicted = np.where(is_open[:, None], np.concatenate(outputs, axis=2)[:, 0], 0)
        outputs = [_after_model(predicted, schedule, results, chain, as_trained)[:, None]]
        is_open[:] = True  # the gate acts once, ahead of those steps

    expected = [np.zeros((len(sources), port.window, port.width)) for port in interface.outputs]
    if not live.any():
        return expected
    places = np.searchsorted(results, sources[live])
    for y, port, target in zip(outputs, interface.outputs, expected, strict=True):
        low, high = np.transpose([channel.limits or (-np.inf, np.inf) for channel in port.all_channels])
        target[live] = np.where(is_open[places, None, None], np.clip(y[places], low, high), 0)
    return expected


def _model_outputs(
    schedule: Schedule, results: Array, interface: Interface, reference: Reference, nudge: float
) -> tuple[list[Array], Array]:
    """Returns the model's outputs for these results in the user's units, and whether the gate is open."""
    core, gate = interface.core, interface.gate
    starts_trial = np.isin(results, [trial[0] for trial in schedule.trials])
    outputs = [np.zeros((len(results), port.window, port.width)) for port in core.outputs]
    is_open = np.ones(len(results), bool)
    for part in in_chunks(np.arange(len(results)), interface):
        windows = schedule.windows(results[part])
        if gate:
            value = _gate_input(schedule, results[part], windows, interface, nudge).astype(np.float32)
            is_open[part] = (np.float32(gate.range[0]) <= value) & (value <= np.float32(gate.range[1]))
        if interface.chain:
            windows = _fed(windows, core, interface.chain, nudge)
        for y, target in zip(_predict(windows, core, reference, starts_trial[part]), outputs, strict=True):
            target[part] = y
    return outputs, is_open


def _gate_input(
    schedule: Schedule, results: Array, windows: list[Array], interface: Interface, nudge: float
) -> Array:
    """Returns the value that the gate tests at each of these results."""
    assert interface.gate
    name = interface.gate.input
    if interface.chain:
        return _nudged(schedule.newest[name][:, None], (name,), interface.chain, nudge)[results, 0]
    port, place = interface.locate_input(name)
    return windows[port][:, -1, place]


def _fed(windows: list[Array], core: Interface, chain: Chain, nudge: float) -> list[Array]:
    """Returns what the model takes, after the steps on a whole window."""
    if chain.takes_window:
        (x,) = windows
        if chain.transform:
            trial = Trial(chain.transformed, transformed(chain.transform, x))
        else:
            trial = Trial(chain.windowed, x)
        trial.run(chain.on_window)
        windows = [trial.read(chain.fed)]
    return [
        _nudged(x, port.channel_names, chain, nudge) for x, port in zip(windows, core.inputs, strict=True)
    ]


def _nudged(x: Array, names: Names, chain: Chain, nudge: float) -> Array:
    """Moves each channel that lies near a jump by this share of its largest value."""
    if not nudge:
        return x
    shares = np.where(np.isin(names, chain.near_jumps), nudge, 0)
    return x + shares * np.abs(x).reshape(-1, len(names)).max(axis=0)


def _after_model(y: Array, schedule: Schedule, results: Array, chain: Chain, as_trained: bool) -> Array:
    """Runs the steps after the model on its outputs of [result, channel], trial by trial."""
    groups = schedule.trials if chain.after else [results]
    parts = []
    for group in groups:
        trial = Trial(chain.predicted, y[np.searchsorted(results, group)], as_trained)
        ahead_of_model = {name: values[group] for name, values in schedule.newest.items()}
        trial.channels = ahead_of_model | trial.channels
        trial.run(chain.after)
        parts.append(trial.read(chain.returned))
    return np.concatenate(parts)


def _predict(
    windows: list[Array], model: Interface, reference: Reference, starts_trial: Array
) -> list[Array]:
    """Scales the windows, runs the training library on them, and scales its outputs back."""
    fed = [
        from_time(
            standardized(port.with_fixed(x), *port.source_scaling, model.scale_in_float32),
            port.source_shape,
            port.source_time_axis,
        )
        for x, port in zip(windows, model.inputs, strict=True)
    ]
    results = reference.predict([*fed, starts_trial] if model.stateful else fed)
    if [prod(y.shape[1:]) for y in results] != [prod(port.source_shape) for port in model.outputs]:
        shapes = ", ".join(format_shape(y.shape[1:]) for y in results)
        raise InputError(
            f"{reference.name} gives outputs of {shapes}, which is not what the bundle returns.",
            "Check that the source is the model that the bundle was built from.",
        )
    return [_in_user_units(y, port) for y, port in zip(results, model.outputs, strict=True)]


def _in_user_units(result: Array, port: Port) -> Array:
    mean, std = port.scaling
    y = by_time(result.astype(np.float64), port.source_shape, port.source_time_axis)[:, -port.window :]
    return y * std + mean
