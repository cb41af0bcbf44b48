"""Copies of a bundle's source with more code between the layers, to see their values or to time them."""

from collections import defaultdict
from dataclasses import dataclass, replace

from .layer_map import LayerMap, StepLayer
from .package_files import template

MOST_TAPPED_VALUES = 2**24
SMALL = 64  # values in a result; such operations of one layer share a mark
# The marks that belong to no layer. The first is set outside the step. The next mark follows the second at
# once, so its time is the cost of a mark.
OUTSIDE_MARK = 0
EMPTY_MARK = 1
FIRST_LAYER_MARK = 2


@dataclass(frozen=True)
class Tap:
    """The part of a step's output that holds a copy of one layer's values."""

    layer: StepLayer
    values: slice
    has_run: int  # the place of a float that the step sets to 1 if it runs the layer


@dataclass(frozen=True)
class TappedSource:
    """A source whose step returns `output_size` floats: its own outputs, and then each tap."""

    source: str
    taps: list[Tap]
    output_size: int


@dataclass(frozen=True)
class MarkedLayer:
    """The work between one mark and the next."""

    name: str
    operation: str  # the first one
    has_more: bool = False  # further small operations share the mark

    @property
    def title(self) -> str:
        return f"{self.operation} and more" if self.has_more else self.operation


@dataclass(frozen=True)
class MarkedSource:
    """A source whose step calls NAME_mark ahead of each of `layers`, from FIRST_LAYER_MARK on."""

    source: str
    layers: list[MarkedLayer]


def with_taps(source: str, layer_map: LayerMap, output_size: int) -> TappedSource:
    """Copy each layer's values behind the step's outputs, as far as MOST_TAPPED_VALUES allows."""
    taps = []
    ahead_of_line: dict[int, list[str]] = defaultdict(list)
    end = output_size
    for layer in layer_map.layers:
        if layer.result is None or end + layer.size > MOST_TAPPED_VALUES:
            continue
        tap = Tap(layer, slice(end, end + layer.size), has_run=end + layer.size)
        ahead_of_line[layer.result.last_line + 1] += [
            f"for (int i = 0; i < {layer.size}; i++) output[{end} + i] = ({layer.result.place})[i];",
            f"output[{tap.has_run}] = 1;",
        ]
        taps.append(tap)
        end = tap.has_run + 1
    return TappedSource(_insert(source.split("\n"), ahead_of_line), taps, end)


def with_marks(source: str, layer_map: LayerMap, name: str, *, reads_clock: bool) -> MarkedSource:
    """Put a mark ahead of each layer.

    With `reads_clock`, the marks add up their times, and NAME_take_marks hands those out. Without it they do
    nothing, and an emulator watches them.
    """
    layers: list[MarkedLayer] = []
    ahead_of_line: dict[int, list[str]] = defaultdict(list)
    follows_small = False
    for layer in layer_map.layers:
        is_small = 0 < layer.size <= SMALL and not layer.is_linear
        if is_small and follows_small and layers[-1].name == layer.name:
            layers[-1] = replace(layers[-1], has_more=True)
        else:
            if not layers:
                ahead_of_line[layer.line].append(f"ob_mark({EMPTY_MARK});")
            ahead_of_line[layer.line].append(f"ob_mark({FIRST_LAYER_MARK + len(layers)});")
            layers.append(MarkedLayer(layer.name, layer.operation))
        follows_small = is_small

    marks = template("marks.c").substitute(
        name=name, count=FIRST_LAYER_MARK + len(layers), reads_clock=int(reads_clock)
    )
    ahead_of_line[layer_map.step_line].append(marks)
    lines = source.split("\n")
    # The returned expression may do work, which belongs to the last layer.
    computed = lines[layer_map.return_line - 1].replace("return", "const int raised =")
    lines[layer_map.return_line - 1] = f"{computed} ob_mark({OUTSIDE_MARK}); return raised;"
    return MarkedSource(_insert(lines, ahead_of_line), layers)


def _insert(lines: list[str], ahead_of_line: dict[int, list[str]]) -> str:
    merged = []
    for number, line in enumerate(lines, 1):
        merged += ahead_of_line.get(number, [])
        merged.append(line)
    return "\n".join(merged)
