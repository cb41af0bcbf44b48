"""How far each layer of a bundle is from the model in float64, on one case."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import Interface, from_time
from onbeat.compiler.ops import Array, Op
from onbeat.compiler.passes import optimize
from onbeat.compiler.signal.chain import Decimate, Phase
from onbeat.compiler.signal.step_graph import on_window
from onbeat.compiler.wrap import wrap
from onbeat.targets.c.code import comment_text
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.dataset import Data
from onbeat.validation.reference.schedule import Schedule
from onbeat.validation.reference.signals import Trial

from .taps import layer_values

Values = Mapping[str, Sequence[tuple[str, Array]]]  # by a layer's name: the kind and result of each operation


def layer_errors(bundle: Bundle, model: Graph, case: Data) -> dict[str, tuple[float, str]]:
    """As shares of each layer's size, with the operation that is furthest off, in the order of the layers."""
    interface = bundle.manifest.interface
    exact, nearest = _exact_values(model, case, interface), dict[tuple[str, str], tuple[float, str]]()
    steps = case.step_inputs(interface, np.array(case.stepped_rows(interface, range(len(case)))))
    if interface.spread_over > 1:  # the step that returns a result also starts on the next
        steps = steps[: np.flatnonzero(Schedule.of(case, interface).fresh)[-1]]
    for layer, values in layer_values(bundle, steps):
        # A layer may compile to many operations, of which only one gives what the model's own does.
        known, is_whole = (
            exact.get(layer.name, ()),
            bool(bundle.manifest.quantization) and "state->" in layer.place,
        )
        kind = _kind(layer.operation) if any(own == _kind(layer.operation) for own, _ in known) else ""
        if is_whole and "->" not in layer.operation:
            continue
        error = least_error(values, [value for own, value in known if kind in (own, "")], is_whole)
        if error is not None:
            nearest[layer.name, kind] = min(
                nearest.pop((layer.name, kind), (np.inf, "")), (error, layer.operation)
            )
    errors, matched = dict[str, tuple[float, str]](), {name for name, kind in nearest if kind}
    for (name, kind), found in nearest.items():
        if kind or name not in matched:
            errors[name] = max(errors.pop(name, found), found)
    return errors


def _kind(operation: str) -> str:
    """Whatever its number format and its activation."""
    return ",".join(
        part for part in operation.split(",") if re.search(r"^[^ ]| (size|stride|dilation) ", part)
    )


def _exact_values(model: Graph, case: Data, interface: Interface) -> Values:
    """At the case's last result: the signal steps from SciPy, and the simplified model in float64."""
    chain, schedule, wrapped = interface.chain, Schedule.of(case, interface), wrap(model, interface.core)
    graph, last = optimize(on_window(wrapped, chain) if chain else wrapped), schedule.sources[-1]
    steps = (
        [
            from_time(x, port.shape, port.time_axis)
            for x, port in zip(schedule.windows(np.array([result])), interface.windowed_ports, strict=True)
        ]
        for result in range(0 if interface.stateful else last, last + 1)
    )
    values = defaultdict[str, list[tuple[str, Array]]](list)
    for name, own in node_values(graph, list(steps)).items():
        values[comment_text(name)] += own
    if (
        chain
        and not chain.spread
        and case.is_recording
        and np.isfinite(samples := np.hstack(case.inputs)).all()
    ):
        constants = np.tile(np.array(list(chain.constants.values())), (len(samples), 1))
        trial = Trial(
            (*(c.name for c in interface.input_channels), *chain.constants), np.hstack([samples, constants])
        )
        for earlier, link in zip((*chain.before[:1], *chain.before), chain.before, strict=False):
            trial.run([link])
            if not isinstance(link, Decimate | Phase):
                for label in (earlier.label, link.label):  # it may be fused with the step before
                    values[comment_text(label)].append(("", trial.read(link.names)[-1]))
    return values


def node_values(graph: Graph, steps: Sequence[Sequence[Array]]) -> Values:
    nodes = [node for node in graph.nodes if node.inputs]
    whole, state, values = (
        Graph(graph.inputs, tuple(nodes)),
        dict[Op, Array](),
        defaultdict[str, list[tuple[str, Array]]](list),
    )
    for inputs in steps:
        results = whole.evaluate(inputs, state)
    for node, value in zip(whole.results, results, strict=True):
        values[node.name].append((_kind(node.op.describe()), value[0]))
    return values


def least_error(values: Array, known: Sequence[Array], is_whole: bool = False) -> float | None:
    """Against the nearest known value of that size. A streamed layer holds only the newest step of one."""
    errors = []
    for whole in known:
        for part in (whole, *(whole.take(-1, axis) for axis in range(whole.ndim))):
            if part.size == values.size:
                x, y = values.astype(np.float64), part.ravel()
                if is_whole and x @ y > 0:  # a count of steps, each a power of 2
                    x = x * 2 ** np.round(np.log2(x @ y / (x @ x)))
                with np.errstate(all="ignore"):
                    error = np.where(x == y, 0, np.abs(x - y)).max() / (
                        np.abs(whole[np.isfinite(whole)]).max(initial=0) or 1
                    )
                errors += [float(error)] * bool(np.isfinite(y).all())
    return min((error if np.isfinite(error) else 1.0 for error in errors), default=None)
