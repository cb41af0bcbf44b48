"""A bundle's library loaded into this process, and what each other place to run it shares with that."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from onbeat.compiler.errors import CannotRunError, InputError, first_line
from onbeat.compiler.interface import HELD, STALE, WARMING_UP, by_port
from onbeat.compiler.ops import Array
from onbeat.targets.c.emit import STATE_ALIGNMENT
from onbeat.targets.manifest import Manifest
from onbeat.targets.toolchain import load_library
from onbeat.validation.data.dataset import Data, in_chunks

from .device import Device as Device  # TEMPORARY
from .quick_step import quick_step


class Results(NamedTuple):
    """What a step returned, as [result, ...], with the row of the recording and the flags of each."""

    outputs: Array
    rows: Array
    flags: Array


class Runner:
    """The shipped binary with one state. Load a bundle twice for two legs."""

    place = "this machine"

    def __init__(self, manifest: Manifest, library: bytes) -> None:
        self.manifest = manifest
        self._flags = np.zeros(1, np.int32)
        target = manifest.target
        if lacking := target.lacking_here:
            raise _wrong_cpu(manifest, ", ".join(lacking))
        self._library = load_library(library)
        if not self.function("cpu_supported")():
            raise _wrong_cpu(manifest, f"some of {', '.join(target.cpu_features)}")

        memory = np.zeros(self.function("state_size")() + STATE_ALIGNMENT, np.uint8)
        self._state = memory[-memory.ctypes.data % STATE_ALIGNMENT :]
        self._input = np.zeros(manifest.interface.input_size, np.float32)
        self._output = np.zeros(manifest.interface.output_size, np.float32)
        self.step_function = self.function("step")
        self.state_pointer = pointer(self._state)
        self._arguments = self.state_pointer, pointer(self._input), pointer(self._output)
        self.reset()
        sizes = len(self._input), self._output
        vars(self)["step"] = quick_step(self.step, self.step_function, self._state, *sizes, self._flags)

    @property
    def flags(self) -> int:
        """Of the last step."""
        return self._flags.item()

    @flags.setter
    def flags(self, value: int) -> None:
        self._flags[0] = value

    def function(self, name: str) -> Any:
        return self._library[f"{self.manifest.name}_{name}"]

    def reset(self) -> None:
        self.function("reset")(self.state_pointer)
        self.flags = 0

    def restart(self) -> None:
        """As `reset`, but keeps any scaling that was set."""
        self.function("restart")(self.state_pointer)
        self.flags = 0

    def set_input_scaling(self, mean: ArrayLike, std: ArrayLike) -> None:
        self._set_scaling("input", mean, std)

    def set_output_scaling(self, mean: ArrayLike, std: ArrayLike) -> None:
        self._set_scaling("output", mean, std)

    def _set_scaling(self, side: str, mean: ArrayLike, std: ArrayLike) -> None:
        if side not in self.manifest.interface.settable:
            raise InputError(
                f"the {side} scaling is fixed.", f"Build with `settable = true` under [scale.{side}s]."
            )
        count = len(getattr(self.manifest.interface.core, f"{side}_channels"))
        values = [np.array(given, np.float32).ravel() for given in (mean, std)]
        setter = self.function(f"set_{side}_scaling")
        if any(len(given) != count for given in values) or setter(self.state_pointer, *map(pointer, values)):
            raise InputError(
                "that scaling cannot be used.", f"Give {count} finite means and positive deviations."
            )

    def step(self, x: ArrayLike, out: Array | None = None) -> Array:
        """One call of the C step. Returns the flat outputs, in `out` if given, and sets `flags`."""
        if type(x) is not np.ndarray or x.shape != self._input.shape:
            x = self._flattened(x)
        self._input[...] = x
        self.flags = self.step_function(*self._arguments)
        if out is None:
            return self._output.copy()
        out[...] = self._output
        return out

    def steps(self, rows: Array) -> tuple[Array, Array]:
        """A step for each row, from the present state. Returns the outputs and the flags."""
        outputs, flags = np.zeros((len(rows), len(self._output)), np.float32), np.zeros(len(rows), np.int32)
        for i, row in enumerate(rows):
            self.step(row, outputs[i])
            flags[i] = self.flags
        return outputs, flags

    def run(self, samples: ArrayLike, every: int = 1) -> Results:
        """Reset, and go through a recording of [row, channel]. Returns each `every`th new result."""
        interface, x = self.manifest.interface, _as_floats(samples)
        width = len(interface.input_channels)
        x = x[:, None] if x.ndim == 1 and width == 1 else x
        if x.shape[1:] != (width,) or every < 1:
            raise InputError(
                f"{self.manifest.name} runs over [row, {width}] with `every` at least 1, "
                f"not over {x.shape} with {every}.",
                "Pass a column for each input, in the recipe's order.",
            )
        data, count = Data("", by_port(x, interface.inputs)), 0
        stepped = np.array(data.stepped_rows(interface, range(len(x))), int)
        rows, flags, outputs = list[int](), list[int](), bytearray()  # which grows without a second copy
        self.reset()
        for part in in_chunks(
            stepped if interface.stream or interface.stateful else stepped[::every], interface
        ):
            for row, given in zip(part.tolist(), data.step_inputs(interface, part), strict=True):
                y = self.step(given)
                if not self.flags & (WARMING_UP | HELD | STALE):
                    if count % every == 0 or not (interface.stream or interface.stateful):
                        rows.append(row)
                        flags.append(self.flags)
                        outputs += y.data
                    count += 1
        shape = interface.outputs[0].shape if len(interface.outputs) == 1 else (interface.output_size,)
        values = np.frombuffer(outputs, np.float32).reshape(len(rows), *shape)
        return Results(values, np.array(rows, int), np.array(flags, np.int32))

    def _flattened(self, x: ArrayLike) -> Array:
        interface = self.manifest.interface
        several = len(interface.inputs) > 1 and isinstance(x, list | tuple)
        values = np.concatenate([_as_floats(part).ravel() for part in x]) if several else _as_floats(x)  # type: ignore[union-attr]
        # A transposed window has the right count, and would give a wrong torque.
        given, wanted = ([n for n in shape if n > 1] for shape in (values.shape, interface.inputs[0].shape))
        transposed = len(given) > 1 and not interface.stream and given != wanted
        if values.size != len(self._input) or transposed:
            layout = (
                "one sample" if interface.stream else " and ".join(str(p.shape) for p in interface.inputs)
            )
            raise InputError(
                f"a step of {self.manifest.name} takes {len(self._input)} values ({layout}), "
                f"not {values.shape}.",
                "Pass them flat or in that shape.",
            )
        return values.ravel()


def _as_floats(x: ArrayLike) -> Array:
    try:
        return np.asarray(x).astype(np.float32, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the input is not numbers: {first_line(error)}.", "Pass an array.") from None


def pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def _wrong_cpu(manifest: Manifest, lacking: str) -> CannotRunError:
    emulate = "use --on emulator, " * (manifest.target.machine in ("arm", "aarch64"))
    return CannotRunError(
        f"{manifest.name} was built for {manifest.target.name}, and this machine lacks {lacking}.",
        f"Run it on a machine that has that, {emulate}or build it again with --target host.",
    )
