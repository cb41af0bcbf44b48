"""Runs a function in a forked process, as code with a fault may crash or never end."""

import os
import pickle
import resource
import signal
import traceback
from collections.abc import Callable
from contextlib import suppress
from tempfile import TemporaryFile
from typing import TypeVar

T = TypeVar("T")

_MOST_CPU_SECONDS = 60
_MOST_SECONDS = 900


class CrashError(Exception):
    """The forked process gave no result."""


def in_fork(function: Callable[..., T], *arguments: object) -> T:
    """The function's result. What it prints is dropped, and each process that it starts ends with it."""
    with TemporaryFile() as reply:
        child = os.fork()
        if child == 0:
            try:
                _confine()
                reply.write(pickle.dumps(_result_or_crash(function, arguments)))
                reply.flush()
            finally:
                os._exit(0)
        try:
            _, status = os.waitpid(child, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)
        if os.WIFSIGNALED(status):
            raise CrashError(f"the process ended with {signal.Signals(os.WTERMSIG(status)).name}")
        reply.seek(0)
        result = pickle.load(reply)
    if isinstance(result, CrashError):
        raise result
    return result


def _confine() -> None:
    os.setpgid(0, 0)
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_CPU_SECONDS, _MOST_CPU_SECONDS + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.alarm(_MOST_SECONDS)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)


def _result_or_crash(function: Callable[..., T], arguments: tuple[object, ...]) -> T | CrashError:
    try:
        return function(*arguments)
    except Exception as error:
        return CrashError(traceback.format_exception_only(error)[-1].strip())
