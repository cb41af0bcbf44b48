"""What `inspect` tells about a source."""

from msgspec import Struct

from onbeat.compiler.errors import CannotRunError
from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Shape
from onbeat.compiler.passes.stream import Streaming
from onbeat.compiler.program import Program

from .boards import BoardFit, fit_boards

FORMAT_VERSION = 1


class Layer(Struct, frozen=True):
    name: str
    operation: str
    shape: Shape
    weights: int
    multiplies: int


class Inspection(Struct, frozen=True):
    """`layers` is what one step computes after all passes. `streaming` is None without a time axis."""

    format: int
    name: str
    source: str
    interface: Interface
    layers: list[Layer]
    weights: int
    multiplies_as_saved: int
    multiplies_windowed: int
    multiplies_streamed: int
    streaming: Streaming | None
    notes: list[str]
    boards: list[BoardFit] = []


def inspect_program(program: Program, with_boards: bool) -> Inspection:
    notes, boards = list(program.model.notes), []
    try:
        boards = fit_boards(program) if with_boards else []
    except CannotRunError as error:
        notes.append(f"There is no table of boards: {error.cause} {error.remedy}")
    streaming = program.streaming
    if streaming and streaming.mode != "incremental":
        if any(port.window > 1 for port in program.interface.outputs):
            notes.append("The model returns a sequence. If only its newest step is needed, add --last-step.")
        elif any("window's start" in reason for reason in streaming.reasons):
            notes.append(
                "The window is shorter than the receptive field. A model with a longer one would stream."
            )
    return Inspection(
        FORMAT_VERSION,
        program.name,
        program.model.description,
        program.interface,
        _layers(program.graph),
        sum(layer.weights for layer in _layers(program.model.graph)),
        program.model.graph.multiplies,
        program.windowed.multiplies,
        program.streamed.multiplies,
        streaming,
        notes,
        boards,
    )


def _layers(graph: Graph) -> list[Layer]:
    return [
        Layer(
            node.name,
            node.op.describe(),
            node.shape,
            node.op.weight_count,
            node.op.multiplies(node.shape),
        )
        for node in graph.nodes
        if node.is_computed
    ]
