"""What the device's causal filters cost against the zero-phase ones of training."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from onbeat.compiler.ops import Array
from onbeat.compiler.program import Program
from onbeat.compiler.signal.chain import Chain
from onbeat.targets.manifest import OutputCost, ZeroPhaseReport, rounded
from onbeat.validation.data.dataset import Data, evenly_spaced
from onbeat.validation.reference.expected import outputs_of
from onbeat.validation.reference.models import OwnEvaluation
from onbeat.validation.reference.schedule import Schedule

COMPARED_VALUES, LONGEST_TRIAL, EDGE = 2**18, 20_000, 0.1


def zero_phase_cost(program: Program, data: Data) -> ZeroPhaseReport | None:
    """The model behind the device's filters against the model behind training's, both in float64."""
    interface, chain = program.interface, program.interface.chain
    if not chain or not chain.stand_ins:
        return None
    report = ZeroPhaseReport(tuple(link.label for link in chain.stand_ins), rounded(chain.added_delay_s))
    if data.synthetic or not data.is_recording:
        return report
    longest = sorted(data.trials, key=len, reverse=True)[
        : max(1, LONGEST_TRIAL * len(data.trials) // len(data))
    ]
    data = data.subset([trial[: LONGEST_TRIAL * chain.decimation] for trial in longest])
    schedules = [
        Schedule.of(data, interface),
        *(Schedule.of(x, interface, True) for x in (data, _late(data, chain))),
    ]
    usable = np.all([schedules[0].fresh, *(schedule.live for schedule in schedules)], axis=0)
    for trial in data.trials:  # a zero-phase filter is off near both ends of a recording
        edge = int(EDGE * len(trial))
        usable[trial.start : trial.start + edge] = usable[trial.stop - edge : trial.stop] = False
    size = max(interface.output_size, sum(port.size for port in interface.windowed_ports))
    if not len(rows := evenly_spaced(np.flatnonzero(usable), min(2000, max(50, COMPARED_VALUES // size)))):
        return report

    def outputs(schedule: Schedule) -> list[Array]:
        model, as_trained = OwnEvaluation(program.model.graph), schedule is not schedules[0]
        return outputs_of(schedule, schedule.sources[rows], interface, model, as_trained=as_trained)

    costs = []
    for port, device, trained, late in zip(interface.outputs, *map(outputs, schedules), strict=True):
        rms = [np.sqrt(np.mean((device - y) ** 2, axis=(0, 1))) for y in (trained, late)]
        figures = np.abs(device - trained).max(axis=(0, 1)), rms[0], np.ptp(trained, axis=(0, 1)), rms[1]
        costs += list(map(OutputCost.of, port.all_channels, *figures))
    return structs.replace(report, outputs=tuple(costs), data=data.name, rows=len(rows))


def _late(data: Data, chain: Chain) -> Data:
    """Each trial as late as the filters make it."""
    delay = round(chain.added_delay_s * (chain.rate_hz or 0))
    rows = np.concatenate([np.maximum(np.array(trial) - delay, trial.start) for trial in data.trials])
    return replace(data, inputs=[x[rows] for x in data.inputs])
