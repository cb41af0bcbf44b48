"""The targets that this machine can run, and the outputs of a bundle for any target."""

import numpy as np

import onbeat
from onbeat.validation.devices import open_device
from tests.support.bochs import steps_in_bochs
from tests.support.commands import tool
from tests.support.slow_share import slow

# One for each set of kernels that this machine can run. VNNI changes only the integer kernels.
INTEGER_TARGETS = [
    name
    for name, profile in onbeat.list_targets().items()
    if name == profile.name and not profile.lacking_here
]
TARGETS = [name for name in INTEGER_TARGETS if not name.endswith("vnni")]
# Where this machine lacks AVX-512, `steps_of` runs it in Bochs.
EMULATED = [slow(name) for name in ["x86-64-v4"] if name not in TARGETS]
EMULATED_INTEGER = [slow(name) for name in ["x86-64-v4", "x86-64-v4-vnni"] if name not in INTEGER_TARGETS]


def steps_of(manifest, library, rows):
    rows = np.reshape(rows, (len(rows), -1))
    if manifest.runtime == "c" and manifest.target.kernels == "avx512" and manifest.target.lacking_here:
        return steps_in_bochs(tool("bochs", "bochs bochs-term"), manifest, library, rows)
    with open_device(manifest, library) as device:
        return device.steps(rows)


def outputs_of(bundle, rows):
    return steps_of(bundle.manifest, bundle.library, rows)[0]


def by_output(bundle, values):
    """Splits flat rows into each output's columns."""
    return np.split(values, np.cumsum([port.size for port in bundle.manifest.interface.outputs])[:-1], 1)
