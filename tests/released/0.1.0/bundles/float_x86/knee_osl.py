"""knee for the Open-Source Leg. Keep this file beside libknee_osl.so.

leg = knee_osl.controller()
leg.inputs.angle = ...
leg.run()  # then read leg.outputs.torque and leg.outputs.flags
"""

import ctypes
import os
import shutil
import tempfile

INPUTS = [
    ("angle", ctypes.c_float),
    ("speed", ctypes.c_float),
]
OUTPUTS = [
    ("torque", ctypes.c_float),
    ("flags", ctypes.c_int32),
]


def controller():
    """A CompiledController with its structs defined. Each loads its own copy, so two legs have two states."""
    from opensourceleg.control.compiled import CompiledController

    library = os.path.join(os.path.dirname(os.path.abspath(__file__)), "libknee_osl.so")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(library, folder)
        compiled = CompiledController("libknee_osl", folder, "knee_osl_main", "knee_osl_init", None)
    if not compiled.lib.knee_cpu_supported():
        raise RuntimeError("this CPU lacks instructions that libknee_osl.so uses")
    compiled.define_inputs(INPUTS)
    compiled.define_outputs(OUTPUTS)
    return compiled
