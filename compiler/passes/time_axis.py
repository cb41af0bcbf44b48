"""Finds which axis of a value is time."""

from onbeat.compiler.graph import Graph, Node
from onbeat.compiler.ops import Scan, Slice, Sliding


def follow_axis(graph: Graph, start: Node, axis: int) -> dict[Node, int]:
    """Each value that keeps this axis of `start`, and where."""
    axes = {start: axis}
    stacks: dict[Node, int] = {}  # what a loop along that axis stacked, still flat, and its length
    for node in graph.nodes:
        followed = [(i, axes[x]) for i, x in enumerate(node.inputs) if x in axes]
        if node.inputs and isinstance(loop := node.inputs[0].op, Scan) and isinstance(node.op, Slice):
            stacked = node.op.positions[0] >= sum(y.size for y in loop.body.outputs[: loop.carried])
            if stacked and any(axes.get(x) == 0 for x in node.inputs[0].inputs):
                stacks[node] = loop.length
        elif node.inputs and node.shape[:1] == (stacks.get(node.inputs[0]),):
            axes[node] = 0
        for candidate in range(node.ndim if followed else 0):
            reach = node.op.reach(candidate, *node.input_shapes)
            if reach and any(reach.axes[i] == source_axis for i, source_axis in followed):
                axes[node] = candidate
    return axes


def infer_time_axis(graph: Graph, start: Node) -> int | None:
    """The one axis of an input along which the model convolves, pools or recurs, if there is just one."""
    slid: set[int] = set()
    mixed: set[int] = set()
    loops = [(node, node.op) for node in graph.nodes if isinstance(node.op, Scan)]
    scanned = [x for node, op in loops for i, x in enumerate(node.inputs) if op.is_sequence(i)]
    for axis in range(start.ndim):
        followed = follow_axis(graph, start, axis)
        if start.shape[axis] > 1 and any(followed.get(x) == 0 for x in scanned):
            return axis
        for node, place in followed.items():
            op = node.op
            if start.shape[axis] == 1 or not isinstance(op, Sliding):
                continue
            if (index := place - op.first_windowed_axis(node.shape)) >= 0:
                slid.add(axis)
                if op.windows[index].size > 1:
                    mixed.add(axis)
    candidates = mixed or slid
    return candidates.pop() if len(candidates) == 1 else None
