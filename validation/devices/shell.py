"""A script on another machine, through the system's ssh, with a time limit on each exchange."""

import os
import re
import select
import shlex
import subprocess
from collections.abc import Sequence
from tempfile import TemporaryFile
from time import monotonic

from onbeat.compiler.errors import CannotRunError, InputError

PATIENCE_S = 15.0  # for a host that should answer at once
_MARK = b"onbeat-ready "
# The folder is under the home where there is one, as /tmp often forbids programs.
_PREAMBLE = (
    'd=$(mktemp -d "$HOME/.onbeat-XXXXXX" 2>/dev/null || mktemp -d) && cd "$d" || exit 1; '
    'clean() { cd / && rm -rf "$d"; }; trap clean EXIT; trap exit HUP PIPE TERM; '
    "echo; echo onbeat-ready $(uname -m); "
)


def ssh_command(host: str) -> list[str]:
    """`host` is [USER@]NAME[:PORT]. ONBEAT_SSH can name another ssh, or add options."""
    found = re.fullmatch(r"(\w[\w.@-]*@)?(\w[\w.-]*|\[[\w:.%]+\])(?::(\d+))?", host, re.ASCII)
    if not found:
        raise InputError(
            f"{host!r} is not a host.", "Write ssh:HOST, ssh:USER@HOST:PORT, or a name from ~/.ssh/config."
        )
    try:
        program = shlex.split(os.environ.get("ONBEAT_SSH", "")) or ["ssh"]
    except ValueError as error:
        raise InputError(f"ONBEAT_SSH is not a command: {error}.", "Correct its quotes.") from None
    options = ["-T", "-oBatchMode=yes", "-oServerAliveInterval=5", *["-p", found[3]] * bool(found[3])]
    return [*program, *options, "--", (found[1] or "") + found[2].strip("[]")]


class Shell:
    """The script runs in a new folder, which is removed after it. Nothing that a user named goes into it."""

    def __init__(self, host: str, command: Sequence[str], script: str) -> None:
        self.host, self._received, self._errors = host, bytearray(), TemporaryFile()  # noqa: SIM115
        self._doing = "connecting"
        whole = [*command, f"sh -c {shlex.quote(_PREAMBLE + script)}"]
        try:
            self._process = subprocess.Popen(whole, 0, None, subprocess.PIPE, subprocess.PIPE, self._errors)
        except OSError as error:
            self._errors.close()
            raise CannotRunError(
                f"{command[0]} cannot be run: {error.strerror}.", "Install OpenSSH's client."
            ) from None
        assert self._process.stdin and self._process.stdout
        self._to, self._from = self._process.stdin, self._process.stdout
        os.set_blocking(self._to.fileno(), False)
        try:
            deadline = monotonic() + PATIENCE_S
            while not (line := self._line(deadline)).startswith(_MARK):
                pass  # a login script's greeting
        except BaseException:
            self.close()
            raise
        self.machine, self._doing = line[len(_MARK) :].decode(errors="replace").strip(), "running"

    def send(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            if not select.select([], [self._to], [], PATIENCE_S)[1]:
                raise self._silence(PATIENCE_S)
            try:
                rest = rest[self._to.write(rest[:65536]) or 0 :]
            except BrokenPipeError:
                raise self._ending() from None

    def receive(self, count: int, work_s: float = 0) -> bytes:
        """`work_s` is how long the script may need before it answers."""
        while len(self._received) < count:
            self._fill(PATIENCE_S + work_s, PATIENCE_S + work_s)
        content, self._received = self._received[:count], self._received[count:]
        return bytes(content)

    def close(self) -> None:
        self._to.close()
        try:
            self._process.wait(2 if self._doing == "running" else 0)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._from.close()
        self._errors.close()

    def _line(self, deadline: float) -> bytes:
        while b"\n" not in self._received:
            self._fill(deadline - monotonic(), PATIENCE_S)
        return self.receive(self._received.index(b"\n") + 1)

    def _fill(self, seconds: float, limit: float) -> None:
        if seconds <= 0 or not select.select([self._from], [], [], seconds)[0]:
            raise self._silence(limit)
        if not (content := self._from.read(65536)):
            raise self._ending()
        self._received += content

    def _silence(self, seconds: float) -> CannotRunError:
        doing, self._doing = self._doing, "stuck"
        return CannotRunError(
            f"{self.host} did not answer within {seconds:.0f} s while {doing}.",
            "Check that the board is on and reachable, and that `ssh HOST true` works.",
        )

    def _ending(self) -> CannotRunError:
        try:
            code = self._process.wait(2)
        except subprocess.TimeoutExpired:
            code = None
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()[-3:]
        said = re.sub(r"[\x00-\x1f\x7f]", " ", " ".join(lines))[:400] or f"exit {code}"
        if self._doing == "connecting":
            return CannotRunError(
                f"ssh cannot log in to {self.host}: {said.rstrip('.')}.",
                "Make `ssh HOST true` work with no prompt: a key for the login, and the host's key accepted.",
            )
        return CannotRunError(
            f"the run on {self.host} broke off: {said.rstrip('.')}.", "Check the board and the network."
        )
