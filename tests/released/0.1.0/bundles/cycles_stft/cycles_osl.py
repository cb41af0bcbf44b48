"""cycles for the Open-Source Leg. Keep this file beside libcycles_osl.so.

leg = cycles_osl.controller()
leg.inputs.angle = ...
leg.run()  # then read leg.outputs.features and leg.outputs.flags
"""

import ctypes
import os
import shutil
import tempfile

INPUTS = [
    ("angle", ctypes.c_float),
    ("force", ctypes.c_float),
]
OUTPUTS = [
    ("features", ctypes.c_float * 6),
    ("flags", ctypes.c_int32),
]


def controller():
    """A CompiledController with its structs defined. Each loads its own copy, so two legs have two states."""
    from opensourceleg.control.compiled import CompiledController

    library = os.path.join(os.path.dirname(os.path.abspath(__file__)), "libcycles_osl.so")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(library, folder)
        compiled = CompiledController("libcycles_osl", folder, "cycles_osl_main", "cycles_osl_init", None)
    if not compiled.lib.cycles_cpu_supported():
        raise RuntimeError("this CPU lacks instructions that libcycles_osl.so uses")
    compiled.define_inputs(INPUTS)
    compiled.define_outputs(OUTPUTS)
    return compiled
