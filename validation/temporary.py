"""An old name of devices/trtexec.py."""  # TEMPORARY

from onbeat.targets.manifest import Manifest
from onbeat.targets.runtimes.engine import engine_files
from onbeat.validation.data.dataset import Data
from onbeat.validation.parity.trtexec import engine_cases


def board_files(manifest: Manifest, model: bytes, golden: Data) -> dict[str, bytes]:
    return engine_files(manifest, engine_cases(manifest, model, golden).inputs)
