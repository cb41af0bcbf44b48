"""Reads a bundle of release 0.1.0, whose manifest holds the compiler's resolved steps and not the recipe.

This is the only place where the reference takes the compiler's word for what a recipe says. It writes each
resolved step as the recipe's steps that do the same, and the rest of the reference runs those.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from msgspec import field

from onbeat.compiler.errors import MisreadError
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array

from .expression import evaluate
from .reading import GateTable, Keys, Reading, ScaleTable, Scaling, names_with_fixed
from .signals import finite_or_zero, read_step
from .trial import Names, SampleStep, Step, Trial

Stored = dict[str, Any]  # a part of the manifest, as its JSON has it


class _StoredFormula(SampleStep, frozen=True, kw_only=True):
    """An expression whose variables stand for channels or numbers: one for all `names`, or one for each."""

    expression: str
    names: Names
    channels: dict[str, Names]
    numbers: dict[str, tuple[float, ...]] = field(default_factory=dict)
    is_written_by_user: bool = field(default=False, name="may_fail")

    @property
    def may_fail(self) -> bool:
        return self.is_written_by_user

    def run(self, trial: Trial) -> None:
        values = {variable: trial.read(names) for variable, names in self.channels.items()}
        values |= {variable: np.array(numbers) for variable, numbers in self.numbers.items()}
        if self.may_fail:
            trial.write(self.names, finite_or_zero(trial, self.expression, values))
        else:
            trial.write(self.names, evaluate(self.expression, values))


def reading_of_release(interface: Interface) -> Reading:
    """Returns what the recipe must have said."""
    chain = msgspec.to_builtins(interface.chain) or {}
    core, gate = interface.core, interface.gate
    fixed: dict[str, float] = {}
    for port in interface.inputs + core.inputs:
        fixed |= {item.channel.name: item.value for item in port.fixed}
    keys = Keys(
        rate_hz=chain.get("rate_hz"),
        inputs=names_with_fixed(interface.inputs),
        outputs=tuple(channel.name for channel in core.output_channels),
        fix=dict(fixed),
        hold_limit=interface.hold_limit,
        hop=chain.get("hop", 1),
        scale=ScaleTable(
            inputs=_scaling([port.source_scaling for port in core.inputs]),
            outputs=_scaling([port.scaling for port in core.outputs]),
        ),
        limits={channel.name: channel.limits for channel in interface.output_channels if channel.limits},
        gate=GateTable(gate.input, gate.range) if gate else None,
    )
    steps = _steps(chain, keys.inputs, names_with_fixed(core.inputs)) if chain else []
    return Reading.of_steps(keys, keys.inputs, steps, is_chain=bool(chain), has_model=True)


def forest_options_of_release(settings: Mapping[str, Any]) -> dict[str, bool]:
    """LightGBM's importer stored the option, and XGBoost's the round at which it stopped, if it did."""
    members = settings.get("members", [settings])
    stops_early = any("rounds" in member or member.get("all_trees") is False for member in members)
    return {"all_trees": not stops_early, "states_missing": "missing" in settings}


def _scaling(by_port: list[tuple[Array, Array]]) -> Scaling:
    means, stds = np.concatenate(by_port, axis=1).tolist()
    return Scaling(mean=tuple(means), std=tuple(stds))


def _steps(chain: Stored, inputs: Names, fed: Names) -> list[tuple[str, Step]]:
    """The steps with their labels. Only those ahead of the window need theirs."""
    labelled = []
    rate_hz = chain["rate_hz"]
    for stored in chain["before"]:
        labelled += [(stored["label"], step) for step in _on_samples(stored, rate_hz)]
        if stored["type"] == "Decimate":
            rate_hz /= stored["factor"]
    steps = []
    if cycles := chain["cycles"]:
        keys = {"channels": chain["windowed"], "count": cycles["count"], "points": cycles["points"]}
        steps.append(read_step({"op": "cycles", **keys, **_contact(cycles, rate_hz)}))
    if transform := chain["transform"]:
        keys = {"channels": chain["windowed"], "window": chain["window"]}
        steps.append(read_step({**keys, **_transform(transform)}))
    for stored in chain["on_window"]:
        steps += _on_samples(stored, rate_hz)
    if labelled or steps or fed != inputs:
        steps.append(read_step({"op": "select", "channels": fed}))
    if chain["changes_results"]:
        for stored in chain["after"]:
            steps += _on_samples(stored, rate_hz, after_model=True)
        steps.append(read_step({"op": "select", "channels": chain["returned"], "after_model": True}))
    return labelled + [("", step) for step in steps]


def _on_samples(stored: Stored, rate_hz: float, after_model: bool = False) -> list[Step]:
    each = {key: stored.get(key) for key in ("channels", "names")}
    start = "steady" if stored.get("steady") else "zero"
    tables: list[Stored]
    match stored["type"]:
        case "Formula":
            keys = {key: value for key, value in stored.items() if key not in ("type", "label")}
            return [msgspec.convert({**keys, "after_model": after_model}, _StoredFormula)]
        case "Filter":
            tables = [{"op": "fir", "taps": stored["taps"], "start": start, **each}]
            if stored.get("sos"):
                tables[0]["channels"] = stored["names"]
                tables.insert(0, {"op": "sections", "sos": stored["sos"], "start": start, **each})
        case "Delay":
            tables = [{"op": "delay", "samples": stored["samples"], "start": start, **each}]
        case "Decimate":
            tables = [{"op": "decimate", "factor": stored["factor"]}]
        case "Phase":
            op = "stance_phase" if stored["of_stance"] else "gait_phase"
            tables = [{"op": op, "name": stored["name"], "end": stored["end"], **_contact(stored, rate_hz)}]
        case other:
            raise MisreadError.of(f"the manifest has a step {other}, and not the recipe's words")
    return [read_step({**table, "after_model": after_model}) for table in tables]


def _contact(stored: Stored, rate_hz: float) -> Stored:
    contact = stored["contact"]
    return {
        "contact": contact["channel"],
        "threshold": contact["threshold"],
        "release": contact["release"],
        "debounce_s": contact["debounce"] / rate_hz,
        "timeout_s": contact["timeout"] / rate_hz,
    }


def _transform(stored: Stored) -> Stored:
    """A transform's fields are the recipe's keys, but for the gain that made a Morlet wavelet of `cmor`."""
    table = {key: value for key, value in stored.items() if key not in ("type", "label", "gain")}
    table["op"] = stored["type"].lower()
    if stored.get("gain", 1) != 1:
        centre_frequency = float(stored["wavelet"].removeprefix("cmor2.0-"))
        table |= {"wavelet": "morlet", "omega0": 2 * np.pi * centre_frequency}
    return table
