"""The fast CWT: each scale is cut short, or projected and rebuilt from a table, as far as some data allow."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, Product
from onbeat.compiler.ops.signal import Table, Taps, WaveletBank

LONGEST_PROJECTED = 1024  # the time for a fit grows with the cube of the window


def exact_bank(graph: Graph) -> Node | None:
    """The bank that a step computes anew, if there is one. A sliding one is exact and cheaper still."""
    return next((node for node in graph.nodes if isinstance(node.op, WaveletBank)), None)


def relative_errors(squared_errors: Array, energies: Array) -> tuple[Array, Array]:
    """The relative RMS error of each scale and of each channel, from sums as [channel, scale].

    A scale's is the larger of two: over all its coefficients, and with each channel given the same weight.
    """

    def share(part: Array, whole: Array) -> Array:
        return part / np.maximum(whole, 1e-60)

    pooled = share(squared_errors.sum(axis=0), energies.sum(axis=0))
    by_scale = np.maximum(pooled, share(squared_errors, energies).mean(axis=0))
    return np.sqrt(by_scale), np.sqrt(share(squared_errors.sum(axis=1), energies.sum(axis=1)))


def errors_against(expected: Array, actual: Array, channels: int, scales: int) -> tuple[Array, Array]:
    """The same from scalograms as [window, time, channel × scale]."""
    squares = (np.square(x, dtype=np.float64).sum(axis=(0, 1)) for x in (actual - expected, expected))
    return relative_errors(*(x.reshape(channels, scales, -1).sum(axis=2) for x in squares))


class Approximation:
    """`windows` are [window, time, channel]."""

    def __init__(self, bank: WaveletBank, windows: Array) -> None:
        self._bank, self._x = bank, np.ascontiguousarray(windows.transpose(2, 1, 0), np.float64)
        self._exact = [scale for scale in bank.scales if isinstance(scale, Taps)]
        self._energies = np.stack([self._energy(self._matrix(scale)).sum(axis=1) for scale in self._exact], 1)
        is_short = bank.length <= LONGEST_PROJECTED
        self._bases = [self._basis(i) for i in range(len(self._exact))] if is_short else []

    def graph(self, graph: Graph, tolerance: float) -> Graph:
        """With the bank in its cheapest form that keeps each scale within the tolerance on the windows."""
        length, output = self._bank.length, self._bank.output
        scales, projections = zip(
            *(self._cheapest(i, tolerance) for i in range(len(self._exact))), strict=True
        )
        shortest = WaveletBank(scales, length, output)
        # Those that go by FFT cost the same at any reach that its size holds.
        kept = (
            _cut(exact, shortest.fft.size - length) if shortest.takes_fft(scale) else scale
            for scale, exact in zip(scales, self._exact, strict=True)
        )
        fast, rows = WaveletBank(tuple(kept), length, output), np.concatenate(projections)

        def rule(node: Node, shared: set[Node]) -> Node | None:
            if node.op is not self._bank:
                return None
            (x,) = node.inputs
            return Node(
                fast, t.concat([x, Node(Product(len(rows.T)), t.as_node(rows), x)], 0) if len(rows) else x
            )

        return rewrite(graph, [rule])

    def _matrix(self, taps: Taps) -> Array:
        return taps.matrix(self._bank.length).reshape(-1, self._bank.length)

    def _energy(self, matrix: Array) -> Array:
        """As [channel, row of the matrix]."""
        return np.array([np.square(matrix @ x).sum(axis=1) for x in self._x])

    def _basis(self, index: int) -> tuple[Array, Array]:
        """The directions that hold most of a scale's coefficients, and each channel's energy in each."""
        matrix, energies = self._matrix(self._exact[index]), np.maximum(self._energies[:, index], 1e-60)
        weights = 1 / (len(energies) * energies) + 1 / energies.sum()
        covariance = sum(weight * (x @ x.T) for weight, x in zip(weights, self._x, strict=True))
        # Steady walking is nearly periodic. Blurring its spectrum keeps the basis good for other paces.
        times = np.linspace(0, 1, len(matrix.T))
        blurred = covariance * (0.9 + 0.1 * np.exp(-10 * np.abs(times[:, None] - times)))
        root = np.linalg.cholesky(
            blurred + np.eye(len(blurred)) * (1e-9 * np.trace(blurred) / len(blurred) + 1e-60)
        )
        basis = np.linalg.svd(matrix @ root, full_matrices=False)[0]
        return basis, self._energy(basis.T @ matrix)

    def _cheapest(self, index: int, tolerance: float) -> tuple[Taps | Table, Array]:
        """A scale's form, and the rows that project a window for it."""
        exact, length, energies = self._exact[index], self._bank.length, self._energies[:, [index]]
        # A channel may be off by more where it has little of its energy.
        allowed = 3 * tolerance**2 * np.maximum(energies[:, 0], self._energies.mean(axis=1))

        def holds(errors: Array) -> bool:
            return bool(
                relative_errors(errors[:, None], energies)[0][0] <= tolerance and (errors <= allowed).all()
            )

        def cut_holds(reach: int) -> bool:
            return holds(self._energy(matrix - self._matrix(_cut(exact, reach))).sum(axis=1))

        matrix = self._matrix(exact)
        cut = _cut(exact, _fewest(cut_holds, 0, exact.reach))
        if self._bases:
            basis, parts = self._bases[index]
            rank = _fewest(lambda count: holds(parts[:, count:].sum(axis=1)), 1, length)
            if rank * (length + len(matrix)) < min(cut.direct_multiplies(length), self._bank.fft_multiplies):
                kept = basis[:, :rank]
                return Table(kept.reshape(self._bank.parts, length, -1)), kept.T @ matrix
        return cut, matrix[:0]


def _cut(taps: Taps, reach: int) -> Taps:
    return taps if reach >= taps.reach else Taps(taps.within(reach))


def _fewest(holds: Callable[[int], bool], low: int, high: int) -> int:
    return low + bisect_left(range(low, high), True, key=holds)
