"""Compile joint-torque models to heap-free C, and prove parity and timing."""

# ruff: noqa: F405
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .commands import *  # noqa: F403

__all__ = [
    "BAD_INPUT",
    "HELD",
    "SATURATED",
    "STALE",
    "WARMING_UP",
    "BoundNotMetError",
    "Bundle",
    "CannotRunError",
    "DoesNotFitError",
    "InputError",
    "OnbeatError",
    "Runner",
    "UnsupportedError",
    "build",
    "check",
    "demo",
    "doctor",
    "firmware",
    "inspect",
    "list_targets",
    "load",
    "profile",
    "run",
    "save_plain",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `onbeat --help` does not wait for NumPy."""
    if name == "__version__":
        from importlib.metadata import version

        return version("onbeat")
    if name not in __all__:
        raise AttributeError(f"module 'onbeat' has no attribute {name!r}")
    from . import commands

    return getattr(commands, name)


def __dir__() -> list[str]:
    return __all__
