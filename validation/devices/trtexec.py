"""The cases that trtexec runs on a Jetson, and the verdicts on what it exports."""

import io
import json
import re
import tarfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from importlib.resources import files
from math import prod
from pathlib import Path
from string import Template

import numpy as np
from msgspec.structs import replace

from onbeat.compiler.bound import ErrorBound
from onbeat.compiler.errors import InputError, parsing, read_file
from onbeat.compiler.ops import Array
from onbeat.targets.manifest import Manifest
from onbeat.targets.runtimes import JETPACKS
from onbeat.validation.bundle import Bundle
from onbeat.validation.data.dataset import Data
from onbeat.validation.parity.compare import ParityReport, comparable_rows, judge
from onbeat.validation.parity.playback import play
from onbeat.validation.reference.schedule import Schedule
from onbeat.validation.timing.latency import DEFAULT_RATE_HZ, Job, LatencyReport, Machine

from .runtimes import RuntimeRunner
from .shell import Shell, ssh_command

SCRIPT, CASES = "build_engine.sh", "cases.bin"
CASE_COUNT = 24  # trtexec takes one at each start
WARM_UP_MS = 200
STATE_TOLERANCE = 1e-3  # of a state's largest value
BOARD_TIME_S = 1800  # building an engine on a Nano takes minutes


@dataclass(frozen=True)
class Results:
    """What the script left. `read` gives None for a file that is not there."""

    origin: Path
    read: Callable[[str], bytes | None]

    @classmethod
    def at(cls, path: Path) -> "Results":
        if path.is_dir():
            return cls(path, lambda name: read_file(path / name) if (path / name).exists() else None)
        return cls(path.parent, {"times.json": read_file(path)}.get)

    @classmethod
    def over_ssh(cls, bundle: Bundle, host: str) -> "Results":
        with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
            for name in (bundle.manifest.library_file, SCRIPT, CASES):
                (member := tarfile.TarInfo(name)).size = len(content := bundle.read(name))
                archive.addfile(member, io.BytesIO(content))
        script = (
            f"head -c {packed.tell()} | tar -xmf - && sh {SCRIPT} >&2 && tar -cf results.tar -C results . && "
            "printf %20d $(wc -c < results.tar) && cat results.tar"
        )
        with closing(Shell(host, ssh_command(host), script)) as shell:
            shell.send(packed.getvalue())
            returned = shell.receive(int(shell.receive(20, BOARD_TIME_S)))
        with tarfile.open(fileobj=io.BytesIO(returned)) as archive:
            found = {
                Path(m.name).name: file.read()
                for m in archive
                if m.isfile() and (file := archive.extractfile(m))
            }
        return cls(Path(f"{host}:results"), found.get)

    def entries(self, name: str) -> list[dict[str, object]]:
        if (content := self.read(name)) is None:
            raise InputError(
                f"{self.origin / name} is missing.", f"Give the folder `results` that {SCRIPT} made."
            )
        # trtexec prints these as C++ does, which JSON does not take.
        text = re.sub(r"(?<=[\[, ])-?(nan|inf)\b", "NaN", content.decode("utf-8-sig"))
        return json.loads(text)

    def board(self, manifest: Manifest) -> tuple[str, list[str]]:
        """Its name, and warnings. The results of another build are refused."""
        hashes = self.read("hashes.txt")
        if hashes and any(
            manifest.files[name].encode() not in hashes for name in (manifest.library_file, CASES)
        ):
            raise InputError(
                f"{self.origin} holds the results of another build.", f"Run this bundle's {SCRIPT}."
            )
        stated = (self.read("board.txt") or b"an unnamed board").decode(errors="replace").strip(", \n")
        untied = f"Nothing ties these results to this bundle, as they do not come from its {SCRIPT}."
        return stated if "TensorRT" in stated else f"{stated}, TensorRT", [untied] * (not hashes)


def board_files(manifest: Manifest, model: bytes, golden: Data) -> dict[str, bytes]:
    assert manifest.tensors
    _, cases, _ = _cases(RuntimeRunner(manifest, model), golden)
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


def verify_results(bundle: Bundle, results: Results, golden: Data, bound: ErrorBound) -> ParityReport:
    """The outputs against the training library's; the next states against ONNX Runtime's."""
    manifest, tensors = bundle.manifest, bundle.manifest.tensors
    assert tensors
    board, warnings = results.board(manifest)
    runner = RuntimeRunner(manifest, bundle.library)
    (rows, _, wanted), playback, wrong = _cases(runner, golden), play(runner, golden, golden.kept), set[str]()
    rows = np.searchsorted(golden.expected_rows, rows)
    for number, (row, states) in enumerate(zip(rows, wanted, strict=True)):
        with parsing(results.origin / (name := f"output_{number}.json"), "trtexec's outputs"):
            values = {entry["name"]: np.array(entry["values"], np.float32) for entry in results.entries(name)}
            for output, tensor in zip(playback.outputs, tensors.outputs, strict=True):
                output[row] = np.nan_to_num(values[tensor.name].reshape(output[row].shape), nan=3e38)
            for state, expected in zip(tensors.states, states, strict=True):
                error = np.abs(values[state.output].reshape(prod(state.shape)) - expected.ravel()).max()
                if not error <= STATE_TOLERANCE * np.abs(expected).max() + 1e-6:
                    wrong.add(state.output)
    report = judge(manifest, playback, golden, bound, board, only=rows)
    warnings += [
        f"{', '.join(sorted(wrong))} differ from ONNX Runtime's, so later steps would be wrong."
    ] * bool(wrong)
    return replace(report, passed=report.passed and not wrong, warnings=report.warnings + warnings)


def time_results(results: Results, job: Job) -> LatencyReport:
    board, warnings = results.board(job.manifest)
    with parsing(results.origin / "times.json", "trtexec's times"):
        entries = results.entries("times.json")
        times, starts = np.array(
            [(e["latencyMs"], e.get("startComputeMs", np.inf)) for e in entries], float
        ).T
        if not (np.isfinite(times) & (times >= 0)).all():
            raise ValueError("a time is negative or not a number")
    if not warnings and (starts >= WARM_UP_MS).any():
        times = times[starts >= WARM_UP_MS]  # older releases export the warm-up too
    warnings.append("These are trtexec's times with the copies. A control loop's wake-up delay comes on top.")
    return job.report(
        "measured", board, times * 1e6, times.max() * 1e6, machine=Machine(board), warnings=warnings
    )


def _cases(runner: RuntimeRunner, golden: Data) -> tuple[Array, list[list[Array]], list[list[Array]]]:
    """Evenly spread rows that have a result, with the graph's inputs there and the states that follow."""
    interface = runner.manifest.interface
    usable = golden.expected_rows[np.logical_and(*comparable_rows(golden, interface))]
    usable = usable[Schedule.of(golden, interface).fresh[usable]]
    if not len(usable):
        raise InputError(f"no row of {golden.name} has a result to check.", "Give data with finite values.")
    chosen = usable[np.unique(np.linspace(0, len(usable) - 1, CASE_COUNT).astype(int))]
    fed, following = [], []
    for trial in golden.trials:
        runner.reset()
        for row in golden.stepped_rows(interface, trial) if np.isin(chosen, trial).any() else ():
            runner.steps(golden.step_inputs(interface, np.array([row])))
            if row in chosen:
                fed.append(runner.fed)
                following.append(runner.results[len(interface.outputs) :])
    return chosen, fed, following
