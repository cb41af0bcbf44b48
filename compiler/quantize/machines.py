"""Kernel machines on fewer points. An ensemble that adds its members up becomes one machine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import tensor as t
from ..graph import Graph, Node, rewrite
from ..ops import Array, Binary, Concat, KernelMachine, Permute, Reduce, Reshape, Slice
from ..ops.machine import kernel_matrix
from ..passes.fuse import affine_step

CANDIDATES, PROBES = 4000, 12000
RIDGE = 1e-10  # keeps the weights from cancelling beyond what float32 holds
FEWEST_POINTS, GROWTH = 16, 1.15


@dataclass(frozen=True)
class Ensemble:
    """`part` leads from the machines' one input to a sum of them."""

    part: Graph
    samples: Array

    @property
    def members(self) -> list[KernelMachine]:
        return [node.op for node in self.part.nodes[1:] if isinstance(node.op, KernelMachine)]

    @property
    def point_counts(self) -> list[int]:
        """Worth trying, from few to many."""
        if any(member.variance for member in self.members):
            return []
        most = min(CANDIDATES, len(self._pool.points))
        counts = np.ceil(GROWTH ** np.arange(40)).astype(int) * FEWEST_POINTS
        return sorted(set(np.minimum(counts, most).tolist()))

    def rounded(self) -> Graph:
        def rule(node: Node, shared: set[Node]) -> Node | None:
            is_done = not isinstance(op := node.op, KernelMachine) or op.has_half_points
            return (
                None if is_done or not isinstance(op, KernelMachine) else Node(_in_float16(op), *node.inputs)
            )

        return rewrite(self.part, [rule])

    def on_points(self, count: int) -> Graph:
        from scipy.linalg import solve_triangular

        candidates, order, triangle, projections = self._selection
        fixed = len(self._trend_columns(self.samples[:1])[0])
        size = min(fixed + count, len(order))
        weights = solve_triangular(triangle[:size, :size], projections[:size])
        trend = np.zeros((len(candidates.trend), weights.shape[1]))
        trend[:fixed] = weights[:fixed]
        machine = replace(
            candidates.on_points(order[fixed:size] - fixed), weights=weights[fixed:], trend=trend
        )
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
    def _selection(self) -> tuple[KernelMachine, Array, Array, Array]:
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
        return candidates, *_forward_selection(basis, wanted, basis.shape[1] - len(candidates.points))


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


def _forward_selection(basis: Array, wanted: Array, fixed: int) -> tuple[Array, Array, Array]:
    """Orthogonal least squares: after the `fixed` first columns, always the one that removes most error.

    Returns their order, and a triangular system whose first n rows give the weights of the first n.
    """
    gram, left = basis.T @ basis, basis.T @ wanted
    ridge = RIDGE * np.diag(gram)[fixed:].mean()
    gram[np.diag_indices_from(gram)] += ridge
    lengths, importance = np.diag(gram).copy(), 1 / np.maximum(wanted.var(axis=0), 1e-300)
    rows, projections, order = np.zeros_like(gram), np.zeros_like(left), []
    for i in range(len(gram)):
        gains = np.where(lengths > ridge / 2, left**2 @ importance / np.maximum(lengths, ridge), -1)
        order.append(best := i if i < fixed else int(np.argmax(gains)))
        root = np.sqrt(max(lengths[best], ridge))
        rows[i], projections[i] = (gram[best] - rows[:i, best] @ rows[:i]) / root, left[best] / root
        left -= np.outer(rows[i], projections[i])
        lengths -= rows[i] ** 2
        lengths[best] = -np.inf
    return np.array(order), rows[:, order], projections
