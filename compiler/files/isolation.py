"""Runs a native parser in a child process, since a damaged file can crash HDF5, SciPy or treelite,
or hang it.
"""

import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, NoReturn, TypeVar

T = TypeVar("T")

SECONDS, BYTES_IN_A_SECOND = 20, 10**6
ROOM_BYTES, ROOM_FOR_EACH_BYTE = 2**32, 50


def isolated(parse: Callable[[], T], file_bytes: int) -> T:
    """Import its libraries first, or each child does so again. The result must be plain data."""
    with TemporaryFile() as answer:
        # The warning is about threads. The alarm ends a child that one blocks.
        with warnings.catch_warnings(action="ignore"):
            if not (child := os.fork()):
                _answer(parse, file_bytes, answer)
        try:
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        if status:
            raise ValueError(
                "its parser did not finish" if status == -signal.SIGALRM else "its parser crashed"
            )
        answer.seek(0)
        result, error = pickle.load(answer)
    if error:
        raise error
    return result


def _answer(parse: Callable[[], object], file_bytes: int, answer: IO[bytes]) -> NoReturn:
    try:
        for number in (
            signal.SIGALRM,
            signal.SIGINT,
            signal.SIGTERM,
            signal.SIGSEGV,
            signal.SIGBUS,
            signal.SIGABRT,
        ):
            signal.signal(number, signal.SIG_DFL)
        signal.alarm(SECONDS + file_bytes // BYTES_IN_A_SECOND)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(OSError, ValueError):
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + ROOM_BYTES + ROOM_FOR_EACH_BYTE * file_bytes,) * 2)
        try:
            pickle.dump((parse(), None), answer)
        except Exception as error:
            pickle.dump((None, error), answer)
        answer.flush()
        os._exit(0)
    finally:
        os._exit(1)
