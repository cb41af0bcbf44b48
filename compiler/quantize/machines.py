"""Kernel machines on fewer points. An ensemble that adds its members up becomes one machine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Graph, Node, rewrite
from onbeat.compiler.ops import Array, Binary, Concat, KernelMachine, Permute, Reduce, Reshape, Slice
from onbeat.compiler.ops.machine import kernel_matrix
from onbeat.compiler.passes.fuse import affine_step

CANDIDATES, PROBES = 4000, 12000
RIDGE = 1e-10  # keeps the weights from cancelling beyond what float32 holds
FEWEST_POINTS, GROWTH = 16, 1.15
COMFORTABLE = 0.4  # of the bound
WORTH_IT = 0.7  # the largest share of the points that is worth the risk of leaving some out


@dataclass(frozen=True)
class Ensemble:
    """`part` leads from the machines' one input to a sum of them."""

    part: Graph
    samples: Array

    @property
    def members(self) -> list[KernelMachine]:
        return [node.op for node in self.part.nodes[1:] if isinstance(node.op, KernelMachine)]

    def point_counts(self, tolerance: float) -> list[int]:
        """From few to many. Other wearers may be more like the training points than like the user's data,
        so the fewest must keep this share of the range on those too.
        """
        if any(member.variance for member in self.members):
            return []
        ladder = np.ceil(GROWTH ** np.arange(41)).astype(int) * FEWEST_POINTS
        most = min(CANDIDATES, len(self._pool.points), sum(len(m.points) for m in self.members) * WORTH_IT)
        counts = sorted({*ladder[ladder <= most].tolist(), min(CANDIDATES, len(self._pool.points))})
        points = np.random.default_rng(1).permutation(self._pool.points)[:CANDIDATES]
        (wanted,), errors = self.part.evaluate([points]), []
        allowed = tolerance * np.ptp(wanted, axis=0) + 1e-100
        for place, count in enumerate(counts):
            errors.append(np.max(np.abs(self.on_points(count).evaluate([points])[0] - wanted) / allowed))
            if errors[-1] <= COMFORTABLE:
                return counts[place:]
        return [n for n, error in zip(counts, errors, strict=True) if error <= min(1, 1.5 * min(errors))]

    def rounded(self) -> Graph:
        def rule(node: Node, shared: set[Node]) -> Node | None:
            if isinstance(op := node.op, KernelMachine) and not op.has_half_points:
                return Node(_in_float16(op), *node.inputs)
            return None

        return rewrite(self.part, [rule])

    def on_points(self, count: int) -> Graph:
        candidates, selection = self._selection
        (order, weights), fixed = selection.best(selection.fixed + count), selection.fixed
        trend = np.zeros((len(candidates.trend), weights.shape[1]))
        trend[:fixed] = weights[:fixed]
        machine = replace(candidates.on_points(order[fixed:] - fixed), weights=weights[fixed:], trend=trend)
        (x,), (y,) = self.part.inputs, self.part.outputs
        return Graph((x,), (t.reshape(Node(machine, x, name=y.name), y.shape),))

    @cached_property
    def _pool(self) -> KernelMachine:
        """The first member's kernel on the distinct points of all."""
        factors = []
        for alike in zip(*(member.factors for member in self.members), strict=True):
            scale = np.concatenate([f.scale for f in alike]) if alike[0].scale.ndim > 1 else alike[0].scale
            factors.append(replace(alike[0], points=np.concatenate([f.points for f in alike]), scale=scale))
        places = np.hstack(
            [np.hstack([f.points, f.scale] if f.scale.ndim > 1 else [f.points]) for f in factors]
        )
        pool = replace(self.members[0].with_factors(factors), weights=np.zeros((len(places), 1)), wide=False)
        return pool.on_points(np.sort(np.unique(places, axis=0, return_index=True)[1]))

    def _trend_columns(self, x: Array) -> Array:
        is_sloped = any(member.trend[1:].any() for member in self.members)
        return np.hstack([np.ones((len(x), 1)), x[:, : x.shape[1] * is_sloped]])

    @cached_property
    def _selection(self) -> tuple[KernelMachine, "_Selection"]:
        random, pool = np.random.default_rng(0), self._pool
        candidates = _in_float16(pool.on_points(random.permutation(len(pool.points))[:CANDIDATES]))
        probes = _probes(self.samples, pool, random)
        wanted = self.part.evaluate([probes])[0].reshape(len(probes), -1)
        basis = np.vstack(
            [
                np.hstack(
                    [self._trend_columns(x), kernel_matrix(candidates.kernel, x, len(candidates.points))]
                )
                for x in np.array_split(probes, 24)
            ]
        )
        return candidates, _Selection(basis, wanted, basis.shape[1] - len(candidates.points))


def find_ensembles(graph: Graph) -> list[Graph]:
    """Each machine alone, unless it is one of several on one input that add up to one result."""
    by_input: dict[Node, list[Node]] = {}
    for node in graph.nodes:
        if isinstance(node.op, KernelMachine):
            by_input.setdefault(node.inputs[0], []).append(node)
    parts = []
    for x, machines in by_input.items():
        total = _sum_of(machines, graph) if len(machines) > 1 else None
        parts += [Graph((x,), (y,)) for y in ([total] if total else machines)]
    return parts


def _sum_of(machines: list[Node], graph: Graph) -> Node | None:
    forms = {_form(node.op) for node in machines if isinstance(node.op, KernelMachine)}
    members = {machine: {machine} for machine in machines}
    for node in graph.nodes if len(forms) == 1 else ():
        sources = [x for x in node.inputs if x.constant is None]
        if sources and all(x in members for x in sources) and _is_affine(node):
            members[node] = set().union(*(members[x] for x in sources))
            if len(members[node]) == len(machines) and node.size == machines[0].size:
                return node
    return None


def _form(op: KernelMachine) -> object:
    return tuple(tuple((f.kind, f.scale.ndim) for f in term.factors) for term in op.kernel), op.variance


def _is_affine(node: Node) -> bool:
    if isinstance(op := node.op, Reduce):
        return op.function == "add"
    return (
        isinstance(op, Permute | Reshape | Slice | Concat) or op == Binary("add") or bool(affine_step(node))
    )


def _in_float16(op: KernelMachine) -> KernelMachine:
    return op.with_factors(factor.in_float16() for factor in op.factors)


def _probes(samples: Array, pool: KernelMachine, random: np.random.Generator) -> Array:
    """Where the new machine must match: on the data and the points, and around both for data yet unseen."""
    from scipy.spatial import KDTree

    known = np.vstack([random.permutation(rows)[: PROBES // 4] for rows in (samples, pool.points)])
    spread = np.where(known.std(axis=0) > 0, known.std(axis=0), 1)
    starts = known[random.integers(len(known), size=PROBES - len(known))]
    near = KDTree(known / spread).query(starts / spread, list(range(1, min(len(known), 64) + 1)))[1]
    first, second = known[np.take_along_axis(near, random.integers(near.shape[1], size=(len(near), 2)), 1).T]
    return np.vstack([known, starts + (first - second) * random.uniform(0, 1, (len(starts), 1))])


class _Selection:
    """Orthogonal least squares: after the `fixed` first columns, always the one that removes most error."""

    def __init__(self, basis: Array, wanted: Array, fixed: int) -> None:
        self.fixed, self._order = fixed, list[int]()
        self._gram, self._left = basis.T @ basis, basis.T @ wanted
        self._ridge = RIDGE * np.diag(self._gram)[fixed:].mean()
        self._gram[np.diag_indices_from(self._gram)] += self._ridge
        self._lengths = np.diag(self._gram).copy()
        self._importance = 1 / np.maximum(wanted.var(axis=0), 1e-100)
        self._rows, self._projections = np.zeros_like(self._gram), np.zeros_like(self._left)

    def best(self, count: int) -> tuple[Array, Array]:
        """That many columns, and their weights."""
        from scipy.linalg import solve_triangular

        while len(self._order) < count:
            self._add_one()
        order = np.array(self._order[:count])
        return order, solve_triangular(self._rows[:count, order], self._projections[:count])

    def _add_one(self) -> None:
        i, rows, lengths = len(self._order), self._rows, np.maximum(self._lengths, self._ridge)
        gains = self._left**2 @ self._importance / lengths
        gains[self._order] = -1
        self._order.append(best := i if i < self.fixed else int(np.argmax(gains)))
        root = np.sqrt(lengths[best])
        rows[i] = (self._gram[best] - rows[:i, best] @ rows[:i]) / root
        self._projections[i] = self._left[best] / root
        self._left -= np.outer(rows[i], self._projections[i])
        self._lengths -= rows[i] ** 2
