"""Takes trtexec's options and writes its file formats, on ONNX Runtime, as TensorRT needs a GPU."""

import json
import shutil
import sys
from pathlib import Path

options = dict(argument.lstrip("-").partition("=")[::2] for argument in sys.argv[1:])
print("&&&& RUNNING TensorRT.trtexec [TensorRT v8502] --idleTime --exposeDMA")
if "onnx" in options:
    assert "noTF32" in options
    shutil.copy(options["onnx"], options["saveEngine"])
if "exportTimes" in options:
    times = [
        {"startComputeMs": 100 * i, "computeMs": 0.1, "latencyMs": 0.25 if i > 1 else 99} for i in range(50)
    ]
    Path(options["exportTimes"]).write_text(json.dumps(times))
if "exportOutput" in options:
    import numpy as np
    import onnxruntime

    session = onnxruntime.InferenceSession(options["loadEngine"])
    files = dict(pair.split(":") for pair in options["loadInputs"].split(","))
    fed = {x.name: np.fromfile(files[x.name], "<f4").reshape(x.shape) for x in session.get_inputs()}
    entries = [
        {
            "name": y.name,
            "dimensions": "x".join(map(str, v.shape)),
            "values": [float(f"{n:g}") for n in v.flat],
        }
        for y, v in zip(session.get_outputs(), session.run(None, fed), strict=True)
    ]
    Path(options["exportOutput"]).write_text(json.dumps(entries))
