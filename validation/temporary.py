"""Old names of devices/trtexec.py."""  # TEMPORARY

from importlib.resources import files
from string import Template

from onbeat.targets.manifest import Manifest
from onbeat.targets.runtimes import JETPACKS
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.trtexec import CASES, SCRIPT, WARM_UP_MS
from onbeat.validation.parity.trtexec import engine_cases, verify_exports
from onbeat.validation.timing.job import DEFAULT_RATE_HZ
from onbeat.validation.timing.trtexec import time_exports

verify_results, time_results = verify_exports, time_exports


def board_files(manifest: Manifest, model: bytes, golden: Data) -> dict[str, bytes]:
    assert manifest.tensors
    cases = engine_cases(manifest, model, golden).inputs
    names = [x.name for x in manifest.tensors.inputs] + [state.input for state in manifest.tensors.states]
    formats = manifest.quantization.formats if manifest.quantization else []
    script = Template((files("onbeat.targets.runtimes") / f"{SCRIPT}.in").read_text()).substitute(
        name=manifest.name,
        formats=" --fp16" * ("f16" in formats) + " --int8" * ("int8x8" in formats),
        jetpack=manifest.target.jetpack,
        tensorrt=JETPACKS[manifest.target.jetpack].tensorrt,
        tensors=" ".join(f"{name}:{x.nbytes}" for name, x in zip(names, cases[0], strict=True)),
        case_bytes=sum(x.nbytes for x in cases[0]),
        last_case=len(cases) - 1,
        idle_ms=min(20, round(1e3 / (manifest.rate_hz or DEFAULT_RATE_HZ))),
        warm_up_ms=WARM_UP_MS,
    )
    return {
        SCRIPT: script.encode(),
        CASES: b"".join(x.astype("<f4").tobytes() for case in cases for x in case),
    }
