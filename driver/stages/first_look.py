"""Runs a new binary on its own evidence, before the bundle is written."""

from onbeat.compiler.errors import CannotRunError, CompilerBugError, InputError
from onbeat.compiler.interface import Interface
from onbeat.targets.manifest import (
    Manifest,
)
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices import open_device
from onbeat.validation.devices.emulator import Emulator, rough_instructions
from onbeat.validation.parity.compare import ParityReport, comparable_rows, compare

EMULATED_INSTRUCTIONS = 1e8  # about a second


def first_look(manifest: Manifest, library: bytes, golden: Data) -> tuple[str, list[str]]:
    """How the binary misses its bound, if it does, and remarks. A float build passes no verdict."""
    try:
        with open_device(manifest, library) as device:
            bound, part = manifest.max_error, golden
            if isinstance(device, Emulator):
                rows = int(EMULATED_INSTRUCTIONS / rough_instructions(manifest))
                is_too_few = rows <= (manifest.interface.window - 1) * manifest.interface.stream
                part = golden if is_too_few else _first_rows(golden, manifest.interface, rows)
                if is_too_few or (
                    len(part) < len(golden) and not comparable_rows(part, manifest.interface)[0].any()
                ):
                    return "", ["Not run here, as the emulator would take long. Run `onbeat verify`."]
            # The bound is a share of the range on all rows.
            return _verdict(compare(device, part, bound, golden), bool(manifest.quantization))
    except CompilerBugError:
        raise
    except CannotRunError as error:
        return "", [f"Not run here: {error.cause}"]
    except InputError as error:
        return "", [f"Not verified: {error.cause} {error.remedy}"]


def _first_rows(data: Data, interface: Interface, steps: int) -> Data:
    parts, steps_in_row = [], interface.window if interface.stream and not data.is_recording else 1
    steps += (interface.window - 1) * (data.is_recording and not interface.stream)
    for trial in data.trials:
        if part := trial[: steps // steps_in_row]:
            parts.append(part)
            steps -= len(part) * steps_in_row
    return data.subset(parts)


def _verdict(report: ParityReport, is_quantized: bool) -> tuple[str, list[str]]:
    if report.passed:
        saturated = report.flags.get("SATURATED", 0)
        return "", [f"SATURATED is raised on {saturated:,} rows that it was not calibrated on."] * bool(
            saturated and is_quantized
        )
    worst = report.worst
    miss = f"{worst.name} is off by up to {worst.max_error:.3g} from {report.reference}"
    return f"{miss}, with a bound of {worst.bound:.3g}", [
        f"The binary misses its error bound against {report.reference}. Run `onbeat verify` for the figures."
    ]
