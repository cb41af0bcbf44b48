"""Why parity fails: the first layer that diverges, and the input that shows it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onbeat.compiler.errors import OnbeatError
from onbeat.compiler.graph import Graph
from onbeat.compiler.interface import Interface
from onbeat.compiler.ops import Array
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.host import Device
from onbeat.validation.reference.expected import with_expected
from onbeat.validation.reference.models import OwnEvaluation

from .compare import output_spans
from .digests import layer_digests
from .layer_errors import layer_errors, least_error, node_values
from .origin import Origin
from .report import Divergence, OutputError
from .swaps import swapped_by_result
from .taps import changed_layer

SHOWN_INPUTS = 32
ROUNDING = 1e-5  # of a value's size


def case_of(data: Data, interface: Interface, row: int) -> Data:
    """The fewest rows that lead to this one's result, held to the bound that it has in all of the data."""
    start = max(trial.start for trial in data.trials if trial.start <= row)
    if not (interface.stateful or interface.chain):
        first = row + 1 - interface.window
        is_good = np.all(
            [np.isfinite(x[start : max(start, first) + 1]).all(axis=-1) for x in data.inputs], axis=0
        )
        start += int(np.flatnonzero(is_good)[-1]) if data.is_recording and is_good.any() else 0
    case = data.subset([range(start, row + 1)])
    return replace(
        case,
        name=f"{data.place(row)} of {data.name}",
        expected=[y[-1:] for y in case.expected or ()],
        kept=np.array([len(case) - 1]),
        spans=output_spans(data, interface),
    )


def explain(origin: Origin, device: Device, data: Data, case: Data, worst: OutputError) -> Divergence:
    """Tries the likely causes in turn: the library file, the expected outputs, the import, the
    compiled layers.
    """
    interface = origin.bundle.manifest.interface
    newest = np.concatenate([x[-1].reshape(-1, x.shape[-1])[-1] for x in case.inputs])[:SHOWN_INPUTS]
    inputs = {c.name: f"{x:.9g}" for c, x in zip(interface.input_channels, newest.tolist(), strict=False)}
    try:
        layer, cause = _cause(origin, device, data, case, worst)
    except OnbeatError as error:
        layer, cause = None, _swapped(device, data) or f"No layer can be named: {error.cause}"
    return Divergence(layer, cause, worst.name, worst.worst_place, inputs)


def _cause(
    origin: Origin, device: Device, data: Data, case: Data, worst: OutputError
) -> tuple[str | None, str]:
    bundle, manifest = origin.bundle, origin.bundle.manifest
    interface, is_c = manifest.interface, manifest.runtime == "c"
    if changed := is_c and changed_layer(bundle):
        return changed, f"Its constants in {manifest.library_file} are not those of {manifest.name}.c."
    model, fed = origin.model_graph(), list[Sequence[Array]]()
    own = with_expected(replace(case, kept=None), interface, OwnEvaluation(model, given=fed), 2**60)
    assert own.expected and case.expected
    miss = abs(worst.expected_there - worst.actual_there)
    off = max(float(np.abs(a[-1] - b[-1]).max()) for a, b in zip(own.expected, case.expected, strict=True))
    if off > miss / 2 and off > ROUNDING * max(worst.range, abs(worst.expected_there)):
        return _in_the_reference(origin, device, data, model, [x[-1:] for x in fed[-1]])
    if not is_c:
        return (
            None,
            f"The model as onbeat reads it is right, so the {manifest.runtime} graph differs from it.",
        )

    # A layer that is far off while the output is near only holds its values in another form.
    plausible = max(0.05, 100 * miss / (worst.range or 1))
    errors = {name: own for name, own in layer_errors(bundle, model, case).items() if own[0] < plausible}
    most = max((error for error, _ in errors.values()), default=0)
    limit = min(worst.bound / (worst.range or 1), most / 20) if not manifest.quantization else most / 3
    if not most or (most < ROUNDING and miss > 100 * ROUNDING * worst.range > 0):
        if interface.chain and interface.chain.after:
            first = interface.chain.after[0]
            return first.label, "The model's layers are right, so it is this step or a later one."
        return (
            None,
            "Compiled again from its source, each layer is right. So the shipped library's code is not.",
        )
    name, (error, operation) = next(entry for entry in errors.items() if entry[1][0] > limit)
    kind = "its number format" if manifest.quantization else "float32 rounding" if error < ROUNDING else ""
    return name, (
        f"Its result ({operation}) is off by {100 * error:.2g} % of its size from the model in float64"
        + (
            f". That is {kind}, for which the bound is too tight."
            if kind
            else ", and earlier layers by less."
        )
    )


def _in_the_reference(
    origin: Origin, device: Device, data: Data, model: Graph, inputs: Sequence[Array]
) -> tuple[str | None, str]:
    """The binary computes the model as onbeat reads it, and that is not what was expected."""
    digests = layer_digests(model, origin.bundle.manifest.interface)
    if changed := [name for name, digest in digests.items() if data.layers.get(name, digest) != digest]:
        return changed[0], (
            f"Its values have changed since the outputs in {data.name} were stored. If "
            "that is meant, store them again."
        )
    if swapped := _swapped(device, data):
        return None, swapped
    if len(inputs) == len(model.inputs):
        own = node_values(origin.model_graph(simplified=False), [inputs])
        for name, theirs in origin.layer_values(list(own), inputs).items():
            if (error := least_error(theirs.ravel(), [value for _, value in own[name]]) or 0) > 10 * ROUNDING:
                return name, (
                    f"onbeat reads it otherwise than its library does, by {100 * error:.2g} % of its size. "
                    "Please report it with the model."
                )
    return None, (
        "The binary computes the model file as onbeat reads it. So the expected outputs "
        "are those of other weights, "
        "scaling or inputs; or a layer is misread. `verify --source` asks the library itself."
    )


def _swapped(device: Device, data: Data) -> str:
    def error(outputs: list[Array], part: Data) -> float:
        pairs = zip(outputs, part.expected or (), strict=True)
        return float(np.sqrt(np.nanmean(np.concatenate([(y - wanted).ravel() for y, wanted in pairs]) ** 2)))

    return swapped_by_result(device, data, error, gain=20)
