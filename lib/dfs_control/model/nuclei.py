"""The nuclei of spin ½ that we know, and how they are spelt."""

from __future__ import annotations

import re
from typing import Any

from dfs_control.model import checks as check

# The Larmor frequency as a percentage of the proton's, with the sign of γ (IUPAC's Ξ of 2001).
_PERCENT = {
    "1H": 100.0,
    "3H": 106.663974,
    "13C": 25.145020,
    "15N": -10.136767,
    "19F": 94.094011,
    "29Si": -19.867187,
    "31P": 40.480742,
}
_USUAL = {re.sub(r"\d", "", name).lower(): name for name in reversed(_PERCENT)}  # by element
_PLAIN_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉", "0123456789" * 2, "^{}")
_ELEMENT = "|".join(_USUAL)
# An element, with its mass number if that is given, and then a position such as 3, a, α, 2' or B1. CH3 is a group.
_LABEL = re.compile(rf"(\d*)({_ELEMENT})[-_ (]?(?:\d*(?!h)[a-zα-ω]?\d*|alpha|beta|gamma)['′″]*\)?", re.IGNORECASE)

TWO_CHANNELS = "pulses on two nuclei at once are not supported"


def frequency_ratio(nucleus: str, other: str) -> float:
    return _PERCENT[nucleus] / _PERCENT[other]


def nucleus_named(name: str, text: Any) -> str:
    """
    >>> [nucleus_named("nucleus", text) for text in ("¹³C", "c13", "F")]
    ['13C', '13C', '19F']
    """
    plain = text.translate(_PLAIN_DIGITS).strip().lower() if isinstance(text, str) else ""
    if parts := re.fullmatch(rf"(\d*)({_ELEMENT})-?(\d*)", plain):
        mass = parts[1] + parts[3]
        if (spelt := f"{mass}{parts[2].capitalize()}" if mass else _USUAL[parts[2]]) in _PERCENT:
            return spelt
    raise check.refuse(name, f"a nucleus of spin ½, one of {', '.join(_PERCENT)}", text)


def nucleus_of_label(label: str) -> str | None:
    """
    >>> [nucleus_of_label(label) for label in ("13C", "C3", "Hα", "B", "CH3", "2H")]
    ['13C', '13C', '1H', None, None, None]
    """
    if not (parts := _LABEL.fullmatch(label.translate(_PLAIN_DIGITS))):
        return None
    spelt = f"{parts[1]}{parts[2].capitalize()}" if parts[1] else _USUAL[parts[2].lower()]
    return spelt if spelt in _PERCENT else None
