"""The nuclei of spin ½ that we know, and how they are spelt."""

from __future__ import annotations

import re
from typing import Any

from dfs_control.model import checks as check

# The Larmor frequency as a percentage of the proton's, with the sign of γ (IUPAC's Ξ of 2001).
_LARMOR_PERCENT = {
    "1H": 100.0,
    "3H": 106.663974,
    "13C": 25.145020,
    "15N": -10.136767,
    "19F": 94.094011,
    "29Si": -19.867187,
    "31P": 40.480742,
}
# The isotope that a bare element stands for, such as "h": "1H". Where two are listed above, it is the first.
_USUAL_ISOTOPE = {re.sub(r"\d", "", name).lower(): name for name in reversed(_LARMOR_PERCENT)}
# Turns superscripts and subscripts into plain digits, and drops the markup of TeX.
_PLAIN_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉", "0123456789" * 2, "^{}")
# A regular expression for any of the elements.
_ELEMENT = "|".join(_USUAL_ISOTOPE)
# An element with its mass number before it, after it, or left out: 13c, c13, c-13 or c.
_NUCLEUS = re.compile(rf"(\d*)({_ELEMENT})-?(\d*)")
# An element, with its mass number if that is given, and then a position such as 3, a, α, 2' or B1. CH3 is a group.
_LABEL = re.compile(rf"(\d*)({_ELEMENT})[-_ (]?(?:\d*(?!h)[a-zα-ω]?\d*|alpha|beta|gamma)['′″]*\)?", re.IGNORECASE)

TWO_CHANNELS = "pulses on two nuclei at once are not supported"  # the end of several error messages


def frequency_ratio(nucleus: str, other: str) -> float:
    """γ of `nucleus` divided by γ of `other`, with its sign."""
    return _LARMOR_PERCENT[nucleus] / _LARMOR_PERCENT[other]


def _isotope(mass: str, element: str) -> str | None:
    """The standard spelling of a nucleus, or None if it is not a known one. `mass` may be empty."""
    if not mass:
        return _USUAL_ISOTOPE[element.lower()]
    spelling = f"{mass}{element.capitalize()}"
    return spelling if spelling in _LARMOR_PERCENT else None


def nucleus_named(name: str, text: Any) -> str:
    """The standard spelling of the nucleus in `text`. `name` is the argument to blame if it is not a known one.

    >>> [nucleus_named("nucleus", text) for text in ("¹³C", "c13", "F")]
    ['13C', '13C', '19F']
    """
    plain = text.translate(_PLAIN_DIGITS).strip().lower() if isinstance(text, str) else ""
    match = _NUCLEUS.fullmatch(plain)
    if match:
        mass_before, element, mass_after = match.groups()
        nucleus = _isotope(mass_before + mass_after, element)
        if nucleus is not None:
            return nucleus
    raise check.refuse(name, f"a nucleus of spin ½, one of {', '.join(_LARMOR_PERCENT)}", text)


def nucleus_of_label(label: str) -> str | None:
    """The nucleus that a spin's label suggests, or None if it suggests no known one.

    >>> [nucleus_of_label(label) for label in ("13C", "C3", "Hα", "B", "CH3", "2H")]
    ['13C', '13C', '1H', None, None, None]
    """
    match = _LABEL.fullmatch(label.translate(_PLAIN_DIGITS))
    if not match:
        return None
    mass, element = match.groups()
    return _isotope(mass, element)
