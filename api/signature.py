"""Gives a public function the arguments that its request declares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar, get_type_hints

import numpy as np

from onbeat.compiler.errors import system_failure

Arguments = ParamSpec("Arguments")
Request = TypeVar("Request")
Result = TypeVar("Result")


def with_arguments_of(
    request_type: Callable[Arguments, Request],
) -> Callable[[Callable[[Request], Result]], Callable[Arguments, Result]]:
    """Turn a function of one request into a function of that request's fields.

    `build(source, name="knee")` then runs the body on `BuildRequest(source, name="knee")`. Type checkers,
    editors and `help` all see the fields as the function's arguments.
    """

    def decorate(command: Callable[[Request], Result]) -> Callable[Arguments, Result]:
        @wraps(command)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            request = request_type(*arguments, **keywords)
            with guarded():
                return command(request)

        types = get_type_hints(request_type)
        declared = signature(request_type).parameters
        parameters = [parameter.replace(annotation=types[name]) for name, parameter in declared.items()]
        call.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {name: types[name] for name in declared}
        call.__annotations__["return"] = command.__annotations__["return"]
        return call

    return decorate


@contextmanager
def guarded() -> Iterator[None]:
    """The setting in which each public function runs."""
    try:
        # The caller may have told NumPy to raise on each underflow, as importing emlearn does.
        with np.errstate(all="warn", under="ignore"):
            yield
    except BrokenPipeError:
        raise  # whoever reads the progress has stopped, which is no failure of the system
    except (OSError, MemoryError) as error:
        raise system_failure(error) from error
