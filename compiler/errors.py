"""Errors that reach the user. Each carries the exit code of the command line."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from onbeat.compiler.files.limits import MAX_MODEL_BYTES, LimitError

PAST_A_LIMIT = "docs/safety.md lists the limits."


class OnbeatError(Exception):
    """A cause and, where there is one, the way out."""

    exit_code = 2

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}\n{remedy}".strip())
        self.cause = cause
        self.remedy = remedy

    def __reduce__(self) -> tuple[type["OnbeatError"], tuple[str, str]]:
        return type(self), (self.cause, self.remedy)


class InputError(OnbeatError):
    """A file or an argument is wrong."""


class UnsupportedError(InputError):
    """The model is sound, but holds something that onbeat cannot compile."""


class DoesNotFitError(OnbeatError):
    """The model needs more flash or RAM than the board has."""

    exit_code = 1


class BoundNotMetError(OnbeatError):
    """No build in the formats that were allowed keeps the error bound."""

    exit_code = 1


class CannotRunError(OnbeatError):
    """A tool, a library or a CPU feature is missing."""

    exit_code = 3


class CompilerBugError(CannotRunError):
    """A pass broke the graph."""


def closest(word: str, choices: Iterable[str]) -> str:
    """A hint to append to a message about an unknown name."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    longer = [choice for choice in by_lower_case if choice.startswith(f"{word.lower()}_")]
    matches = longer or get_close_matches(word.lower()[:100], by_lower_case, n=1, cutoff=0.5)
    return f" (the closest is {by_lower_case[matches[0]]!r})" if matches else ""


def first_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def read_file(path: Path, most_bytes: int = MAX_MODEL_BYTES, may_be_pipe: bool = False) -> bytes:
    """A pipe or a device that another's file names could make a read wait for ever."""
    try:
        if not (path.is_file() or path.is_dir() or (may_be_pipe and path.is_fifo())) and path.exists():
            raise InputError(f"{path} is a pipe or a device.", "Give the path of a file.")
        with path.open("rb") as file:
            is_large = path.stat().st_size > most_bytes
            content = b"" if is_large else file.read()
        if is_large or len(content) > most_bytes:
            raise InputError(f"{path} is larger than {most_bytes:,} B.", PAST_A_LIMIT)
    except ValueError:
        raise InputError(f"{str(path)!r} is not a path.", "Correct it.") from None
    except FileNotFoundError:
        siblings = (other.name for other in path.parent.glob("*"))
        raise InputError(f"{path} does not exist{closest(path.name, siblings)}.", "Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder.", "Give the path of a file.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}.", "Check the path and its rights."
        ) from None
    if not content:
        raise InputError(f"{path} is empty.", "Save or copy it again.")
    return content


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in a user's input a fault lies."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error.cause}", error.remedy) from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for whatever a parser raises, since parsers raise anything on damaged input."""
    try:
        yield
    except OnbeatError:
        raise
    except (LimitError, RecursionError, MemoryError) as error:
        cause = {RecursionError: "its parts are nested too deeply", MemoryError: "it does not fit in memory"}
        raise InputError(f"{path} is refused: {cause.get(type(error), error)}.", PAST_A_LIMIT) from None
    except Exception as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else first_line(error)
        raise InputError(
            f"{path} cannot be read as {kind}: {detail.rstrip('.')}.",
            "It may be cut off, damaged or another kind of file. Save or copy it again.",
        ) from error
