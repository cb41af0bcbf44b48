"""Runs an exported model on ONNX Runtime or LiteRT, with the checks of the C step around it."""

import importlib
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from time import perf_counter_ns, sleep

import numpy as np
from numpy.typing import ArrayLike

from onbeat.compiler.errors import CannotRunError, first_line
from onbeat.compiler.interface import (
    BAD_INPUT,
    HELD,
    SATURATED,
    STALE,
    WARMING_UP,
    by_port,
    by_time,
    from_time,
)
from onbeat.compiler.ops import Array
from onbeat.targets.manifest import Manifest

from .host import Runner
from .stopwatch import ThisMachine

Session = Callable[[list[Array]], list[Array]]


class RuntimeRunner(Runner):
    """`fed` and `results` are the graph's tensors in the last step, the states last."""

    def __init__(self, manifest: Manifest, library: bytes) -> None:
        assert manifest.tensors
        self.manifest, self._tensors, interface = manifest, manifest.tensors, manifest.interface
        try:
            self.version, self._session = (_litert if manifest.runtime == "tflite" else _onnx_runtime)(
                library
            )
        except (RuntimeError, ValueError) as error:
            raise CannotRunError(
                f"the runtime cannot load the model: {first_line(error)}.", "Upgrade it."
            ) from None
        self.place = f"{self.version} on this machine"
        self._input = np.zeros(interface.input_size, np.float32)
        self._output = np.zeros(interface.output_size, np.float32)
        sizes = [port.width if interface.stream else port.size for port in interface.inputs]
        self._parts = np.split(self._input, np.cumsum(sizes)[:-1])
        ranges = np.array(manifest.quantization.watched_ranges if manifest.quantization else (), np.float32)
        self._watched = by_port(ranges, interface.inputs, 0)
        self._flags = np.zeros(1, np.int32)
        self.fed: list[Array] = []
        self.results: list[Array] = []
        self.reset()

    def reset(self) -> None:
        self._states = [np.zeros(state.shape, np.float32) for state in self._tensors.states]
        widths = [port.width for port in self.manifest.interface.inputs]
        self._last_good = [np.zeros(width, np.float32) for width in widths]
        self._ages = [np.zeros(width, int) for width in widths]  # as in guard.h
        self._samples = self._status = self.flags = 0  # the status is as in ob_hold

    restart = reset

    def step(self, x: ArrayLike, out: Array | None = None) -> Array:
        interface = self.manifest.interface
        self._input[...] = x if type(x) is np.ndarray and x.shape == self._input.shape else self._flattened(x)
        flags, unseen = 0, False
        for index in range(len(self._parts)):
            raised, is_unseen = self._repair(index)
            flags, unseen = flags | raised, unseen or is_unseen
        is_clocked = self._tensors.flags is not None
        if interface.stream and interface.window > 1 and not is_clocked:
            self._samples += not unseen
            flags |= WARMING_UP * (self._samples < interface.window)
        self.fed = [x.reshape(t.shape).copy() for x, t in zip(self._parts, self._tensors.inputs, strict=True)]
        self.fed += self._states
        self.results = self._session(self.fed)

        if is_clocked:
            raised = int(self.results.pop().item())
            flags |= HELD if unseen else raised

        count, moves = (
            len(self._tensors.outputs),
            not (unseen if is_clocked else flags & (WARMING_UP | STALE)),
        )
        for i, (state, value) in enumerate(zip(self._tensors.states, self.results[count:], strict=True)):
            if (state.is_history and (moves or not is_clocked)) or (moves and np.isfinite(value).all()):
                self._states[i] = value
            elif moves:
                self._states[i], flags = np.zeros_like(value), flags | SATURATED
        y = np.concatenate(self.results[:count], axis=None)
        y, flags = self._held(y, flags) if is_clocked else (y, flags)
        if not (has_result := not flags & (WARMING_UP | STALE)):
            y, flags = np.zeros_like(self._output), flags & ~SATURATED
        flags |= SATURATED * (has_result and any(map(self._is_outside, range(len(self._parts)))))
        if not np.isfinite(y).all():
            y, flags = np.nan_to_num(y), flags | SATURATED
        self.flags = flags
        if out is not None:
            out[...] = y
        return y if out is None else out

    def _held(self, y: Array, flags: int) -> tuple[Array, int]:
        if not flags & HELD:
            self._output[:], self._status = y, HELD | flags & (STALE | SATURATED)
            return y, flags
        self._status |= flags & STALE * bool(self._status)
        if not self._status or self._status & STALE:
            return y, flags & ~HELD | (STALE if self._status else WARMING_UP)
        return self._output.copy(), flags | self._status

    def _samples_of(self, index: int) -> Array:
        interface, part = self.manifest.interface, self._parts[index]
        port = interface.inputs[index]
        return part[None] if interface.stream else by_time(part[None], port.shape, port.time_axis)[0]

    def _is_outside(self, index: int) -> bool:
        if not len(ranges := self._watched[index]):
            return False
        samples = self._samples_of(index)
        return bool(((samples < ranges[:, 0]) | (samples > ranges[:, 1])).any())

    def _repair(self, index: int) -> tuple[int, bool]:
        """Holds bad values in place. Returns the flags, and whether a channel has had no good value yet."""
        interface, part = self.manifest.interface, self._parts[index]
        port, limit = interface.inputs[index], interface.hold_limit + 1
        samples = self._samples_of(index)
        if np.isfinite(part).all():
            self._last_good[index][:], self._ages[index][:] = samples[0], 1
            return 0, False
        held, ages, unseen = self._last_good[index], self._ages[index], False
        for step, sample in enumerate(samples):
            good, missing = np.isfinite(sample), np.isnan(sample) & interface.nan_is_missing
            held, ages = np.where(good, sample, held), np.where(good, 1, ages + (ages > 0))
            sample[~missing] = held[~missing]
            unseen |= bool((ages[~missing] == 0).any())
            if step == 0:
                self._last_good[index], self._ages[index] = held, ages
        part[:] = (
            samples if interface.stream else from_time(samples[None], port.shape, port.time_axis)
        ).ravel()
        return BAD_INPUT | STALE * (unseen or bool((ages[~missing] > limit).any())), unseen

    def bare_step(self, row: Array) -> None:
        """What a caller must do at the least: feed the inputs, run, and keep the states."""
        self._input[...] = row
        fed = [x.reshape(tensor.shape) for x, tensor in zip(self._parts, self._tensors.inputs, strict=True)]
        self._states = self._session(fed + self._states)[len(self._tensors.outputs) :][: len(self._states)]


class RuntimeTimer(ThisMachine):
    """As `Stopwatch`, from Python."""

    def __init__(self, runner: RuntimeRunner, rows: Array) -> None:
        self._step, self._rows = runner.bare_step, np.nan_to_num(rows)

    def mean(self, steps: int | None = None) -> float:
        starts, ends = self.ticks(min(steps or len(self._rows), len(self._rows)))
        return float(np.mean(ends - starts))

    def ticks(self, count: int, period: int = 0, nap: int = 0) -> tuple[Array, Array]:
        times, first = np.zeros((2, count), np.int64), perf_counter_ns() + period
        for tick in range(count):
            while (left := first + tick * period - perf_counter_ns()) > 0:
                sleep(min(left, nap or left) / 1e9)
            row, start = self._rows[tick % len(self._rows)], perf_counter_ns()
            self._step(row)
            times[:, tick] = start - first, perf_counter_ns() - first
        return times[0], times[1]


def _onnx_runtime(model: bytes) -> tuple[str, Session]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        raise RuntimeError(error) from None
    names = [tensor.name for tensor in session.get_inputs()]
    return f"ONNX Runtime {onnxruntime.__version__}", lambda fed: session.run(
        None, dict(zip(names, fed, strict=True))
    )


def _litert(model: bytes) -> tuple[str, Session]:
    if not (package := next(filter(find_spec, ("ai_edge_litert", "tflite_runtime")), None)):
        raise CannotRunError(
            "LiteRT is not installed.",
            "Install onbeat's `tflite` extra (in its folder: pip install '.[tflite]').",
        )
    interpreter = importlib.import_module(f"{package}.interpreter").Interpreter(
        model_content=model, num_threads=1
    )
    interpreter.allocate_tensors()
    inputs = [tensor["index"] for tensor in interpreter.get_input_details()]
    outputs = [tensor["index"] for tensor in interpreter.get_output_details()]

    def run(fed: list[Array]) -> list[Array]:
        for index, value in zip(inputs, fed, strict=True):
            interpreter.set_tensor(index, value)
        interpreter.invoke()
        return list(map(interpreter.get_tensor, outputs))

    return f"LiteRT {version(package)}", run
