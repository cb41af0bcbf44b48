"""The passes: functions from one graph to another that gives the same results.

A pass that is made of rules gives them to `graph.rewrite`. A rule gets a node and the nodes that have several
readers, and returns a replacement or None.
"""

from collections.abc import Callable

from onbeat.compiler.errors import CompilerBugError
from onbeat.compiler.graph import Graph
from onbeat.compiler.ops import ShapeError

from .fuse import fuse
from .prune import prune
from .simplify import simplify


def checked(transform: Callable[[Graph], Graph], graph: Graph, name: str = "") -> Graph:
    """Runs a pass, and names it if the graph that it returns cannot stand in for the one that it got."""
    try:
        result = transform(graph)
        result.check(graph)
    except ShapeError as error:
        raise CompilerBugError(
            f"the pass {name or transform.__name__!r} broke the graph: {error}.",
            "This is a fault in onbeat. Please report it with the model.",
        ) from error
    return result


def optimize(graph: Graph) -> Graph:
    """Simplifies and prunes in turn, since each makes way for the other, and then fuses."""
    graph = checked(simplify, graph)
    while True:
        before = graph
        graph = checked(simplify, checked(prune, graph))
        if _elements(graph) >= _elements(before):
            return checked(simplify, checked(fuse, graph))


def _elements(graph: Graph) -> int:
    return sum(node.size for node in graph.nodes)
