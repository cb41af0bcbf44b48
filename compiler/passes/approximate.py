"""The fast CWT: each scale is cut short, or projected and rebuilt from a table, as far as some data allow."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, Product
from onbeat.compiler.ops.signal import Table, Taps, WaveletBank

LONGEST_PROJECTED = 1024  # the time for a fit grows with the cube of the window
_TINY = 1e-60  # keeps a silent channel from dividing by zero


def exact_bank(graph: Graph) -> Node | None:
    """Returns the bank that a step computes anew, if there is one. A sliding one is cheaper still."""
    return next((node for node in graph.nodes if isinstance(node.op, WaveletBank)), None)


def relative_errors(squared_errors: Array, energies: Array) -> tuple[Array, Array]:
    """Returns the relative RMS error of each scale and of each channel, from sums of [channel, scale].

    A scale's is the larger of two: over all its coefficients, and with each channel given the same weight.
    """

    def share(part: Array, whole: Array) -> Array:
        return part / np.maximum(whole, _TINY)

    pooled = share(squared_errors.sum(axis=0), energies.sum(axis=0))
    by_scale = np.maximum(pooled, share(squared_errors, energies).mean(axis=0))
    return np.sqrt(by_scale), np.sqrt(share(squared_errors.sum(axis=1), energies.sum(axis=1)))


def errors_against(expected: Array, actual: Array, channels: int, scales: int) -> tuple[Array, Array]:
    """Returns the `relative_errors` between two scalograms of [window, time, channel × scale]."""

    def energies(x: Array) -> Array:
        by_column = np.square(x, dtype=np.float64).sum(axis=(0, 1))
        return by_column.reshape(channels, scales, -1).sum(axis=2)

    return relative_errors(energies(actual - expected), energies(expected))


class _Basis(NamedTuple):
    """The directions that hold most of a scale's coefficients, as columns and the strongest first."""

    directions: Array
    energies: Array  # [channel, direction]


class _Form(NamedTuple):
    """How one scale is computed."""

    scale: Taps | Table
    projections: Array  # the rows that project a window for a table; none for taps


class Approximation:
    """Finds cheaper forms of a bank's scales, on windows of [window, time, channel]."""

    def __init__(self, bank: WaveletBank, windows: Array) -> None:
        self._bank = bank
        self._signals = np.ascontiguousarray(
            windows.transpose(2, 1, 0), np.float64
        )  # [channel, time, window]
        self._exact = [scale for scale in bank.scales if isinstance(scale, Taps)]
        by_scale = [self._energy(self._matrix(scale)).sum(axis=1) for scale in self._exact]
        self._energies = np.stack(by_scale, axis=1)  # [channel, scale]
        self._bases: list[_Basis] = []
        if bank.length <= LONGEST_PROJECTED:
            self._bases = [self._basis(index) for index in range(len(self._exact))]

    def graph(self, graph: Graph, tolerance: float) -> Graph:
        """Gives the bank its cheapest form that keeps each scale within the tolerance on the windows."""
        length, output = self._bank.length, self._bank.output
        forms = [self._cheapest(index, tolerance) for index in range(len(self._exact))]
        shortest = WaveletBank(tuple(form.scale for form in forms), length, output)
        # Those that go by FFT cost the same at any reach that its size holds.
        scales = [
            _cut(exact, shortest.fft.size - length) if shortest.takes_fft(form.scale) else form.scale
            for form, exact in zip(forms, self._exact, strict=True)
        ]
        fast = WaveletBank(tuple(scales), length, output)
        projections = np.concatenate([form.projections for form in forms])

        def replace_bank(node: Node, shared: set[Node]) -> Node | None:
            if node.op is not self._bank:
                return None
            (x,) = node.inputs
            if len(projections):
                x = t.concat([x, Node(Product(length), t.as_node(projections), x)], 0)
            return Node(fast, x)

        return rewrite(graph, [replace_bank])

    def _matrix(self, taps: Taps) -> Array:
        return taps.matrix(self._bank.length).reshape(-1, self._bank.length)

    def _energy(self, matrix: Array) -> Array:
        """Returns the energy of `matrix @ window` over all windows, as [channel, row of the matrix]."""
        return np.array([np.square(matrix @ x).sum(axis=1) for x in self._signals])

    def _basis(self, index: int) -> _Basis:
        matrix = self._matrix(self._exact[index])
        energies = np.maximum(self._energies[:, index], _TINY)
        weights = 1 / (len(energies) * energies) + 1 / energies.sum()  # as the two errors of a scale count
        covariance = sum(weight * (x @ x.T) for weight, x in zip(weights, self._signals, strict=True))
        # Steady walking is nearly periodic. Blurring its spectrum keeps the basis good for other paces.
        times = np.linspace(0, 1, self._bank.length)
        blurred = covariance * (0.9 + 0.1 * np.exp(-10 * np.abs(times[:, None] - times)))
        jitter = 1e-9 * np.trace(blurred) / len(blurred) + _TINY
        root = np.linalg.cholesky(blurred + np.eye(len(blurred)) * jitter)
        directions = np.linalg.svd(matrix @ root, full_matrices=False)[0]
        return _Basis(directions, self._energy(directions.T @ matrix))

    def _cheapest(self, index: int, tolerance: float) -> _Form:
        exact = self._exact[index]
        matrix = self._matrix(exact)
        length = self._bank.length
        energies = self._energies[:, [index]]
        # A channel may be off by more where it has little of its energy.
        allowed = 3 * tolerance**2 * np.maximum(energies[:, 0], self._energies.mean(axis=1))

        def holds(lost_energies: Array) -> bool:
            """Takes what each channel loses, as [channel, part of the loss]."""
            errors = lost_energies.sum(axis=1)
            by_scale, _ = relative_errors(errors[:, None], energies)
            return bool(by_scale[0] <= tolerance and (errors <= allowed).all())

        def cut_holds(reach: int) -> bool:
            return holds(self._energy(matrix - self._matrix(_cut(exact, reach))))

        cut = _cut(exact, _fewest(cut_holds, 0, exact.reach))
        if self._bases:
            basis = self._bases[index]
            rank = _fewest(lambda count: holds(basis.energies[:, count:]), 1, length)
            if rank * (length + len(matrix)) < min(cut.direct_multiplies(length), self._bank.fft_multiplies):
                kept = basis.directions[:, :rank]
                return _Form(Table(kept.reshape(self._bank.parts, length, -1)), kept.T @ matrix)
        return _Form(cut, projections=matrix[:0])


def _cut(taps: Taps, reach: int) -> Taps:
    return taps if reach >= taps.reach else Taps(taps.within(reach))


def _fewest(holds: Callable[[int], bool], low: int, high: int) -> int:
    """Returns the lowest number from `low` on that holds, or else `high`."""
    return low + bisect_left(range(low, high), True, key=holds)
