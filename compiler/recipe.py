"""The recipe file: a model, what surrounds it, and how to build it."""

from collections import Counter
from math import isfinite, isnan, nan
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import asdict, replace

from onbeat.compiler.files.text import read_toml

from .bound import ErrorBound, parse_bytes, parse_duration
from .errors import InputError, closest, within
from .interface import DEFAULT_HOLD_LIMIT, Channel, Gate

FORMAT_VERSION = 1

Precision = Literal["f64", "f32", "f16", "int16", "int8", "int8x8", "auto"]
Positive = Annotated[int, Meta(gt=0)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class ModelSection(Section, frozen=True):
    path: str
    shape: dict[str, tuple[Positive, ...]] = {}
    time_axis: int | None = None
    window: Positive | None = None
    last_step: bool = False
    all_trees: bool = False
    missing: float | None = None
    std: bool = False
    state: dict[str, str] = {}
    custom_layers: str | None = None


class Scaling(Section, frozen=True):
    """Either `mean` and `std`, or `min` and `max`, which map to the ends of `range`."""

    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    min: tuple[float, ...] | None = None
    max: tuple[float, ...] | None = None
    range: tuple[float, float] = (0.0, 1.0)
    settable: bool = False


class ScaleSection(Section, frozen=True):
    inputs: Scaling = field(default_factory=Scaling)
    outputs: Scaling = field(default_factory=Scaling)
    float32: bool = False


class DataSection(Section, frozen=True):
    path: str | None = None
    columns: dict[str, str] = {}
    labels: dict[str, dict[str, float]] = {}
    truth: dict[str, str] = {}


class Demands(Section, frozen=True):
    """What `check` holds a build to."""

    budget: str | None = None
    measured: bool | None = None
    ticks: Positive | None = None
    max_flash: Positive | str | None = None
    max_ram: Positive | str | None = None
    max_error: str | float | None = None
    precision: Precision | None = None
    stress: bool | None = None
    max_rmse: float | None = None
    max_nrmse: float | None = None
    min_r2: float | None = None


class CheckSection(Demands, frozen=True):
    targets: dict[str, Demands] = {}

    def on(self, target: str) -> Demands:
        own = {key: v for key, v in asdict(self.targets.get(target, Demands())).items() if v is not None}
        return replace(self, **own)


class Recipe(Section, frozen=True):
    model: ModelSection = ModelSection("")
    format: int = FORMAT_VERSION
    name: str | None = None
    rate_hz: float | None = None
    stream: bool | None = None
    targets: tuple[str, ...] = ()
    max_error: str | float | None = None
    hold_limit: Annotated[int, Meta(ge=0, le=2**30)] = DEFAULT_HOLD_LIMIT
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    units: dict[str, str] = {}
    scale: ScaleSection = field(default_factory=ScaleSection)
    limits: dict[str, tuple[float, float]] = {}
    gate: Gate | None = None
    fix: dict[str, float | str] = {}
    data: DataSection = field(default_factory=DataSection)
    precision: Precision = "f32"
    signal: tuple[dict[str, Any], ...] = ()  # each is checked on its own, so that an error names its step
    hop: Annotated[int, Meta(gt=0, le=2**20)] = 1
    spread: bool | None = None
    check: CheckSection = field(default_factory=CheckSection)

    @property
    def has_chain(self) -> bool:
        return bool(self.signal) or self.hop > 1

    @property
    def is_reduced(self) -> bool:
        return self.precision not in ("f64", "f32")

    @property
    def fixed_values(self) -> dict[str, float]:
        values = {}
        for name, given in self.fix.items():
            try:
                values[name] = float(self.data.labels.get(name, {}).get(str(given), given))
            except ValueError:
                values[name] = nan
            if not abs(values[name]) < 3e38:
                raise InputError(
                    f"{name!r} cannot be fixed to {given!r}.", "Give a number, or one of its labels."
                )
        return values

    def limits_of(self, name: str) -> tuple[float, float] | None:
        return _finite_limits(self.limits[name]) if name in self.limits else None

    def column_of(self, name: str, side: str) -> str | None:
        """An output's column is its measured truth."""
        return (self.data.truth if side == "outputs" else self.data.columns).get(name)

    def channels(self, side: str) -> list[Channel]:
        """The named `inputs` or `outputs`, with all that the recipe says about each."""
        names: tuple[str, ...] = getattr(self, side)
        means, stds = _mean_and_std(getattr(self.scale, side), side, len(names))
        return [
            Channel(
                name,
                self.units.get(name, ""),
                mean,
                std,
                self.limits_of(name) if side == "outputs" else None,
                self.column_of(name, side),
                self.data.labels.get(name, {}),
            )
            for name, mean, std in zip(names, means, stds, strict=True)
        ]


def load_recipe(path: Path) -> Recipe:
    recipe = read_toml(path, Recipe)
    with within(str(path)):
        _check(recipe)
    if recipe.gate:
        return replace(recipe, gate=Gate(recipe.gate.input, _finite_limits(recipe.gate.range)))
    return recipe


def _check(recipe: Recipe) -> None:
    if recipe.format > FORMAT_VERSION:
        raise InputError(f"its format {recipe.format} is newer than this onbeat.", "Upgrade onbeat.")
    if not recipe.model.path and not recipe.signal:
        raise InputError(
            "missing key `model`.", "Give [model] with its `path`, or [[signal]] steps, or both."
        )
    for side in ("inputs", "outputs"):
        names = getattr(recipe, side)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"`{side}` lists {repeated[0]!r} twice.", "Give each channel its own name.")
        if not recipe.signal:  # else the steps decide what the model's channels are
            recipe.channels(side)

    gates = {recipe.gate.input: recipe.gate.range} if recipe.gate else {}
    for section, used, side, known in (
        ("units", list(recipe.units), "inputs` or `outputs", recipe.inputs + recipe.outputs),
        ("limits", list(recipe.limits), "outputs", recipe.outputs),
        ("gate", list(gates), "inputs", recipe.inputs),
        ("data.columns", list(recipe.data.columns), "inputs", recipe.inputs),
        ("data.truth", list(recipe.data.truth), "outputs", recipe.outputs),
        ("check.targets", list(recipe.check.targets), "targets", recipe.targets or ("host",)),
        ("data.labels", list(recipe.data.labels), "inputs", recipe.inputs),
    ):
        is_about_steps = recipe.signal and not section.startswith(("data", "check"))
        if not is_about_steps and (unknown := [name for name in used if name not in known]):
            raise InputError(
                f"[{section}] names {unknown[0]!r}, which is not in `{side}`{closest(unknown[0], known)}.",
                "Correct the name, or list it there.",
            )
    for name, (low, high) in [*recipe.limits.items(), *gates.items()]:
        if isnan(low) or isnan(high) or low > high:
            raise InputError(f"the range [{low}, {high}] of {name!r} is empty.", "Write it as [low, high].")
    for demands in (recipe.check, *recipe.check.targets.values()):
        with within("[check]"):
            ErrorBound.parse(demands.max_error)
            parse_duration("1s" if demands.budget is None else demands.budget)
            for size in (demands.max_flash, demands.max_ram):
                parse_bytes(1 if size is None else size)
            if any(isnan(limit or 0) for limit in (demands.max_rmse, demands.max_nrmse, demands.min_r2)):
                raise InputError("a limit on the accuracy is NaN.", "Give a number.")


def _finite_limits(limits: tuple[float, float]) -> tuple[float, float]:
    """JSON has no infinity; the largest float32 does the same job."""
    largest = 3.4028234663852886e38
    low, high = (min(max(end, -largest), largest) for end in limits)
    return low, high


def _mean_and_std(scaling: Scaling, side: str, count: int) -> tuple[list[float], list[float]]:
    section = f"[scale.{side}]"
    for key in ("mean", "std", "min", "max"):
        values = getattr(scaling, key)
        if values is not None and len(values) != count:
            raise InputError(
                f"`{key}` in {section} has {len(values)} values, but `{side}` lists {count} names.",
                f"Give one value for each name in `{side}`, in the same order.",
            )
    if scaling.min is None and scaling.max is None and scaling.range == Scaling().range:
        means, stds = list(scaling.mean or [0.0] * count), list(scaling.std or [1.0] * count)
    elif (
        scaling.min
        and scaling.max
        and not (scaling.mean or scaling.std)
        and scaling.range[0] < scaling.range[1]
    ):
        low, high = scaling.range
        stds = [(top - bottom) / (high - low) for bottom, top in zip(scaling.min, scaling.max, strict=True)]
        means = [bottom - low * std for bottom, std in zip(scaling.min, stds, strict=True)]
    else:
        raise InputError(
            f"{section} is incomplete or mixes two kinds of scaling.",
            "Give `mean` and `std`, or give `min` and `max` with a rising `range`.",
        )
    # A negative scale flips an output's sign convention; on an input it would mirror a forest's splits.
    if not all(map(isfinite, means + stds)) or any(
        std == 0 or (std < 0 and side == "inputs") for std in stds
    ):
        raise InputError(
            f"{section} holds a spread that is not positive, or a value that is not finite.",
            "For a constant channel use std = 1, as scikit-learn does.",
        )
    return means, stds
