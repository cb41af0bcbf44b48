"""Figures and names as each report shows them."""

import re


def duration(microseconds: float) -> str:
    if microseconds >= 1e7:
        return f"{microseconds / 1e6:,.0f} s"
    return f"{microseconds / 1e3:.4g} ms" if microseconds >= 999.5 else f"{microseconds:.3g} µs"


def size(count: int) -> str:
    for unit, step in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= step:
            return f"{count / step:.1f}".removesuffix(".0") + f" {unit}"
    return f"{count} B"


def share(part: float, whole: float) -> str:
    return f"{100 * part / whole:.3g} %" if whole else "-"


def data_label(name: str, synthetic: bool) -> str:
    return name + " (synthetic)" * synthetic


def printable(text: str) -> str:
    """Names from users' files may hold control codes, which a terminal would obey and XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]", " ", text)
