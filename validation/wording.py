"""Figures and names as each report shows them."""

import re

_BINARY_UNITS = {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10}
# Control codes, marks that turn the direction of text, and what XML forbids.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def duration(microseconds: float) -> str:
    """A time in µs, ms or s, whichever reads best."""
    if microseconds >= 1e7:
        return f"{microseconds / 1e6:,.0f} s"
    if microseconds >= 999.5:  # three digits would round it to 1e+03 µs
        return f"{microseconds / 1e3:.4g} ms"
    return f"{microseconds:.3g} µs"


def size(count: int) -> str:
    """A number of bytes in the largest unit that it fills."""
    for unit, step in _BINARY_UNITS.items():
        if count >= step:
            return f"{count / step:.1f}".removesuffix(".0") + f" {unit}"
    return f"{count} B"


def share(part: float, whole: float) -> str:
    """A percentage, or a dash if the whole is 0."""
    return f"{100 * part / whole:.3g} %" if whole else "-"


def data_label(name: str, synthetic: bool) -> str:
    """The name of some data, which says so if they are synthetic."""
    return f"{name} (synthetic)" if synthetic else name


def printable(text: str) -> str:
    """Blank out the control codes that a name from a user's file may hold. A terminal would obey them."""
    return _UNPRINTABLE.sub(" ", text)
