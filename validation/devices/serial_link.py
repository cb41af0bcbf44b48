"""Runs the model on a board that holds the test firmware. It is the host's side of NAME_serve.h."""

import os
import struct
import zlib
from contextlib import suppress
from time import monotonic

import numpy as np

from onbeat.compiler.errors import CannotRunError, InputError, first_line
from onbeat.compiler.ops import Array
from onbeat.profiles.cores import CORES
from onbeat.targets.manifest import Manifest

PROTOCOL = 1
HELLO, RESET, STEP, SPIN, DAMAGED, OUT_OF_TURN = range(1, 7)
END, ESCAPE = b"\xc0", b"\xdb"
HEAD = struct.Struct("<BBHIQ")  # kind, protocol, unused, sequence number, the model's hash
OVERFLOW = 0xFFFFFFFF
SYSTICK_RANGE = 2**24
ATTEMPTS = 6
PATIENCE_S = 1.5  # for each attempt; an Arduino restarts when its port is opened
_SLOWEST_CYCLES_PER_MULTIPLY = 1000  # in soft float, from external flash
_COUNTERS = {1: "DWT", 2: "SysTick", 3: "SysTick"}
_SILENT_DWT = 3  # the core claims a cycle counter that does not run, as QEMU's does


def encode_frame(content: bytes) -> bytes:
    content += struct.pack("<I", zlib.crc32(content))
    return END + content.replace(ESCAPE, ESCAPE + b"\xdd").replace(END, ESCAPE + b"\xdc") + END


def decode_frame(frame: bytes) -> bytes | None:
    """None for a damaged one."""
    content = frame.replace(ESCAPE + b"\xdc", END).replace(ESCAPE + b"\xdd", ESCAPE)
    is_whole = len(content) >= HEAD.size + 4 and content[-4:] == struct.pack("<I", zlib.crc32(content[:-4]))
    return content[:-4] if is_whole else None


class SerialBoard:
    def __init__(self, manifest: Manifest, address: str) -> None:
        import serial

        path, at, baud = address.rpartition("@")
        self._path, self._baud = (path, int(baud)) if at and baud.isdecimal() else (address, 115_200)
        if not self._path or not 0 < self._baud < 2**31:
            raise InputError(
                f"{address!r} is not a port.", "Write serial:/dev/ttyACM0, or add @BAUD to that."
            )
        self.manifest, self.resent = manifest, 0
        self.cycles: list[int] = []  # of each step so far
        self._number, self._pending = int.from_bytes(os.urandom(3), "little"), b""
        self._step_s = manifest.multiplies * _SLOWEST_CYCLES_PER_MULTIPLY / (manifest.target.clock_mhz * 1e6)
        try:
            self._port = serial.Serial(self._path, self._baud, timeout=0.05, exclusive=True)
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            cause = {None: "it is not a serial port", 11: "another program holds it"}.get(number)
            raise CannotRunError(
                f"the port {self._path} cannot be opened: {cause or os.strerror(number or 0)}.",
                "Plug the board in, check the name and your rights, and close any serial monitor.",
            ) from None
        try:
            cpuid, counter = struct.unpack("<II", self._ask(HELLO, b"", 8))
        except BaseException:
            self.close()
            raise
        self.resent, self.counter = 0, _COUNTERS.get(counter, "")
        self.has_its_core = cpuid >> 4 & 0xFFF == CORES[manifest.target.core].part
        self.is_emulated = counter == _SILENT_DWT or os.path.realpath(self._path).startswith("/dev/pts/")
        self.place = f"{'an emulator' if self.is_emulated else 'the board'} at {self._path}"

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def reset(self) -> None:
        self._ask(RESET, b"", 0)

    def steps(self, rows: Array) -> tuple[Array, Array]:
        outputs = np.zeros((len(rows), self.manifest.interface.output_size), np.float32)
        flags = np.zeros(len(rows), np.int32)
        for i, row in enumerate(rows):
            reply = self._ask(STEP, row.astype("<f4").tobytes(), 8 + outputs[i].nbytes, self._step_s)
            flags[i], cycles = struct.unpack_from("<iI", reply)
            outputs[i] = np.frombuffer(reply, "<f4", offset=8)
            self.cycles.append(cycles)
        return outputs, flags

    def clock_mhz(self) -> float:
        """By this machine's clock, from the difference between a long wait on the board and none."""

        def seconds(cycles: int) -> float:
            start = monotonic()
            self._ask(SPIN, struct.pack("<I", cycles), 0, cycles / 1e6)
            return monotonic() - start

        cycles = int(self.manifest.target.clock_mhz * 3e5)
        return cycles / max(1e-6, min(map(seconds, [cycles] * 2)) - min(map(seconds, [0] * 5))) / 1e6

    def _ask(self, kind: int, payload: bytes, reply_bytes: int, work_s: float = 0) -> bytes:
        """A request that is sent again keeps its number, so the board repeats its reply and not the step."""
        self._number += 1
        frame = encode_frame(HEAD.pack(kind, PROTOCOL, 0, self._number, self._hash) + payload)
        limit = PATIENCE_S + work_s + 10 * (len(frame) + 2 * reply_bytes) / self._baud
        damaged = False
        for _ in range(ATTEMPTS):
            try:
                if self._port.write_timeout is None or self._port.write_timeout < limit:
                    self._port.write_timeout = limit
                self._port.write(frame)
                reply, was_damaged = self._reply(kind, monotonic() + limit)
            except OSError as error:
                raise CannotRunError(
                    f"the port {self._path} was lost in mid-run: {first_line(error).rstrip('.')}.",
                    "Check the cable and the board's power, and run it again.",
                ) from None
            if reply is not None and len(reply) == reply_bytes:
                return reply
            damaged |= was_damaged or reply is not None
            self.resent += 1
        if damaged:
            raise CannotRunError(
                f"{self._path} gave only damaged frames in {ATTEMPTS} attempts.",
                "Check the cable, the baud rate (serial:PORT@BAUD), and that the test firmware runs.",
            )
        state = "is silent" if kind == HELLO else "fell silent in mid-run"
        raise CannotRunError(
            f"{self._path} {state}: no answer in {ATTEMPTS * limit:.0f} s.",
            "Check that the board runs the bundle's test firmware, and the baud rate (serial:PORT@BAUD).",
        )

    def _reply(self, kind: int, deadline: float) -> tuple[bytes | None, bool]:
        """Its payload, and whether anything came damaged."""
        heard_noise = False
        while monotonic() < deadline:
            if END not in self._pending:
                self._pending += self._port.read(self._port.in_waiting or 1)
                continue
            frame, _, self._pending = self._pending.partition(END)
            if (content := decode_frame(frame)) is None:
                if frame:  # the true reply may still follow a board's own messages
                    heard_noise, deadline = (
                        True,
                        min(deadline, monotonic() + 0.3 + PATIENCE_S * (kind == HELLO)),
                    )
                continue
            answered, protocol, _, number, model = HEAD.unpack_from(content)
            if model != self._hash or protocol != PROTOCOL:
                raise CannotRunError(
                    f"the board at {self._path} runs another model's firmware: its hash is {model:016x}, "
                    f"and that of {self.manifest.name} is {self.manifest.code_hash}.",
                    "Flash the test firmware of this bundle.",
                )
            if answered == DAMAGED:
                return None, True
            if answered == OUT_OF_TURN and number == self._number:
                raise CannotRunError(
                    f"the board at {self._path} restarted in mid-run, and lost the model's state.",
                    "Check its power and its watchdog, and run it again.",
                )
            if (answered, number) == (kind | 0x80, self._number):  # not an echo, nor an earlier reply
                return content[HEAD.size :], False
        heard_noise, self._pending = heard_noise or bool(self._pending), b""
        return None, heard_noise

    @property
    def _hash(self) -> int:
        return int(self.manifest.code_hash, 16)
