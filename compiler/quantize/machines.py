"""Kernel machines on fewer points. An ensemble that adds its members up becomes one machine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, Binary, Concat, KernelMachine, Permute, Reduce, Reshape, Slice
from onbeat.compiler.ops.machine import kernel_matrix
from onbeat.compiler.passes.fuse import affine_step

CANDIDATES = 4000  # the most points to choose from
PROBES = 12000  # the inputs on which the new machine is fitted to the old
RIDGE = 1e-10  # keeps the weights from cancelling beyond what float32 holds
FEWEST_POINTS = 16
GROWTH = 1.15  # from one number of points that is tried to the next
COMFORTABLE = 0.4  # of the bound
WORTH_IT = 0.7  # the largest share of the points that is worth the risk of leaving some out

_COUNTS_TRIED = 41  # enough to pass CANDIDATES
_PROBE_BATCHES = 24
_NEIGHBOURS = 64


@dataclass(frozen=True)
class Ensemble:
    """Kernel machines whose results add up. `part` leads from their one input to that sum."""

    part: Graph
    samples: Array  # of that input, on the user's data

    @property
    def members(self) -> list[KernelMachine]:
        return [node.op for node in self.part.nodes[1:] if isinstance(node.op, KernelMachine)]

    def point_counts(self, tolerance: float) -> list[int]:
        """Returns the numbers of points that are worth a try, from few to many.

        Other wearers may be more like the training points than like the user's data. So the fewest must keep
        `tolerance`, a share of the range, on the training points too.
        """
        if any(member.variance for member in self.members):
            return []
        available = min(CANDIDATES, len(self._pool.points))
        most = min(available, sum(len(member.points) for member in self.members) * WORTH_IT)
        ladder = np.ceil(GROWTH ** np.arange(_COUNTS_TRIED)).astype(int) * FEWEST_POINTS
        counts = sorted({*ladder[ladder <= most].tolist(), available})

        points = np.random.default_rng(1).permutation(self._pool.points)[:CANDIDATES]
        (wanted,) = self.part.evaluate([points])
        allowed = tolerance * np.ptp(wanted, axis=0) + 1e-100
        errors = []  # as shares of what is allowed
        for place, count in enumerate(counts):
            (actual,) = self.on_points(count).evaluate([points])
            errors.append(np.max(np.abs(actual - wanted) / allowed))
            if errors[-1] <= COMFORTABLE:
                return counts[place:]
        near_the_best = min(1, 1.5 * min(errors))
        return [count for count, error in zip(counts, errors, strict=True) if error <= near_the_best]

    def rounded(self) -> Graph:
        """Returns the part with all its points, in float16."""

        def round_points(node: Node, shared: set[Node]) -> Node | None:
            if isinstance(node.op, KernelMachine) and not node.op.has_half_points:
                return Node(_in_float16(node.op), *node.inputs)
            return None

        return rewrite(self.part, [round_points])

    def on_points(self, count: int) -> Graph:
        """Returns one machine on so many points that stands in for the whole part."""
        candidates, selection = self._selection
        trend_columns = selection.fixed
        columns, weights = selection.best(trend_columns + count)
        trend = np.zeros((len(candidates.trend), weights.shape[1]))
        trend[:trend_columns] = weights[:trend_columns]
        chosen = candidates.on_points(columns[trend_columns:] - trend_columns)
        machine = replace(chosen, weights=weights[trend_columns:], trend=trend)
        (x,), (y,) = self.part.inputs, self.part.outputs
        return Graph((x,), (t.reshape(Node(machine, x, name=y.name), y.shape),))

    @cached_property
    def _pool(self) -> KernelMachine:
        """The first member's kernel on the distinct points of all members."""
        factors = []
        identities = []  # all that tells one point from another
        for alike in zip(*(member.factors for member in self.members), strict=True):
            joined = replace(alike[0], points=np.concatenate([factor.points for factor in alike]))
            identities.append(joined.points)
            if joined.scale.ndim > 1:
                joined = replace(joined, scale=np.concatenate([factor.scale for factor in alike]))
                identities.append(joined.scale)
            factors.append(joined)
        rows = np.hstack(identities)
        pool = replace(self.members[0].with_factors(factors), weights=np.zeros((len(rows), 1)), wide=False)
        _, first_of_each = np.unique(rows, axis=0, return_index=True)
        return pool.on_points(np.sort(first_of_each))

    def _basis(self, candidates: KernelMachine, x: Array) -> Array:
        """Returns the columns to fit with: a constant, the inputs if a trend slopes, and each point."""
        columns = [np.ones((len(x), 1))]
        if any(member.trend[1:].any() for member in self.members):
            columns.append(x)
        columns.append(kernel_matrix(candidates.kernel, x, len(candidates.points)))
        return np.hstack(columns)

    @cached_property
    def _selection(self) -> tuple[KernelMachine, "_Selection"]:
        """A machine on the points to choose from, and the choice among them."""
        random = np.random.default_rng(0)
        pool = self._pool
        candidates = _in_float16(pool.on_points(random.permutation(len(pool.points))[:CANDIDATES]))
        probes = _probes(self.samples, pool, random)
        wanted = self.part.evaluate([probes])[0].reshape(len(probes), -1)
        basis = np.vstack([self._basis(candidates, x) for x in np.array_split(probes, _PROBE_BATCHES)])
        return candidates, _Selection(basis, wanted, fixed=basis.shape[1] - len(candidates.points))


def find_ensembles(graph: Graph) -> list[Graph]:
    """Returns a graph for each machine, or one for several on one input that add up to one result."""
    by_input: dict[Node, list[Node]] = {}
    for node in graph.nodes:
        if isinstance(node.op, KernelMachine):
            by_input.setdefault(node.inputs[0], []).append(node)
    parts = []
    for x, machines in by_input.items():
        total = _sum_of(machines, graph) if len(machines) > 1 else None
        results = machines if total is None else [total]
        parts += [Graph((x,), (y,)) for y in results]
    return parts


def _sum_of(machines: list[Node], graph: Graph) -> Node | None:
    """Returns the first node that is a weighted sum of all these machines, if their kernels are alike."""
    forms = {_form(node.op) for node in machines if isinstance(node.op, KernelMachine)}
    if len(forms) != 1:
        return None
    members = {machine: {machine} for machine in machines}
    for node in graph.nodes:
        sources = [x for x in node.inputs if x.constant is None]
        if sources and all(x in members for x in sources) and _is_affine(node):
            members[node] = set().union(*(members[x] for x in sources))
            if len(members[node]) == len(machines) and node.size == machines[0].size:
                return node
    return None


def _form(op: KernelMachine) -> object:
    """Returns a value that is equal for machines whose points can be pooled."""
    terms = []
    for term in op.kernel:
        terms.append(tuple((factor.kind, factor.scale.ndim) for factor in term.factors))
    return tuple(terms), op.variance


def _is_affine(node: Node) -> bool:
    op = node.op
    if isinstance(op, Reduce):
        return op.function == "add"
    if isinstance(op, Permute | Reshape | Slice | Concat):
        return True
    return op == Binary("add") or affine_step(node) is not None


def _in_float16(op: KernelMachine) -> KernelMachine:
    return op.with_factors(factor.in_float16() for factor in op.factors)


def _probes(samples: Array, pool: KernelMachine, random: np.random.Generator) -> Array:
    """Draws where the new machine must match: on the data and the points, and around both for unseen data."""
    from scipy.spatial import KDTree

    known = np.vstack([random.permutation(rows)[: PROBES // 4] for rows in (samples, pool.points)])
    units = np.where(known.std(axis=0) > 0, known.std(axis=0), 1)
    starts = known[random.integers(len(known), size=PROBES - len(known))]
    ranks = list(range(1, min(len(known), _NEIGHBOURS) + 1))
    _, neighbours = KDTree(known / units).query(starts / units, ranks)
    # Each start moves along the line between two of its neighbours.
    picks = random.integers(neighbours.shape[1], size=(len(neighbours), 2))
    first, second = known[np.take_along_axis(neighbours, picks, 1).T]
    return np.vstack([known, starts + (first - second) * random.uniform(0, 1, (len(starts), 1))])


class _Selection:
    """Orthogonal least squares: after the `fixed` first columns, always the one that removes most error."""

    def __init__(self, basis: Array, wanted: Array, fixed: int) -> None:
        self.fixed = fixed
        self._order: list[int] = []
        self._gram = basis.T @ basis
        self._ridge = RIDGE * np.diag(self._gram)[fixed:].mean()
        self._gram[np.diag_indices_from(self._gram)] += self._ridge
        self._importance = 1 / np.maximum(wanted.var(axis=0), 1e-100)  # of each output
        # Each column less what the chosen ones explain: its product with the target, and its squared length.
        self._correlations = basis.T @ wanted
        self._lengths = np.diag(self._gram).copy()
        # The Cholesky factor of the chosen columns, and the target in its basis.
        self._rows = np.zeros_like(self._gram)
        self._projections = np.zeros_like(self._correlations)

    def best(self, count: int) -> tuple[Array, Array]:
        """Returns that many columns, and their weights."""
        from scipy.linalg import solve_triangular

        while len(self._order) < count:
            self._add_one()
        order = np.array(self._order[:count])
        return order, solve_triangular(self._rows[:count, order], self._projections[:count])

    def _add_one(self) -> None:
        i = len(self._order)
        lengths = np.maximum(self._lengths, self._ridge)
        gains = self._correlations**2 @ self._importance / lengths
        gains[self._order] = -1
        best = i if i < self.fixed else int(np.argmax(gains))
        self._order.append(best)
        rows = self._rows
        root = np.sqrt(lengths[best])
        rows[i] = (self._gram[best] - rows[:i, best] @ rows[:i]) / root
        self._projections[i] = self._correlations[best] / root
        self._correlations -= np.outer(rows[i], self._projections[i])
        self._lengths -= rows[i] ** 2
