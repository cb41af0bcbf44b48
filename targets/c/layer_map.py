"""Where each layer stands in a generated file. Lines count from 1, as in an editor."""

from msgspec import Struct, structs


class LayerResult(Struct, frozen=True):
    """Where a layer leaves its values."""

    place: str  # a C expression for their address, which holds inside the step
    holds_integers: bool
    last_line: int  # after this line, they are complete


class StepLayer(Struct, frozen=True):
    """One paragraph of the step: an operator, or the step's own work such as checking an input.

    A layer of the model may compile to several, which then share a name. A loop counts as one.
    """

    name: str
    line: int  # of the comment that opens it
    operation: str = ""  # empty for the step's own work
    signature: str = ""  # of its operator, which pairs it with one of the model's
    size: int = 0  # how many values it gives
    is_linear: bool = False  # a dense layer or a convolution
    result: LayerResult | None = None

    @property
    def holds_integers(self) -> bool:
        return self.result is not None and self.result.holds_integers

    def moved_down(self, lines: int) -> "StepLayer":
        layer = structs.replace(self, line=self.line + lines)
        if self.result is None:
            return layer
        result = structs.replace(self.result, last_line=self.result.last_line + lines)
        return structs.replace(layer, result=result)


class LayerMap(Struct, frozen=True):
    """The layers of a step, in their order."""

    step_line: int  # on which the step function begins
    return_line: int  # its only return statement
    layers: tuple[StepLayer, ...]
