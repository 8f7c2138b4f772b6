"""Inferring the nuclei of a molecule from labels such as C1 and H2.

A label may name a nucleus, as C1 and 13C do, or only suggest some, as CH3 does. Nuclei are assigned if every label
names one. Otherwise all spins are alike, unless the labels suggest that they are not.
"""

from __future__ import annotations

import re
from itertools import filterfalse, takewhile
from string import ascii_uppercase

from dfs_control.nmr.nuclei import nucleus_of_label, without_markup

# The elements up to bismuth, in the order of their atomic numbers.
_PERIODIC_TABLE = """
    H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
    Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
    Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi
"""
_ATOMIC_NUMBER = {symbol: number for number, symbol in enumerate(_PERIODIC_TABLE.split(), 1)}
# The stable isotopes of spin ½, and tritium.
_SPIN_HALF_ISOTOPES = """
    1H 3H 3He 13C 15N 19F 29Si 31P 57Fe 77Se 89Y 103Rh 107Ag 109Ag 111Cd 113Cd 115Sn 117Sn 119Sn 123Te 125Te 129Xe
    169Tm 171Yb 183W 187Os 195Pt 199Hg 203Tl 205Tl 207Pb
"""
_SPIN_HALF = frozenset(_SPIN_HALF_ISOTOPES.split())
_ELEMENTS_WITH_SPIN_HALF = frozenset(isotope.lstrip("0123456789") for isotope in _SPIN_HALF)

# A number and the one or two letters after it: "14" and "N" in "14N2", or "13" and "Ca" in "13Ca".
_NUMBER_AND_SYMBOL = re.compile(r"(\d{1,3}) ?([A-Z][a-z]?)")
# Deuterium with a position at most: "D", "D2" or "Dα".
_DEUTERIUM = re.compile(r"D[-_ ]?\d*[a-zα-ω]?\d*['′]*|(?i:deuter(?:on|ium)).*")
# An element with a number at most: "B2" or "Li". Of single letters only B and O count, as I, S and Y often name spins.
_ELEMENT_AND_NUMBER = re.compile(r"(?P<symbol>[BO]|[A-Z][a-z])[-_ ]?\d*['′]*")
# A letter with a number at most, as in the spin systems ABCD and AA'BB'.
_LETTER_AND_NUMBER = re.compile(r"[A-Za-z]_?\d*['′]*")
# The name of a group that holds both carbon and hydrogen: "Me" in "OMe", or "methyl".
_HYDROCARBON = re.compile(r"(?:Me|Et|Bu|Ph|Ar|Ac)(?![a-z])|(?i:meth(?:yl|ine)|ethyl|phenyl)")
# How each nucleus shows in a formula or a word: "H" in "OH" and "Hax", or "proton".
_TRACE_OF_NUCLEUS = {
    "1H": re.compile(r"H|(?i:proton|hydrogen)"),
    "13C": re.compile(r"C|(?i:carbo)"),
    "15N": re.compile(r"N|(?i:nitrogen)"),
    "19F": re.compile(r"F|(?i:fluor)"),
    "29Si": re.compile(r"Si(?![a-z])|(?i:silicon)"),
    "31P": re.compile(r"P(?![a-z]{2})|(?i:phosph)"),
}


def isotope_of_label(label: str) -> str | None:
    """The isotope, of any spin, that begins a label. A number that is no likely mass, as in 4H or 2B, is a position.

    >>> [isotope_of_label(label) for label in ("²H", "$^{14}$N", "13Ca", "23Na", "4H", "C13")]
    ['2H', '14N', '13C', '23Na', None, None]
    """
    match = _NUMBER_AND_SYMBOL.match(without_markup(label))
    if not match:
        return None
    mass = int(match[1])
    for symbol in (match[2], match[2][0]):
        protons = _ATOMIC_NUMBER.get(symbol, 0)
        if protons and 2 * protons - 1 <= mass <= 3 * protons:  # Every stable isotope lies in this range.
            return f"{mass}{symbol}"
    return None


def _suggested_by(label: str) -> set[str]:
    """The nuclei that a label may stand for. An element with no usual isotope is given by its symbol."""
    plain = without_markup(label)
    named = nucleus_of_label(label) or isotope_of_label(label)
    if named:
        return {named}
    if _DEUTERIUM.fullmatch(plain):
        return {"2H"}
    if _HYDROCARBON.search(plain):
        return {"1H", "13C"}
    element = _ELEMENT_AND_NUMBER.fullmatch(plain)
    if element and element["symbol"] in _ATOMIC_NUMBER:
        return {element["symbol"]}
    return {nucleus for nucleus, trace in _TRACE_OF_NUCLEUS.items() if trace.search(plain)}


def _without_lettering(labels: list[str]) -> list[str]:
    """The labels, less those that run through the alphabet from A. There, C and D are not elements."""
    plain = {label: without_markup(label) for label in labels}
    letters = {label: text[0].upper() for label, text in plain.items() if _LETTER_AND_NUMBER.fullmatch(text)}
    run_from_a = list(takewhile(lambda letter: letter in letters.values(), ascii_uppercase))
    return [label for label in labels if letters.get(label) not in run_from_a]


def _is_spin_half(nucleus: str) -> bool:
    return nucleus in _SPIN_HALF or nucleus in _ELEMENTS_WITH_SPIN_HALF


def _require_spin_half(labels: list[str], how_to_name: str) -> None:
    """Refuse a label that surely is a nucleus of another spin: an isotope such as 14N, or D among other elements."""
    numbered = [label for label in labels if _NUMBER_AND_SYMBOL.match(without_markup(label))]
    if not all(map(isotope_of_label, numbered)):
        return  # The numbers are positions, as in 1H, 2H, 3H, 4H.
    not_deuterium = [label for label in labels if not _DEUTERIUM.fullmatch(without_markup(label))]
    d_is_an_element = bool(not_deuterium) and all(map(nucleus_of_label, not_deuterium))
    for label in labels:
        isotope = "2H" if d_is_an_element and label not in not_deuterium else isotope_of_label(label)
        if isotope and not _is_spin_half(isotope):
            raise ValueError(
                f"the label {label!r} stands for {isotope}, which is not a spin ½ and cannot be simulated; "
                f"leave that spin out or, if it is another nucleus, {how_to_name}"
            )


def _doubt_that_all_are_alike(labels: list[str]) -> str | None:
    """Why the spins may not be one nucleus of spin ½, if some label names none; or None."""
    unnamed = next(filterfalse(nucleus_of_label, labels), None)
    if unnamed is None:
        return None
    suggested: set[str] = set()
    for label in _without_lettering(labels):
        nuclei = _suggested_by(label)
        if not all(map(_is_spin_half, nuclei)):
            return f"the label {label!r} suggests {min(nuclei)}, which is not a spin ½"
        suggested |= nuclei
    if len(suggested) > 1:
        several = ", ".join(sorted(suggested))
        return f"the labels suggest several nuclei ({several}), but {unnamed!r} names none for sure"
    return None


def require_clear_labels(labels: list[str], how_to_name: str) -> None:
    """Refuse labels that leave it open whether the spins are alike, or are of spin ½."""
    _require_spin_half(labels, how_to_name)
    doubt = _doubt_that_all_are_alike(labels)
    if doubt:
        raise ValueError(f"{doubt}; to say what they are, {how_to_name}")


def infer_nuclei(labels: list[str], how_to_name: str) -> tuple[list[str] | None, list[str]]:
    """Return the nucleus of each spin, or None unless every label names one, and a list of remarks.

    There is a remark wherever the user might have meant otherwise. It ends with the advice `how_to_name`.
    """
    found = [nucleus_of_label(label) for label in labels]
    nuclei = [nucleus for nucleus in found if nucleus]
    if len(nuclei) < len(labels):
        doubt = _doubt_that_all_are_alike(labels)
        return None, [f"{doubt}; all spins are taken to be alike, of spin ½, unless you {how_to_name}"] if doubt else []

    labels_are_isotopes = all(without_markup(label)[0].isdigit() for label in labels)  # such as 13C and 1H
    if len(set(nuclei)) == 1 or labels_are_isotopes:
        return nuclei, []

    labels_of_nucleus: dict[str, list[str]] = {}
    for label, nucleus in zip(labels, nuclei, strict=True):
        labels_of_nucleus.setdefault(nucleus, []).append(label)
    reading = "; ".join(f"{', '.join(group)} as {nucleus}" for nucleus, group in labels_of_nucleus.items())
    return nuclei, [f"going by their labels, it reads {reading}; if that is wrong, {how_to_name}"]
