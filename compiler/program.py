"""The front end as one call: a source and options in, an optimised graph with its interface out."""

import os
import re
from dataclasses import dataclass, field, replace
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

from msgspec import structs

from onbeat.compiler.passes.simplify import simplify
from onbeat.compiler.passes.slide import choose_sliding, slide
from onbeat.compiler.passes.stream import Streaming, stream
from onbeat.compiler.passes.widen import widen
from onbeat.compiler.signal.approximate import exact_bank

from .bound import QUANTIZED_PERCENT, QUANTIZED_STEPS, ErrorBound
from .errors import InputError, UnsupportedError, within
from .graph import Graph
from .importers import ImportOptions, Model, import_model
from .interface import Interface
from .ops import KernelMachine
from .passes import checked, optimize
from .ports import find_interface
from .recipe import Recipe, load_recipe
from .wrap import wrap

# NAME.h would hide these from the compiler.
RESERVED_NAMES = frozenset("float immintrin limits math ob stddef stdint stdio stdlib string time".split())

Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Overrides:
    """Options of the command line. None leaves the recipe's choice."""

    name: str | None = None
    stream: bool | None = None
    rate_hz: float | None = None
    columns: tuple[str, ...] = ()
    max_error: str | float | None = None
    shape: dict[str, tuple[int, ...]] = field(default_factory=dict)
    time_axis: int | None = None
    last_step: bool | None = None
    all_trees: bool | None = None
    std: bool | None = None
    fix: dict[str, float | str] = field(default_factory=dict)
    state: dict[str, str] = field(default_factory=dict)
    custom_layers: str | None = None
    allow_pickle: bool = False
    precision: str | None = None

    def applied_to(self, recipe: Recipe) -> Recipe:
        def given(*keys: str) -> dict[str, Any]:
            return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

        merged = {"shape": recipe.model.shape | self.shape, "state": recipe.model.state | self.state}
        model = structs.replace(
            recipe.model, **merged, **given("time_axis", "last_step", "all_trees", "std", "custom_layers")
        )
        return structs.replace(
            recipe,
            model=model,
            fix=recipe.fix | self.fix,
            **given("name", "stream", "rate_hz", "max_error", "precision"),
        )


@dataclass(frozen=True)
class Program:
    name: str
    recipe: Recipe
    recipe_path: Path | None
    model: Model  # simplified, but with nothing around it
    interface: Interface
    max_error: ErrorBound
    windowed: Graph
    streamed: Graph
    streaming: Streaming | None  # None where no input has a time axis
    watched_ranges: Ranges = ()  # of each input channel: outside them, a step raises SATURATED
    before_sliding: Graph | None = None  # the windowed graph with its CWT computed anew
    slice_cycles: tuple[tuple[float, ...], ...] = ()  # of each slice of a spread model, in earlier builds

    @property
    def graph(self) -> Graph:
        """What one step computes."""
        return self.streamed if self.interface.stream or self.interface.chain else self.windowed

    def widened(self, share: float = 0) -> "Program":
        """With its kernel machines in float64, if rounding would cost this share of their range."""
        graph, notes = widen(self.windowed, self.model.graph, share)
        model = replace(self.model, notes=(*self.model.notes, *notes))
        whole = graph if self.before_sliding is self.windowed else self.before_sliding
        return replace(self.on_graph(graph), model=model, before_sliding=whole) if notes else self

    @property
    def cannot_spread(self) -> str:
        """Why not, or nothing."""
        if (chain := self.interface.chain) and chain.cycles:
            return "strides set its pace"
        if self.interface.period == 1:
            return "it has no `hop`"
        return "its model carries a state" * self.interface.stateful

    def spread(self) -> "Program":
        """With the model's work shared by the steps of a hop, so that its result comes one hop later."""
        if self.cannot_spread:
            raise InputError(f"the work cannot be spread, as {self.cannot_spread}.", "Remove `spread`.")
        assert self.interface.chain and self.before_sliding
        interface = structs.replace(self.interface, chain=structs.replace(self.interface.chain, spread=True))
        bound = _bound(self.recipe, self.model, interface, self.before_sliding)
        return replace(self, interface=interface, max_error=bound).on_graph(self.before_sliding)

    def on_graph(self, windowed: Graph) -> "Program":
        interface, chain, streamed, streaming = self.interface, self.interface.chain, windowed, None
        slides = not chain or (interface.stream and not chain.cycles)
        if interface.window > 1 and slides:
            one_tick, streaming = stream(windowed, [port.time_axis for port in interface.windowed_ports])
            streamed = checked(simplify, checked(lambda _: one_tick, windowed, "stream"))
        if chain:
            from onbeat.compiler.signal.step_graph import whole_step

            streamed = checked(simplify, slide(whole_step(streamed, interface)))
        return replace(self, windowed=windowed, streamed=streamed, streaming=streaming)

    @property
    def data_path(self) -> Path | None:
        if not (self.recipe_path and self.recipe.data.path):
            return None
        if os.path.exists(path := self.recipe_path.parent / self.recipe.data.path) and path.is_fifo():
            raise InputError(f"{path} is a pipe.", "Give it with --data.")
        return path


def is_recipe(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def compile_source(source: Path | object, overrides: Overrides) -> Program:
    """`source` is a recipe, a model file, or a live model."""
    recipe_path = source if isinstance(source, Path) and is_recipe(source) else None
    recipe = overrides.applied_to(load_recipe(recipe_path) if recipe_path else Recipe())
    name = c_name(recipe.name, source)
    check_rate(recipe.rate_hz)
    ErrorBound.parse(recipe.max_error)

    folder = recipe_path.parent if recipe_path else Path()
    options = _import_options(recipe, folder, overrides.allow_pickle)
    if recipe_path and recipe.has_chain:
        recipe = structs.replace(recipe, inputs=recipe.inputs or overrides.columns)
        model, interface, windowed = _with_chain(recipe, recipe_path, options)
    else:
        model = _simplified(import_model(folder / recipe.model.path if recipe_path else source, options))
        if recipe.stream is None:
            recipe = structs.replace(recipe, stream=model.stream_axis is not None)
        if not recipe.inputs and not model.feature_names:
            recipe = structs.replace(recipe, inputs=overrides.columns)
        interface = find_interface(model, recipe, time_first=recipe_path is not None)
        windowed = optimize(wrap(model.graph, interface))
    if "limits" in model.settings and "output" in interface.settable:
        raise InputError("limits on feedback need a fixed scaling of the output.", "Remove `settable` there.")
    whole = windowed
    if interface.stream and interface.chain and not interface.chain.cycles:
        windowed = checked(partial(choose_sliding, hop=recipe.hop), windowed, "slide")
    max_error = _bound(recipe, model, interface, windowed)
    program = Program(
        name, recipe, recipe_path, model, interface, max_error, windowed, windowed, None, (), whole
    )
    program = program.spread() if recipe.spread else program.on_graph(windowed)
    if recipe.precision == "f64":
        if not any(isinstance(node.op, KernelMachine) for node in windowed.nodes):
            raise UnsupportedError("only kernel machines run in float64.", "Use --precision f32.")
        return program.widened()
    return program.widened(max((max_error if max_error.percent else ErrorBound()).value / 100, 1e-7))


def _with_chain(recipe: Recipe, path: Path, options: ImportOptions) -> tuple[Model, Interface, Graph]:
    from onbeat.compiler.signal.step_graph import on_window  # SciPy's filters take a second to import
    from onbeat.compiler.signal.surround import Surround

    with within(str(path)):
        surround = Surround(recipe)
    limits = options.limits if surround.only_filters_after else None
    options = replace(options, window=surround.rows or options.window, limits=limits)
    has_model = bool(recipe.model.path)
    model = _simplified(
        import_model(path.parent / recipe.model.path, options) if has_model else surround.no_model()
    )
    with within(str(path)):
        interface = surround.interface(model)
    assert interface.chain
    windowed = optimize(on_window(wrap(model.graph, interface.core), interface.chain))
    return model, interface, windowed


def _simplified(model: Model) -> Model:
    return replace(model, graph=checked(simplify, model.graph))


def _bound(recipe: Recipe, model: Model, interface: Interface, windowed: Graph) -> ErrorBound:
    if recipe.max_error is not None:
        return ErrorBound.parse(recipe.max_error)
    bound, chain = ErrorBound(), interface.chain
    if model.rounds_inside or recipe.is_reduced:
        steps = QUANTIZED_STEPS * any(name in model.quantized for name in model.output_names)
        bound = ErrorBound(QUANTIZED_PERCENT, steps=steps)
    if not (chain and chain.tolerance and exact_bank(windowed)):
        return bound
    is_scalogram = model.library == "none" and exact_bank(windowed) in windowed.outputs
    return structs.replace(bound, value=max(bound.value, 100 * chain.tolerance), rms=is_scalogram)


def _import_options(recipe: Recipe, folder: Path, allow_pickle: bool) -> ImportOptions:
    section, limits = recipe.model, None
    if section.path and (outputs := recipe.channels("outputs")) and (first := outputs[0]).limits:
        low, high = sorted((end - first.mean) / first.std for end in first.limits)
        limits = low, high
    return ImportOptions(
        shapes=section.shape,
        window=section.window,
        all_trees=section.all_trees,
        missing=section.missing,
        std=section.std,
        allow_pickle=allow_pickle,
        custom_layers=folder / section.custom_layers if section.custom_layers else None,
        fixed=recipe.fixed_values,
        state=section.state,
        limits=limits,
    )


def check_rate(rate_hz: float | None) -> None:
    if rate_hz is not None and not (isfinite(rate_hz) and 0.01 <= rate_hz <= 1e6):
        raise InputError(
            f"a rate of {rate_hz} Hz is out of range.", "Give one from 0.01 Hz to 1 MHz, such as 200."
        )


def c_name(given: str | None, source: object) -> str:
    if given is None:
        stem = re.sub(r"\W+", "_", source.stem if isinstance(source, Path) else "", flags=re.ASCII).strip("_")
        return stem[:64] if _is_c_name(stem[:64]) else f"model_{stem[:58]}".rstrip("_")
    if not _is_c_name(given):
        raise InputError(
            f"{given!r} cannot name the C files and functions.",
            "Use up to 64 letters, digits and underscores, a letter first, and no standard header's name.",
        )
    return given


def _is_c_name(name: str) -> bool:
    return (
        bool(re.fullmatch(r"[A-Za-z]\w{0,63}", name, flags=re.ASCII)) and name.lower() not in RESERVED_NAMES
    )
