"""Searches for made-up inputs that drive a quantised output towards the ends of its range.

A detector gives nearly zero on almost any random signal, so covering its inputs' range is not enough.
"""

from dataclasses import replace

import numpy as np

from onbeat.compiler.interface import by_time, from_time
from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program
from onbeat.compiler.quantize.cases import Cases
from onbeat.validation.data.dataset import Data
from onbeat.validation.data.input_hints import output_grid_width

ENOUGH = 0.8  # of the output's range
POPULATION = 64
SURVIVORS = 4  # at each end
GENERATIONS = 40
STATEFUL_STEPS = 24  # of each try
MOST_MULTIPLIES = 4e9


def with_extremes(data: Data, program: Program) -> Data:
    """Adds the best tries of a small evolution, if the data span little of the first output."""
    interface = program.interface
    width = output_grid_width(program.model.graph.results[0])
    if not width or interface.chain or interface.gate or program.model.integer_inputs:
        return data
    steps = STATEFUL_STEPS if interface.stateful else 1
    generations = min(
        GENERATIONS, int(MOST_MULTIPLIES / (POPULATION * steps * program.windowed.multiplies + 1))
    )
    rows = steps + interface.window - 1 if data.is_recording else 1
    if generations < 2 or rows > len(data) or (interface.stateful and not data.is_recording):
        return data

    random = np.random.default_rng(0)
    starts = np.linspace(0, len(data) - rows, POPULATION).astype(int)
    tries = [x[starts[:, None] + np.arange(rows)] for x in data.inputs]
    for generation in range(generations):
        outputs = _first_output(tries, program, steps)
        is_enough = np.ptp(outputs) >= ENOUGH * width
        if is_enough and generation == 0:
            return data
        highest = np.argsort(-outputs.max(axis=1) - outputs.mean(axis=1), kind="stable")[:SURVIVORS]
        lowest = np.argsort(outputs.min(axis=1) + outputs.mean(axis=1), kind="stable")[:SURVIVORS]
        best = [x[np.concatenate([highest, lowest])] for x in tries]
        if is_enough:
            break
        tries = [_offspring(parents, x, random) for parents, x in zip(best, data.inputs, strict=True)]

    inputs = [np.concatenate([x, *found]) for x, found in zip(data.inputs, best, strict=True)]
    trial_starts = data.trial_starts
    if interface.stateful:  # each try started from a reset
        trial_starts += tuple(range(len(data), len(inputs[0]), rows))
    return replace(data, inputs=inputs, trial_starts=trial_starts)


def _first_output(tries: list[Array], program: Program, steps: int) -> Array:
    """As [try, value] in the source's units, for inputs of [try, row, ...]."""
    interface = program.interface
    rows = tries[0].shape[1]
    joined = Data("tries", [x.reshape(-1, *x.shape[2:]) for x in tries])
    ends = (rows * np.arange(POPULATION)[:, None] + np.arange(rows - steps, rows)).ravel()
    windows = zip(joined.windows(interface, ends), interface.inputs, strict=True)
    runs: tuple[range, ...] = ()
    if interface.stateful:
        runs = tuple(range(start, start + steps) for start in range(0, len(ends), steps))
    cases = Cases([from_time(window, port.shape, port.time_axis) for window, port in windows], runs)
    port = interface.outputs[0]
    mean, std = port.scaling
    y = by_time(cases.results(program.windowed)[0], port.shape, port.time_axis)
    return ((y - mean) / std).reshape(POPULATION, -1)


def _offspring(parents: Array, all_rows: Array, random: np.random.Generator) -> Array:
    """The parents, and changed copies that stay within each channel's range."""
    channels = all_rows.reshape(-1, all_rows.shape[-1])
    low, high = channels.min(axis=0), channels.max(axis=0)
    children = parents[np.arange(POPULATION - len(parents)) % len(parents)]
    for child in children:
        # A change that is alike along some axes moves a layer that sums over them much further.
        shape = [size if random.random() < 0.6 else 1 for size in child.shape]
        change = random.standard_normal(shape) * random.choice([0.03, 0.1, 0.3])
        child[...] = np.clip(child + change * (high - low), low, high)
    return np.concatenate([parents, children])
