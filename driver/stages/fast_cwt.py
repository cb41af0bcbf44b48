"""Fits the fast CWT to a recording, and proves its tolerance on a later part of it."""

from collections.abc import Callable

import numpy as np
from msgspec import structs

from onbeat.compiler.errors import InputError
from onbeat.compiler.graph import Graph
from onbeat.compiler.ops import Array
from onbeat.compiler.ops.signal import Table, Taps, WaveletBank
from onbeat.compiler.program import Program
from onbeat.compiler.quantize.cases import Cases
from onbeat.compiler.signal.approximate import Approximation, errors_against, exact_bank
from onbeat.compiler.signal.chain import Cwt
from onbeat.driver.precision.holdout import CHOOSING_SHARE, FEWEST_ROWS
from onbeat.driver.precision.search import Yardstick
from onbeat.targets.manifest import CwtReport, OutputCost, ScaleForm, rounded
from onbeat.validation.data.dataset import Data, evenly_spaced
from onbeat.validation.reference.schedule import Schedule

# Other data have other spectra, so a fit aims at only this share of the tolerance, or else the next.
SHARES = (0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03, 0.0)
OUTPUT_SHARE = 0.7  # of the bound
FITTED_SIGNALS, PROVED_VALUES = 4000, 2**23


def fast_cwt(
    program: Program, data: Data | None, checked: Callable[[], Array], progress: Callable[[str], object]
) -> tuple[Program, CwtReport | None]:
    """Fits on the first 70 % of the data. Proves on the rest, and on the `checked` windows of the bundle."""
    chain, exact = program.interface.chain, exact_bank(program.windowed)
    if not chain or not isinstance(link := chain.transform, Cwt) or not link.tolerance:
        return program, None
    if exact is None:
        return program, CwtReport(
            link.tolerance, tuple(ScaleForm(rounded(s), "sliding", 0, 0) for s in link.scales)
        )
    if data is None:
        raise InputError(
            f"{link.label}: a `tolerance` is met on data, and there are none.",
            "Give a recording with --data or under [data], or set tolerance = 0.",
        )
    schedule = Schedule.of_each_window(data, structs.replace(program.interface, stateful=False))
    if len(schedule.ends) < FEWEST_ROWS:
        raise InputError(
            f"{link.label}: {data.name} gives {len(schedule.ends)} windows, too few to "
            "meet a `tolerance` on.",
            f"Give at least {FEWEST_ROWS}; better, a recording of many strides.",
        )
    earlier, later = np.split(np.arange(len(schedule.ends)), [int(len(schedule.ends) * CHOOSING_SHARE)])
    (fitted,) = schedule.windows(evenly_spaced(earlier, max(200, FITTED_SIGNALS // len(chain.windowed))))
    (proving,) = schedule.windows(evenly_spaced(later, min(200, max(16, PROVED_VALUES // exact.size))))
    progress(f"Fitting the fast CWT on {len(fitted):,} windows from the first 70 % of {data.name}")
    assert isinstance(exact.op, WaveletBank)
    approximation = Approximation(exact.op, fitted)
    proofs = [_Proof(program, link, windows) for windows in (proving, checked()) if len(windows)]
    for share in SHARES:
        graph = approximation.graph(program.windowed, share * link.tolerance) if share else program.windowed
        if all(proof.holds(graph) for proof in proofs):
            break
    return program.on_graph(graph), proofs[0].report(graph, data.name)


class _Proof:
    def __init__(self, program: Program, link: Cwt, windows: Array) -> None:
        self._program, self._link, self._cases = program, link, Cases([windows])
        self._exact = self._scalograms(program.windowed)
        self._outputs = None if program.max_error.rms else Yardstick(program, self._cases)

    def holds(self, graph: Graph) -> bool:
        if np.concatenate(self._errors(graph)).max() > 0.98 * self._link.tolerance:
            return False
        return not self._outputs or bool(
            (self._outputs.errors(graph)[0] <= OUTPUT_SHARE * self._outputs.limits).all()
        )

    def report(self, graph: Graph, data: str) -> CwtReport:
        bank, exact = (self._bank(own).outputs[0].op for own in (graph, self._program.windowed))
        assert isinstance(bank, WaveletBank) and isinstance(exact, WaveletBank)
        by_scale, by_channel = self._errors(graph)
        forms = zip(self._link.scales, map(_form, bank.scales, exact.scales), by_scale, strict=True)
        outputs: list[OutputCost] = []
        if self._outputs and self._program.model.library != "none":
            channels = self._program.interface.core.output_channels
            outputs = list(map(OutputCost.of, channels, *self._outputs.errors(graph), self._outputs.ranges))
        return CwtReport(
            self._link.tolerance,
            tuple(ScaleForm(rounded(scale), *form, rounded(error)) for scale, form, error in forms),
            rounded(by_channel.max()),
            tuple(outputs),
            data,
            len(self._cases),
            self._bank(self._program.windowed).multiplies,
            self._bank(graph).multiplies,
        )

    def _bank(self, graph: Graph) -> Graph:
        bank = exact_bank(graph)
        assert bank
        return Graph(graph.inputs, (bank,))

    def _scalograms(self, graph: Graph) -> Array:
        return self._cases.results(self._bank(graph))[0]

    def _errors(self, graph: Graph) -> tuple[Array, Array]:
        channels = self._cases.inputs[0].shape[2]
        return errors_against(self._exact, self._scalograms(graph), channels, len(self._link.scales))


def _form(scale: Taps | Table, exact: Taps | Table) -> tuple[str, int]:
    if isinstance(scale, Table):
        return "projected", scale.rank
    return "exact" if scale is exact else "cut", 2 * scale.reach + 1
