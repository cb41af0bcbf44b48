"""Builds the graph of a plain file: a kernel machine, a model with lags, a bank by phase, an ensemble."""

from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import assert_never

import numpy as np

from onbeat.compiler import layers
from onbeat.compiler import tensor as t
from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph, Node, name_new_nodes
from onbeat.compiler.importers.libraries import LibraryName, Settings
from onbeat.compiler.importers.model import ImportOptions, Model
from onbeat.compiler.ops import Array, Carry, Input, KernelMachine, Op, Stored
from onbeat.compiler.ops.machine import Factor, Term

from .plain_file import ANY_SIZE, FIELDS, KERNELS, Fields, as_list, read_fields
from .posterior import kernel_machine
from .prediction import Prediction, averaged, no_variance, prediction_model

SUPPORTED = {"models": FIELDS, "kernels": KERNELS}
_LAGS_IN_ENSEMBLE = "an ensemble cannot hold a model with lags"
# How far the model may be from its `check_outputs`: a share of their range, plus one of the largest.
_CHECK_SHARE_OF_RANGE = 1e-4
_CHECK_SHARE_OF_LARGEST = 1e-6


def import_plain(path: Path, content: bytes, options: ImportOptions) -> Model:
    """Import a plain file, and check it against any predictions that it stores."""
    fields = read_fields(content)
    notes = []
    try:
        model = (
            _model_with_lags(fields, options) if fields.has_lags else from_fields(fields, "plain", options)
        )
        names = tuple(str(name).strip() for name in as_list(fields.values.get("inputs", [])))
        if "check_inputs" in fields or "check_outputs" in fields:
            count = _check_stored_predictions(fields, model, options)
            notes.append(f"It matches the {count} predictions that the file stores.")
    except ValueError as error:
        raise InputError(f"{path}: {error}.", "docs/plain-files.md lists each field.") from None
    description = f"a plain file ({fields.kind})"
    return replace(model, description=description, feature_names=names, notes=tuple(notes))


def from_fields(fields: Fields, library: LibraryName, options: ImportOptions) -> Model:
    """The model of fields without lags."""
    (features,) = options.make_inputs({"features": (1, _feature_count(fields))})
    prediction = predict(fields, t.squeeze(features, [0]), bool(options.given.std))
    return prediction_model(library, features, prediction, fields.kind)


def predict(fields: Fields, x: Node, std: bool) -> Prediction:
    """What a model without lags predicts for one row of features."""
    kind = fields.kind
    fields.refuse_others(FIELDS[kind])
    x = _standardized(fields, x)
    match kind:
        case "ensemble":
            prediction = averaged([predict(member, x, std) for member in fields.members])
        case "kernel_machine":
            prediction = kernel_machine(fields, x, std)
        case "phase_bank":
            if std:
                raise no_variance("a bank of linear models")
            prediction = Prediction(_phase_bank(fields, x))
        case "wavelet_network" | "arx":
            raise ValueError(_LAGS_IN_ENSEMBLE)
        case _:
            assert_never(kind)
    scale, offset = _output_scaling(fields, prediction.mean.size)
    return prediction.scaled(scale, offset)


def _feature_count(fields: Fields) -> int:
    kind = fields.kind
    match kind:
        case "ensemble":
            return max(_feature_count(member) for member in fields.members)
        case "kernel_machine":
            # Only the weights tell one point of n features from n points of one.
            has_one_point = np.size(fields.values.get("targets", fields.values.get("weights"))) == 1
            return fields.array("points", 1 if has_one_point else ANY_SIZE, ANY_SIZE).shape[1]
        case "phase_bank":
            return fields.array("coefficients", ANY_SIZE, ANY_SIZE).shape[1] + 1
        case "wavelet_network" | "arx":
            raise ValueError(_LAGS_IN_ENSEMBLE)
        case _:
            assert_never(kind)


def _standardized(fields: Fields, x: Node) -> Node:
    mean = fields.array("input_mean", x.shape[-1], default=0)
    std = fields.positive("input_std", x.shape[-1], default=1)
    return t.divide(t.subtract(x, mean), std)


def _output_scaling(fields: Fields, count: int) -> tuple[Array, Array]:
    """The scale and the offset of the outputs."""
    return fields.positive("output_std", count, default=1), fields.array("output_mean", count, default=0)


def _phase_bank(fields: Fields, x: Node) -> Node:
    """The linear model whose phase is the nearest."""
    last_input = x.size - 1
    coefficients = fields.array("coefficients", ANY_SIZE, x.size - 1)
    count = len(coefficients)
    (phase_input,) = fields.whole("phase_input", 0, last_input, default=last_input)
    low, high = fields.array("phase_range", 2, default=[0, 100])
    if low >= high:
        raise ValueError("`phase_range` must rise")
    position = t.multiply(t.subtract(t.index(x, [phase_input]), low), (count - 1) / (high - low))
    chosen = t.unary("floor", t.unary("clip", t.add(position, 0.5), 0, count - 1))
    row = t.gather(np.insert(coefficients, phase_input, 0, axis=1), chosen)
    intercept = t.gather(fields.array("intercepts", count, default=0), chosen)
    return t.add(t.reduce("add", t.multiply(row, x), [0]), intercept)


def _model_with_lags(fields: Fields, options: ImportOptions) -> Model:
    """A model on a window of samples, which keeps its own earlier outputs as its state."""
    fields.refuse_others(FIELDS[fields.kind])
    if options.given.std:
        raise no_variance("a model with lags")
    lags = fields.lags
    samples, regressor = _lagged_inputs(fields, lags.inputs)
    past = Stored(np.zeros(max(lags.output, default=1)))  # the newest first, in the output's units
    past_outputs = Node(past, name="past_outputs")
    scale, offset = _output_scaling(fields, 1)
    if lags.output:
        lagged_outputs = t.take(past_outputs, 0, [lag - 1 for lag in lags.output])
        regressor = t.concat([regressor, t.divide(t.subtract(lagged_outputs, offset), scale)], 0)
    y = name_new_nodes(t.add(t.multiply(_regression(fields, regressor), scale), offset), fields.kind)

    outputs = [name_new_nodes(t.expand_dims(y, [0]), fields.kind)]
    settings = Settings()
    if lags.output:
        fed_back = y
        if options.limits:
            fed_back = t.unary("clip", y, *options.limits)
            settings["limits"] = list(options.limits)
        newest_first = t.take(t.concat([fed_back, past_outputs], 0), 0, range(past_outputs.size))
        outputs.append(name_new_nodes(Node(Carry(past), newest_first), "feedback"))
    graph = Graph((samples,), tuple(outputs))
    return Model("plain", fields.kind, graph, ("prediction",), settings=settings, stream_axis=1)


def _lagged_inputs(fields: Fields, input_lags: list[list[int]]) -> tuple[Node, Node]:
    """The window of samples, and from it each standardised input at its lags."""
    channels = len(input_lags)
    window = 1 + max(chain.from_iterable(input_lags))
    samples = Node(Input((1, window, channels)), name="samples")
    places = []
    for channel, lags in enumerate(input_lags):
        places += [(window - 1 - lag) * channels + channel for lag in lags]
    return samples, t.take(t.reshape(_standardized(fields, samples), [-1]), 0, places)


def _regression(fields: Fields, x: Node) -> Node:
    """The output of an ARX model or a wavelet network, given its regressor."""
    trend = np.vstack([fields.array("bias", 1, default=0), fields.array("linear", x.size, 1, default=0)])
    if fields.kind == "arx":
        return layers.linear(x, fields.array("linear", x.size, 1), trend[0])
    centres = fields.array("translations", ANY_SIZE, x.size)
    has_width_for_each_entry = np.size(fields.values.get("dilations", 0)) > len(centres)
    dilations = fields.positive("dilations", len(centres), x.size if has_width_for_each_entry else 1)
    widths = np.broadcast_to(dilations, centres.shape)
    # (d - r^2) e^(-r^2 / 2), with half of r^2 as the variable.
    wavelet = Factor("gaussian", centres, np.sqrt(0.5) / widths, (x.size, -2.0))
    weights = fields.array("weights", len(centres), 1)
    return Node(KernelMachine((Term(1, (wavelet,)),), weights, trend), x)


def _check_stored_predictions(fields: Fields, model: Model, options: ImportOptions) -> int:
    """Compare with the training tool's own predictions, and return their count.

    They show a mistake in writing the file, which nothing else can.
    """
    graph = model.graph
    if fields.has_lags:
        graph = _model_with_lags(fields, replace(options, limits=None)).graph
    (x,) = graph.inputs
    window = x.size // x.shape[-1]
    rows = fields.array("check_inputs", ANY_SIZE, x.shape[-1])
    expected = fields.array("check_outputs", len(rows), graph.results[0].size)[window - 1 :]
    state: dict[Op, Array] = {}
    predicted = []
    for first_row in range(len(expected)):
        case = rows[first_row : first_row + window].reshape(1, *x.shape)
        predicted.append(graph.evaluate([case], state)[0].ravel())
    error = np.abs(np.array(predicted) - expected).max()
    bound = _CHECK_SHARE_OF_RANGE * np.ptp(expected) + _CHECK_SHARE_OF_LARGEST * np.abs(expected).max()
    if np.isnan(error) or error > bound:
        raise ValueError(f"its fields predict values that are up to {error:.3g} from its own `check_outputs`")
    return len(expected)
