"""The front end as one call: a source and options go in, and a `Program` comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from msgspec import structs

from onbeat.compiler.passes.simplify import simplify
from onbeat.compiler.passes.slide import choose_sliding
from onbeat.compiler.surround.ports import find_interface
from onbeat.compiler.surround.wrap import wrap

from .bound import ErrorBound
from .errors import InputError, UnsupportedError, within
from .graph import Graph
from .importers import ImportOptions, Model, import_model
from .interface import STEP_RULES, Interface
from .naming import c_name
from .ops import KernelMachine
from .options import ModelOptions
from .passes import checked, optimize
from .program import Program, error_bound
from .recipe import Recipe, check_rate, is_recipe, load_recipe
from .words import words_of

# Of a kernel machine's range. No bound is taken to be tighter, as float32 outputs could not keep it.
SMALLEST_ROUNDING_SHARE = 1e-7


@dataclass(frozen=True)
class _Imported:
    """A model with its scaling and its transform around it, as one graph on a window."""

    recipe: Recipe  # with the defaults that depend on the model filled in
    model: Model
    interface: Interface
    windowed: Graph


def compile_source(source: Path | object, given: ModelOptions, columns: Sequence[str] = ()) -> Program:
    """Compile a recipe, a model file or a live model. `columns` name the inputs if nothing else does."""
    recipe_path = source if isinstance(source, Path) and is_recipe(source) else None
    recipe = load_recipe(recipe_path) if recipe_path else Recipe()
    recipe = structs.replace(recipe, options=recipe.options.overridden_by(given))
    # A wrong option is refused before the model is read, which can take long.
    name = c_name(recipe.options.name, source)
    check_rate(recipe.options.rate)
    ErrorBound.parse(recipe.options.max_error)

    if recipe_path and recipe.has_chain:
        imported = _import_with_chain(recipe, recipe_path, tuple(columns))
    else:
        imported = _import_alone(source, recipe, recipe_path, tuple(columns))
    if "limits" in imported.model.settings and "output" in imported.interface.settable:
        raise InputError("limits on feedback need a fixed scaling of the output.", "Remove `settable` there.")
    interface = structs.replace(imported.interface, words=words_of(recipe_path, given))
    imported = replace(imported, interface=interface)
    return _with_float_width(_streamed_program(imported, name, recipe_path))


def _import_alone(
    source: Path | object, recipe: Recipe, recipe_path: Path | None, columns: tuple[str, ...]
) -> _Imported:
    """Import a model that has no signal steps around it."""
    folder = Path()
    if recipe_path:
        folder = recipe_path.parent
        source = folder / recipe.model.path
    model = _simplified(import_model(source, _import_options(recipe, folder)))
    if recipe.options.stream is None:
        recipe = recipe.with_options(stream=model.stream_axis is not None)
    if not recipe.inputs and not model.feature_names:
        recipe = structs.replace(recipe, inputs=columns)
    interface = find_interface(model, recipe, time_first=recipe_path is not None)
    return _Imported(recipe, model, interface, optimize(wrap(model.graph, interface)))


def _import_with_chain(recipe: Recipe, recipe_path: Path, columns: tuple[str, ...]) -> _Imported:
    """Import the recipe's model, if it has one, and put its signal steps around it."""
    # SciPy's filters take a second to import.
    from onbeat.compiler.surround.signal_chain import Surround
    from onbeat.compiler.surround.step_graph import on_window

    options = _import_options(recipe, recipe_path.parent)
    recipe = structs.replace(recipe, inputs=recipe.inputs or columns)
    with within(str(recipe_path)):
        surround = Surround(recipe)
    options = replace(options, window=surround.rows or options.window)
    if not surround.only_filters_after:
        # The limits then apply to something else than what the model feeds back.
        options = replace(options, limits=None)

    if recipe.model.path:
        model = _simplified(import_model(recipe_path.parent / recipe.model.path, options))
    else:
        model = _simplified(surround.no_model())
    with within(str(recipe_path)):
        interface = surround.interface(model)
    assert interface.chain
    windowed = optimize(on_window(wrap(model.graph, interface.core), interface.chain))
    return _Imported(recipe, model, interface, windowed)


def _streamed_program(imported: _Imported, name: str, recipe_path: Path | None) -> Program:
    """The program, with the graph that takes one sample at each step."""
    recipe, windowed = imported.recipe, imported.windowed
    interface = structs.replace(imported.interface, step_rules=STEP_RULES)
    if interface.stream and interface.chain and not interface.chain.cycles:
        windowed = checked(partial(choose_sliding, hop=recipe.hop), windowed, "slide")
    program = Program(
        name=name,
        recipe=recipe,
        recipe_path=recipe_path,
        model=imported.model,
        interface=interface,
        max_error=error_bound(recipe, imported.model, interface, windowed),
        windowed=windowed,
        streamed=windowed,
        before_sliding=imported.windowed,
    )
    if recipe.spread:
        return program.spread()
    return program.on_graph(windowed)


def _with_float_width(program: Program) -> Program:
    """Move the kernel machines to float64 if the user asks, or if float32 could not keep the bound."""
    if program.recipe.precision == "f64":
        if not any(isinstance(node.op, KernelMachine) for node in program.windowed.nodes):
            raise UnsupportedError("only kernel machines run in float64.", "Use --precision f32.")
        return program.widened()
    # There are no data yet to turn a bound in units into a share of the range.
    bound = program.max_error if program.max_error.percent else ErrorBound()
    return program.widened(max(bound.value / 100, SMALLEST_ROUNDING_SHARE))


def _simplified(model: Model) -> Model:
    return replace(model, graph=checked(simplify, model.graph))


def _import_options(recipe: Recipe, folder: Path) -> ImportOptions:
    options = recipe.options
    limits = _limits_in_model_units(recipe)
    return ImportOptions(
        given=options,
        shapes={name: tuple(sizes) for name, sizes in (options.shape or {}).items()},
        window=recipe.model.window,
        missing=recipe.model.missing,
        custom_layers=folder / options.custom_layers if options.custom_layers else None,
        fixed=recipe.fixed_values,
        limits=limits,
    )


def _limits_in_model_units(recipe: Recipe) -> tuple[float, float] | None:
    """The limits of the first output before its scaling, for a model that feeds that output back."""
    if not recipe.model.path:
        return None
    outputs = recipe.channels("outputs")
    if not outputs or not outputs[0].limits:
        return None
    first = outputs[0]
    low, high = sorted((end - first.mean) / first.std for end in outputs[0].limits)
    return low, high
