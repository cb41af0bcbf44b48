"""Finds which axis of a value is time."""

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Scan, Slice, Sliding


def follow_axis(graph: Graph, start: Node, axis: int) -> dict[Node, int]:
    """Returns each value that keeps this axis of `start`, with the place that the axis has there."""
    axes = {start: axis}
    flat_stacks: dict[Node, int] = {}  # what a loop along that axis has stacked, and the loop's length
    for node in graph.nodes:
        if not node.inputs:
            continue
        source = node.inputs[0]
        if isinstance(source.op, Scan) and isinstance(node.op, Slice):
            carried_size = sum(y.size for y in source.op.body.outputs[: source.op.carried])
            is_stack = node.op.positions[0] >= carried_size
            if is_stack and any(axes.get(x) == 0 for x in source.inputs):
                flat_stacks[node] = source.op.length
        elif source in flat_stacks and node.shape[:1] == (flat_stacks[source],):
            axes[node] = 0
        followed = {place: axes[x] for place, x in enumerate(node.inputs) if x in axes}
        if not followed:
            continue
        for candidate in range(node.ndim):
            reach = node.op.reach(candidate, *node.input_shapes)
            if reach and any(reach.axes[place] == source_axis for place, source_axis in followed.items()):
                axes[node] = candidate
    return axes


def infer_time_axis(graph: Graph, start: Node) -> int | None:
    """Returns the axis of an input along which the model recurs, or the only one along which it slides."""
    sequences = _sequences_of_loops(graph)
    windowed: set[int] = set()
    mixed: set[int] = set()  # those where a window holds more than one position
    for axis in range(start.ndim):
        if start.shape[axis] == 1:
            continue
        followed = follow_axis(graph, start, axis)
        if any(followed.get(x) == 0 for x in sequences):
            return axis
        for node, place in followed.items():
            if not isinstance(node.op, Sliding):
                continue
            index = place - node.op.first_windowed_axis(node.shape)
            if index >= 0:
                windowed.add(axis)
                if node.op.windows[index].size > 1:
                    mixed.add(axis)
    candidates = mixed or windowed
    return candidates.pop() if len(candidates) == 1 else None


def _sequences_of_loops(graph: Graph) -> list[Node]:
    sequences = []
    for node in graph.nodes:
        if isinstance(node.op, Scan):
            sequences += [x for place, x in enumerate(node.inputs) if node.op.is_sequence(place)]
    return sequences
