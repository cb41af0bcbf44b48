"""Rules that say onbeat's larger operators in the small ones that every runtime has."""

from dataclasses import dataclass, replace
from functools import reduce
from math import prod, sqrt

import numpy as np

from onbeat.compiler import ops
from onbeat.compiler import tensor as t
from onbeat.compiler.graph import Node, Rule
from onbeat.compiler.layers import linear
from onbeat.compiler.ops import Activation, Linear, Pool, Window
from onbeat.compiler.ops.forest import LIGHTGBM_ZERO
from onbeat.compiler.ops.machine import Factor, balanced_order
from onbeat.compiler.ops.signal import Sections, SlidingBank, Table, WaveletBank
from onbeat.compiler.passes.plain_forms import softmax_along_rows, spell_out_insert, split_padding
from onbeat.targets.c.code import WIDEST_VECTOR

LOWEST = float(np.finfo(np.float32).min)


@dataclass(frozen=True)
class Rows(ops.Lookup):
    """A lookup whose indices are known to lie in the table."""


def _rows(table: t.Value, indices: Node) -> Node:
    return Node(Rows(), t.as_node(table), indices)


def split_activation(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, Linear | ops.Binary) or op.activation.is_identity:
        return None
    return Node(ops.Unary(op.activation), Node(replace(op, activation=Activation()), *node.inputs))


def simple_functions(node: Node, shared: set[Node]) -> Node | None:
    x, *others = node.inputs or [node]
    match node.op:
        case ops.Unary(Activation("identity")):
            return x
        case ops.Unary(Activation("clip", low, high)):
            return t.binary("minimum", t.binary("maximum", x, max(low, LOWEST)), min(high, -LOWEST))
        case ops.Unary(Activation("silu")):
            return t.multiply(x, t.unary("sigmoid", x))
        case ops.Unary(Activation("truncate")):
            down = t.unary("floor", t.binary("maximum", x, 0))
            return t.subtract(down, t.unary("floor", t.binary("maximum", t.multiply(x, -1), 0)))
        case ops.Binary("prelu"):
            return t.add(t.unary("relu", x), t.multiply(t.binary("minimum", x, 0), others[0]))
        case ops.Limit(low, high):
            ends = np.clip([low, high], LOWEST, -LOWEST)
            return t.binary("minimum", t.binary("maximum", x, ends[0]), ends[1])
        case ops.Attention(scale, bias, depth):
            scores = t.multiply(Node(ops.Product(depth), x, others[0]), scale)
            shares = Node(ops.Softmax(2), t.add(scores, np.maximum(bias, -1e30)) if bias.any() else scores)
            return Node(ops.Product(bias.shape[-1]), shares, others[1])
    return None


def gelu_by_erf(node: Node, shared: set[Node]) -> Node | None:
    if node.op != ops.Unary(Activation("gelu")):
        return None
    (x,) = node.inputs
    return t.multiply(t.multiply(x, 0.5), t.add(t.unary("erf", t.multiply(x, 1 / sqrt(2))), 1))


def functions_by_exp(node: Node, shared: set[Node]) -> Node | None:
    x = node.inputs[0] if node.inputs else node
    match node.op:
        case ops.Unary(Activation("elu", slope)) if slope != 1:
            return t.add(t.unary("relu", x), t.multiply(t.unary("elu", t.binary("minimum", x, 0), 1), slope))
        case ops.Unary(Activation("softplus")):
            small = t.unary("exp", t.multiply(t.unary("abs", x), -1))
            return t.add(t.unary("relu", x), t.unary("log", t.add(small, 1)))
        case ops.Unary(Activation("erf")):  # formula 7.1.26 of Abramowitz and Stegun
            ratio = t.divide(1, t.add(t.multiply(t.unary("abs", x), 0.3275911), 1))
            terms = 0, 0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429
            tail = t.multiply(_polynomial(ratio, terms), t.unary("exp", t.multiply(t.multiply(x, x), -1)))
            return t.multiply(t.subtract(1, tail), t.subtract(1, t.multiply(t.binary("less", x, 0), 2)))
    return None


def checked_lookup(node: Node, shared: set[Node]) -> Node | None:
    if type(node.op) is not ops.Lookup:
        return None
    table, indices = node.inputs
    count = table.shape[0]
    valid = t.multiply(t.binary("less_equal", -count, indices), t.binary("less", indices, count))
    whole = t.truncate(t.binary("keep_if", indices, valid))
    rows = _rows(table, t.add(whole, t.multiply(t.binary("less", whole, 0), count)))
    return t.where(t.reshape(valid, valid.shape + (1,) * (table.ndim - 1)), rows, np.nan)


def windows_on_images(node: Node, shared: set[Node]) -> Node | None:
    """Leaves dense layers on [row, channel], and windows on [image, height, width, channel] only."""
    if not isinstance(op := node.op, ops.Sliding):
        return None
    (x,) = node.inputs
    first = op.first_windowed_axis(x.shape)
    if isinstance(op, Pool) and op.function == "add":
        ones = np.ones((*(window.size for window in op.windows), 1, x.shape[-1]))
        return linear(x, ones, None, op.windows, x.shape[-1])
    if isinstance(op, Pool) and any(window.dilation > 1 for window in op.windows):
        for axis, w in enumerate(op.windows, first):
            x, stop = t.pad(x, axis, w.before, w.after, value=LOWEST), node.shape[axis] * w.stride
            taps = [t.take(x, axis, range(k, k + stop, w.stride)) for k in range(0, w.span, w.dilation)]
            x = reduce(lambda a, b: t.binary("maximum", a, b), taps)
        return x
    reads_all = all(
        w.size == n and not w.pads and w.span == n for w, n in zip(op.windows, x.shape[first:], strict=False)
    )
    if isinstance(op, Linear) and op.groups == 1 and reads_all:
        if x.ndim == 2 and not op.windows:
            return None
        weights = op.weights.reshape(-1, op.width)
        flat = Node(replace(op, windows=(), weights=weights), t.reshape(x, (-1, len(weights))))
        return t.reshape(flat, node.shape)
    if x.ndim == 4 and len(op.windows) == 2:
        return None
    added = 2 - len(op.windows)
    op = replace(op, windows=(*op.windows, *[Window()] * added))
    if isinstance(op, Linear):
        op = replace(op, weights=op.weights.reshape(*(w.size for w in op.windows), op.depth, op.width))
    image = t.reshape(x, (prod(x.shape[:first]), *x.shape[first:-1], *[1] * added, x.shape[-1]))
    return t.reshape(Node(op, image), node.shape)


def unroll(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, ops.Scan):
        return None
    values, stacks = list(node.inputs), {}
    for step in range(op.length)[:: -1 if op.reverse else 1]:
        results = op.body.apply(
            [t.index(x, [step]) if op.is_sequence(i) else x for i, x in enumerate(values)]
        )
        values[: op.carried], stacks[step] = results[: op.carried], results[op.carried :]
    parts = values[: op.carried] + [
        y for stack in zip(*map(stacks.get, range(op.length)), strict=True) for y in stack
    ]
    return t.concat([t.reshape(part, [-1]) for part in parts], 0)


def filter_sections(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, Sections):
        return None
    (x, state), following = node.inputs, []
    for i, (b0, b1, b2, a1, a2, sign) in enumerate(op.numbers.tolist()):
        first, second = (t.index(state, [2 * i + k]) for k in (0, 1))
        y = t.add(t.multiply(x, b0), first)
        steps = (t.subtract(t.multiply(x, b), t.multiply(y, a)) for b, a in ((b1, a1), (b2, a2)))
        following += [t.add(t.multiply(first, sign), t.add(next(steps), second))]
        following += [t.add(t.multiply(second, sign), next(steps))]
        x = y
    return t.stack([x, *following], 0)


def wavelet_bank(node: Node, shared: set[Node]) -> Node | None:
    """A sliding bank is computed anew, from the window without the sample that has left it."""
    if isinstance(op := node.op, SlidingBank):
        return Node(op.bank, t.index(node.inputs[0], [slice(1, None)]))
    if not isinstance(op, WaveletBank):
        return None
    x, row, scales = t.move_axis(node.inputs[0], 1, 0), op.length, []
    for scale in op.scales:
        if isinstance(scale, Table):
            projections = t.take(x, 1, range(row, row := row + scale.rank))
            flat = linear(projections, scale.values.transpose(2, 1, 0).reshape(scale.rank, -1))
        else:
            window = Window(2 * scale.reach + 1, before=scale.reach, after=scale.reach)
            samples = t.expand_dims(t.take(x, 1, range(op.length)), [2])
            flat = linear(samples, scale.values.T[::-1, None], None, [window])
        scales.append(t.reshape(flat, (x.shape[0], op.length, op.parts)))
    y = t.concat(scales, 2)
    if op.output in ("magnitude", "power"):
        squares = t.multiply(y, y)
        y = reduce(t.add, (t.take(squares, 2, range(part, y.shape[2], op.parts)) for part in range(op.parts)))
        y = t.unary("sqrt", y) if op.output == "magnitude" else y
    return t.reshape(t.move_axis(y, 0, 1), node.shape)


def kernel_machine(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, ops.KernelMachine) or op.wide:
        return None
    if not op.variance:
        order = balanced_order(np.pad(op.weights[:, 0], (0, -len(op.points) % WIDEST_VECTOR)), WIDEST_VECTOR)
        op = op.on_points(order[order < len(op.points)])
    return machine_of(node.inputs[0], op)


def machine_of(x: Node, op: ops.KernelMachine) -> Node:
    def summed(terms: list[list[Node]]) -> Node:
        products = [
            reduce(t.multiply, f, t.as_node(term.coefficient))
            for term, f in zip(op.kernel, terms, strict=True)
        ]
        return reduce(t.add, products)

    row = summed([[_profile(f, _totals(f, x)) for f in term.factors] for term in op.kernel])
    mean = linear(row, op.weights, op.trend[0])
    mean = t.add(mean, linear(x, op.trend[1:])) if op.trend[1:].any() else mean
    if op.variance is None:
        return mean

    def own(factor: Factor) -> Node:
        scaled = t.multiply(x, factor.scale * (not factor.is_stationary))
        return _profile(factor, t.reduce("add", t.multiply(scaled, scaled), [0]))

    variance = t.add(summed([list(map(own, term.factors)) for term in op.kernel]), op.variance.added)
    for matrix, combine in ((op.variance.explained, t.subtract), (op.variance.restored, t.add)):
        if len(matrix):
            product = linear(row, matrix.T)
            variance = combine(variance, t.reduce("add", t.multiply(product, product), [0]))
    return t.concat([mean, t.binary("maximum", variance, 0)], 0)


def _totals(factor: Factor, x: Node) -> Node:
    """Each point's squared distance or dot product."""
    columns = factor.columns
    scale, centre = np.atleast_2d(factor.scale)[:, columns].T, factor.centre[columns, None]
    own = t.multiply(t.subtract(t.expand_dims(t.take(x, 0, columns), [1]), centre), scale)
    theirs = (factor.points[:, columns].T - centre) * scale
    left, right = (t.subtract(own, theirs),) * 2 if factor.is_stationary else (own, theirs)
    return t.reduce("add", t.multiply(left, right), [0], keep=False)


def _profile(factor: Factor, total: Node) -> Node:
    numbers = factor.numbers
    if factor.kind in ("gaussian", "exponential"):
        argument = total if factor.kind == "gaussian" else t.unary("sqrt", total)
        return t.multiply(t.unary("exp", t.multiply(argument, -1)), _polynomial(argument, numbers))
    if factor.kind == "rational":
        return t.unary("exp", t.multiply(t.unary("log", t.add(total, 1)), -numbers[0]))
    moved = t.add(total, numbers[0])
    return (
        t.unary("tanh", moved) if factor.kind == "tanh" else _polynomial(moved, (0,) * int(numbers[1]) + (1,))
    )


def _polynomial(x: Node, terms: tuple[float, ...]) -> Node:
    """The constant comes first."""
    return reduce(lambda total, term: t.add(t.multiply(total, x), term), terms[-2::-1], t.as_node(terms[-1]))


def mark_missing(node: Node, shared: set[Node]) -> Node | None:
    if not isinstance(op := node.op, ops.Forest) or op.missing_marker is None or op.categories:
        return None
    (x,) = node.inputs
    return Node(replace(op, missing_marker=None), t.where(_is_marked(x, op), np.nan, x))


def walk_forest(node: Node, shared: set[Node]) -> Node | None:
    """All trees in step, with one lookup in each table for each level."""
    if not isinstance(op := node.op, ops.Forest):
        return None
    (x,), at = node.inputs, t.as_node(op.roots)
    width = max((max(members, default=0) for members in op.categories.values()), default=0) + 2
    sets, set_starts = np.zeros((1 + len(op.categories), width)), np.zeros(len(op.left))
    for place, (index, members) in enumerate(op.categories.items(), 1):
        sets[place, list(members)], set_starts[index] = 1, place * width
    tables = [op.feature, op.threshold, ~op.missing_goes_left, np.stack([op.left, op.right], 1).ravel()]
    feature, threshold, missing_goes_right, children = map(t.as_node, tables)
    membership, starts = t.as_node(sets.ravel()), t.as_node(set_starts)
    for _ in range(op.depths.max()):
        value = _rows(x, _rows(feature, at))
        missing, marked = t.logical_not(t.binary("equal", value, value)), _is_marked(value, op)
        goes_right = t.logical_not(t.binary("less", value, _rows(threshold, at)))
        if op.categories:
            start = _rows(starts, at)
            goes_right = t.where(
                start, _rows(membership, t.add(start, _category(value, op, width - 1))), goes_right
            )
            marked = t.multiply(marked, t.logical_not(start)) if op.dialect == "lightgbm" else marked
        goes_right = t.where(t.add(missing, marked), _rows(missing_goes_right, at), goes_right)
        at = _rows(children, t.add(t.add(at, at), goes_right))
    return linear(_rows(op.leaf_value, at), op.adds_to, op.base)


def _is_marked(x: Node, forest: ops.Forest) -> Node:
    if forest.missing_marker is None:
        return t.as_node(0)
    within = float(LIGHTGBM_ZERO) * (forest.dialect == "lightgbm")
    return t.binary("less_equal", t.unary("abs", t.subtract(x, forest.missing_marker)), within)


def _category(value: Node, forest: ops.Forest, none: int) -> Node:
    whole = t.unary("floor", t.binary("maximum", value, 0))
    valid = {
        "xgboost": t.binary("less_equal", 0, value),
        "lightgbm": t.binary("less", -1, value),
        "onnx": t.binary("equal", whole, value),
    }[forest.dialect]
    return t.where(t.multiply(valid, t.binary("less", value, none)), whole, none)


def finite_padding(node: Node, shared: set[Node]) -> Node | None:
    is_infinite = isinstance(op := node.op, ops.Pad) and op.value == -np.inf
    return Node(replace(op, value=LOWEST), *node.inputs) if is_infinite and isinstance(op, ops.Pad) else None


def pad_pools(node: Node, shared: set[Node]) -> Node | None:
    return split_padding(node, shared) if isinstance(node.op, Pool) and node.op.function != "add" else None


FOR_EVERY_RUNTIME: list[Rule] = [
    spell_out_insert,
    split_activation,
    simple_functions,
    softmax_along_rows,
    checked_lookup,
    pad_pools,
    finite_padding,
    windows_on_images,
    kernel_machine,
    filter_sections,
    wavelet_bank,
]
