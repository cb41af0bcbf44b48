"""Recognises units in the many ways that labs spell them."""

import re
import unicodedata

_LONGEST_UNIT = 29  # characters
_BASE = r"[kcmuμn]?(deg|rad|m|n|nm|nmm|v|s|g|w|pa|hz|t)|%|%bw|%mvc|bw|years?|rpm|mph|km/h|counts?|au|-?"
_KNOWN_UNIT = re.compile(rf"({_BASE})(/({_BASE})2?)*")
# Each pattern is replaced by its usual spelling, in this order.
_SPELLINGS = {
    r"°|º|degrees?": "deg",
    r"radians?": "rad",
    r"sec(ond)?s?": "s",
    r"met(er|re)s?": "m",
    r"newtons?": "n",
    r"volts?": "v",
    r"percent": "%",
    r"^(yrs?|y|year)$": "years",
    r"^dps$": "deg/s",
    r"/s/s$|s-2$": "/s2",
    r"s-1$": "/s",
    r"(?<=n)-(?=m)|^-$": "",
}


def plain_unit(text: str) -> str:
    """One spelling for each unit, in lower case: "N·m" and "N-m" both give "nm"."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    plain = re.sub(r"[\s\[\]()·⋅*.^]", "", plain).replace("\N{MINUS SIGN}", "-")
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain)
    return plain


def is_unit(text: str) -> bool:
    """Whether the text is a known unit. An empty text counts as one."""
    return len(text) <= _LONGEST_UNIT and bool(_KNOWN_UNIT.fullmatch(plain_unit(text)))
