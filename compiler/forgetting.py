"""Measures after how many results a model's state no longer shows a fault in its inputs.

No weight says that for a recurrent network, so the float model runs twice, with and without a fault.
"""

from math import ceil, log2

import numpy as np

from onbeat.compiler.surround.wrap import wrap

from .graph import Graph
from .interface import Port, from_time
from .ops import Array, Op
from .program import Program

_CASES = 12
_STEPS_AHEAD = 16  # of the fault
_FAULTY_STEPS = 8
_MOST_STEPS = 512  # after the fault; beyond them, the pace so far is taken to go on
_FORGOTTEN = 1e-4  # of a state's largest ordinary value
_MARGIN = 2  # for inputs on which the model forgets more slowly than on those tried
_USUAL_DEVIATIONS = 2


def results_to_forget(program: Program, fault_size: float) -> int | None:
    """Returns None if the model does not forget. `fault_size` is a multiple of each input's range."""
    runs = _TwinRuns(program)
    for _ in range(_STEPS_AHEAD):
        runs.step()
    for _ in range(_FAULTY_STEPS):
        runs.step(fault_size)
    differences = []
    for steps in range(1, _MOST_STEPS + 1):
        runs.step()
        differences.append(runs.difference())
        if differences[-1] < _FORGOTTEN:
            return _with_margin(steps)

    half = _MOST_STEPS // 2
    quarter = _MOST_STEPS // 4
    earlier = np.max(differences[quarter:half])
    latest = np.max(differences[-quarter:])
    # A state that settles somewhere else shrinks at first, too, so the pace must hold to the end.
    shrinks = min(earlier / latest, (np.max(differences[half:-quarter]) / latest) ** 2)
    if not shrinks > 1.1 or not np.isfinite(shrinks):
        return None
    return _with_margin(_MOST_STEPS + half * log2(latest / _FORGOTTEN) / log2(shrinks))


def _with_margin(steps: float) -> int:
    """Rounds up to a power of 2, so that another machine's rounding seldom changes the bundle."""
    return _MARGIN * 2 ** ceil(log2(steps))


class _TwinRuns:
    """Runs the model on made-up inputs. The second half of the cases repeats the first, but for the fault."""

    def __init__(self, program: Program) -> None:
        interface = program.interface.core
        whole = wrap(program.model.graph, interface)
        self._graph = Graph(whole.inputs, whole.outputs[len(interface.outputs) :])
        self._ports = interface.inputs
        self._ranges = [_usual_ranges(port, program) for port in self._ports]
        self._random = np.random.default_rng(0)
        self._levels = [self._draw(port) for port in self._ports]
        self._fault_signs = [np.sign(self._draw(port)) for port in self._ports]
        # The cases go from inputs that stand still to inputs that are all noise.
        self._noise_shares = np.linspace(0, 1, _CASES)[:, None, None]
        self._state: dict[Op, Array] = {}
        self._sizes: dict[Op, float] = {}

    def step(self, fault_size: float = 0) -> None:
        inputs = []
        for i, port in enumerate(self._ports):
            ordinary = self._levels[i] * (1 - self._noise_shares) + self._draw(port) * self._noise_shares
            ordinary[0] = 0  # in the middle of its ranges, a network's activations damp least
            both = np.concatenate([ordinary, ordinary + fault_size * self._fault_signs[i]])
            low, high = self._ranges[i]
            inputs.append(from_time((high + low + both * (high - low)) / 2, port.shape, port.time_axis))
        self._graph.evaluate(inputs, self._state)
        for stored, values in self._state.items():
            self._sizes[stored] = max(self._sizes.get(stored, 0), np.abs(values[:_CASES]).max())

    def difference(self) -> float:
        """The largest difference between the twins, as a share of that state's largest ordinary value."""
        shares = [0.0]
        for stored, values in self._state.items():
            if len(values) == 2 * _CASES:  # else it depends on no input
                largest = np.abs(values[:_CASES] - values[_CASES:]).max()
                shares.append(largest / (self._sizes[stored] or 1))
        return float(np.max(shares))

    def _draw(self, port: Port) -> Array:
        return self._random.uniform(-1, 1, (_CASES, port.window, port.width))


def _usual_ranges(port: Port, program: Program) -> Array:
    """Returns [end, channel]: the watched ranges if the inputs reach the model, and else its scaling's."""
    chain = program.interface.chain
    if program.watched_ranges and not (chain and (chain.before or chain.takes_window)):
        names = [channel.name for channel in program.interface.input_channels]
        watched = dict(zip(names, program.watched_ranges, strict=True))
        if set(port.channel_names) <= set(watched):
            return np.transpose([watched[name] for name in port.channel_names])
    mean, std = port.scaling
    return np.array([mean - _USUAL_DEVIATIONS * std, mean + _USUAL_DEVIATIONS * std])
