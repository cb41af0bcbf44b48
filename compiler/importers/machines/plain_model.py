"""Builds the graph of a plain file: a kernel machine, a model with lags, a bank by phase, an ensemble."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.model import ImportOptions, Library, Model, Settings
from onbeat.compiler.ops import Array, Carry, Input, KernelMachine, Stored
from onbeat.compiler.ops.machine import Factor, Term

from .plain_file import FIELDS, Fields, as_list, lags_of, read_fields
from .posterior import Prediction, averaged, kernel_machine, no_variance

LAGGED = ("wavelet_network", "arx")


def import_plain(path: Path, content: bytes, options: ImportOptions) -> Model:
    fields = read_fields(content)
    try:
        model = _lagged(fields, options) if fields.kind in LAGGED else from_fields(fields, "plain", options)
        names = tuple(str(name).strip() for name in as_list(fields.values.get("inputs", [])))
        notes = (
            _check(fields, model, options) if "check_inputs" in fields or "check_outputs" in fields else ()
        )
    except ValueError as error:
        raise InputError(f"{path}: {error}.", "docs/plain-files.md lists each field.") from None
    return replace(model, description=f"a plain file ({fields.kind})", feature_names=names, notes=notes)


def from_fields(fields: Fields, library: Library, options: ImportOptions) -> Model:
    (features,) = options.make_inputs({"features": (1, feature_count(fields))})
    return prediction_model(
        library, features, predict(fields, t.squeeze(features, [0]), options.std), fields.kind
    )


def prediction_model(library: Library, features: Node, prediction: Prediction, name: str) -> Model:
    results = {"prediction": prediction.mean}
    if prediction.variance:
        results["std"] = t.unary("sqrt", prediction.variance)
    outputs = tuple(name_new_nodes(t.expand_dims(y, [0]), name) for y in results.values())
    settings: Settings = {"std": True} if prediction.variance else {}
    return Model(library, name, Graph((features,), outputs), tuple(results), settings=settings)


def feature_count(fields: Fields) -> int:
    if fields.kind == "ensemble":
        return max(map(feature_count, fields.members))
    if fields.kind in LAGGED:
        raise ValueError("an ensemble cannot hold a model with lags")
    if fields.kind == "phase_bank":
        return fields.array("coefficients", -1, -1).shape[1] + 1
    lone = np.size(fields.values.get("targets", fields.values.get("weights"))) == 1
    return fields.array("points", 1 if lone else -1, -1).shape[1]


def predict(fields: Fields, x: Node, std: bool) -> Prediction:
    fields.refuse_others(FIELDS[fields.kind])
    x = _standardized(fields, x)
    if fields.kind == "ensemble":
        prediction = averaged([predict(member, x, std) for member in fields.members])
    elif fields.kind == "kernel_machine":
        prediction = kernel_machine(fields, x, std)
    elif std:
        raise no_variance("a bank of linear models")
    else:
        prediction = Prediction(_phase_bank(fields, x))
    return prediction.scaled(*_output_scaling(fields, prediction.mean.size))


def _standardized(fields: Fields, x: Node) -> Node:
    mean, std = (
        fields.array("input_mean", x.shape[-1], default=0),
        fields.positive("input_std", x.shape[-1], default=1),
    )
    return t.divide(t.subtract(x, mean), std)


def _output_scaling(fields: Fields, count: int) -> tuple[Array, Array]:
    return fields.positive("output_std", count, default=1), fields.array("output_mean", count, default=0)


def _phase_bank(fields: Fields, x: Node) -> Node:
    coefficients = fields.array("coefficients", -1, x.size - 1)
    count, (place,) = len(coefficients), fields.whole("phase_input", 0, x.size - 1, x.size - 1)
    low, high = fields.array("phase_range", 2, default=[0, 100])
    if low >= high:
        raise ValueError("`phase_range` must rise")
    position = t.multiply(t.subtract(t.index(x, [place]), low), (count - 1) / (high - low))
    chosen = t.unary("floor", t.unary("clip", t.add(position, 0.5), 0, count - 1))
    row = t.gather(np.insert(coefficients, place, 0, axis=1), chosen)
    intercept = t.gather(fields.array("intercepts", count, default=0), chosen)
    return t.add(t.reduce("add", t.multiply(row, x), [0]), intercept)


def _lagged(fields: Fields, options: ImportOptions) -> Model:
    fields.refuse_others(FIELDS[fields.kind])
    if options.std:
        raise no_variance("a model with lags")
    input_lags, output_lags = lags_of(fields)
    window = 1 + max(lag for lags in input_lags for lag in lags)
    samples = Node(Input((1, window, len(input_lags))), name="samples")
    scaled = t.reshape(_standardized(fields, samples), [-1])
    places = [(window - 1 - lag) * len(input_lags) + i for i, lags in enumerate(input_lags) for lag in lags]
    past = Stored(np.zeros(max(output_lags, default=1)))  # the newest first, in the output's units
    scale, offset = _output_scaling(fields, 1)
    x, before = t.take(scaled, 0, places), Node(past, name="past_outputs")
    if output_lags:
        x = t.concat(
            [x, t.divide(t.subtract(t.take(before, 0, np.subtract(output_lags, 1)), offset), scale)], 0
        )

    trend = np.vstack([fields.array("bias", 1, default=0), fields.array("linear", x.size, 1, default=0)])
    if fields.kind == "arx":
        y = layers.linear(x, fields.array("linear", x.size, 1), trend[0])
    else:
        centres = fields.array("translations", -1, x.size)
        columns = x.size if np.size(fields.values.get("dilations", 0)) > len(centres) else 1
        widths = np.broadcast_to(fields.positive("dilations", len(centres), columns), centres.shape)
        # (d - r^2) e^(-r^2 / 2), with half of r^2 as the variable.
        wavelet = Factor("gaussian", centres, np.sqrt(0.5) / widths, (x.size, -2.0))
        y = Node(KernelMachine((Term(1, (wavelet,)),), fields.array("weights", len(centres), 1), trend), x)
    y = name_new_nodes(t.add(t.multiply(y, scale), offset), fields.kind)

    outputs = [name_new_nodes(t.expand_dims(y, [0]), fields.kind)]
    if output_lags:
        fed_back = t.unary("clip", y, *options.limits) if options.limits else y
        newest_first = t.take(t.concat([fed_back, before], 0), 0, range(before.size))
        outputs.append(name_new_nodes(Node(Carry(past), newest_first), "feedback"))
    settings: Settings = {"limits": list(options.limits)} if options.limits and output_lags else {}
    graph = Graph((samples,), tuple(outputs))
    return Model("plain", "", graph, ("prediction",), settings=settings, stream_axis=1)


def _check(fields: Fields, model: Model, options: ImportOptions) -> tuple[str, ...]:
    """The training tool's own predictions show a mistake in writing the file, which nothing else can."""
    graph = _lagged(fields, replace(options, limits=None)).graph if fields.kind in LAGGED else model.graph
    (x,), state = graph.inputs, dict[Any, Array]()
    rows, window = fields.array("check_inputs", -1, x.shape[-1]), x.size // x.shape[-1]
    expected = fields.array("check_outputs", len(rows), graph.results[0].size)[window - 1 :]
    cases = [rows[i : i + window].reshape(1, *x.shape) for i in range(len(expected))]
    error = np.abs(np.array([graph.evaluate([case], state)[0].ravel() for case in cases]) - expected).max()
    if not error <= 1e-4 * np.ptp(expected) + 1e-6 * np.abs(expected).max():
        raise ValueError(f"its fields predict values that are up to {error:.3g} from its own `check_outputs`")
    return (f"It matches the {len(expected)} predictions that the file stores.",)
