"""What the words around a table of shifts and couplings say: headings, units, and numbers that are not data."""

from __future__ import annotations

import re

_LETTER = r"[^\W\d_]"


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<!{_LETTER})(?:{pattern})(?!{_LETTER})", re.IGNORECASE)


_SHIFT = r"shifts?|offsets?|freq(?:uency|uencies|s)?|resonances?|nu|ν|delta|[δ∆]ν?|omega|ω"
_COUPLING = r"j|couplings?"
_RELAXATION = r"[tr][ _]?[12₁₂](?!\d)|relaxation|(?:line ?)?widths?|fwhm"

SHIFTS, COUPLINGS, RELAXATION = _words(_SHIFT), _words(_COUPLING), _words(_RELAXATION)
LIFETIME = re.compile(r"[tr][ _]?([12₁₂])", re.IGNORECASE)  # the whole name; T2* and T1ρ are other things
NUCLEUS = re.compile(r"nucle(?:us|i)|isotopes?|species", re.IGNORECASE)
HERTZ = _words(r"hz|hertz|cps|c/s")
SHIFT_HEADING = re.compile(
    rf"(?:(?:chem(?:ical|\.)?|larmor|resonance|iso(?:tropic)?)[ _]?)?(?:{_SHIFT}|cs|[vf](?= ?[(\[/]))i?(?!{_LETTER})",
    re.IGNORECASE,
)
# Headings of columns and rows that hold neither shifts nor couplings.
ASIDE = re.compile(
    rf"(?:{_RELAXATION}|{NUCLEUS.pattern}|err(?:or)?s?|uncertaint(?:y|ies)|±|\+/?-|σ|no\.?|#|index|multiplicity"
    rf"|notes?|comments?|remarks?|assignments?|groups?|ref(?:erence)?s?)(?!{_LETTER})",
    re.IGNORECASE,
)

OTHER_UNIT = _words(
    r"p\.? ?p\.? ?[mb]\.?|parts?[ -]per[ -][mb]illion|м\. ?д\.?|[км]гц"
    r"|[kmgtµμu][. -]?(?:hz|hertz)|(?:kilo|mega|giga|milli)[ -]?(?:hz|hertz|cycles?)|[km]c(?:ps|/s)|kc"
    r"|[km]?rad(?:ian)?s?(?: ?(?:/|per) ?m?s(?:ec(?:ond)?)?)?|angular"
    r"|(?:m?s|sec|cm) ?\^?\(?\{?(?:-1|⁻¹)|1/(?:m?s|sec|cm)"
    r"|wavenumbers?|gauss|(?:milli)?tesla|(?-i:mT|[nµμm]?eV)"
)
_MULTIPLE = re.compile(
    r"(?i)(?:\bin|\bunits? of|[×x*/(\[]) ?(?:10+|10 ?\^ ?-?\d|10[⁻²³⁴⁶]+|1e-?\d|0\.0*1) ?(?:hz|hertz)\b"
    r"|\b(?:hz|hertz) ?[×x*/] ?(?:10|2 ?(?:π|pi))|(?<!/)(?<!/ )\b2 ?(?:π|pi) ?[×x*·]? ?hz"
    r"|\b(?:tens|hundreds|thousands) of (?:hz|hertz)|\bunits of (?!hz|hertz)\S+(?: \S*hz)?"
)
_NOT_THE_TABLE = _words(rf"rf|r\.f\.|b[01]|fields?|spectrometer|nutation|rabi|power|pulses?|sweep|mas|{_RELAXATION}")
_THE_TABLE = _words(rf"shifts?|offsets?|nu|ν|δ|{_COUPLING}|values|entries|diagonal|all")

_NUMBER = r"[+-]?\d+(?:[.,]\d+)*"
# Numbers that describe the experiment or the publication.
_INCIDENTAL = re.compile(
    rf"(?i)\b(?:table|tab|fig(?:ure)?|ref|eq|page|p|pp|vol|sheet|sample|compound)\.? ?\d+[\w.-]*"
    rf"|{_NUMBER}[ -]?(?:[mg]hz|t|tesla|k|kelvin|[°º] ?c|mm|%)(?!{_LETTER})|\b(?:19|20)\d\d-\d\d-\d\d|\((?:19|20)\d\d\)"
    rf"|\b\d\d?[./]\d\d?[./](?:19|20)\d\d|\b(?:rf|b1)\b[^\d;]*{_NUMBER} ?k?hz|\b2 ?(?:π|pi)"
)
_FREE_NUMBER = re.compile(rf"(?<![\w.,]){_NUMBER}(?![\w'-]|[.,]\d)|\d(?i:k?hz|ppm)")


def _clauses(text: str) -> list[str]:
    return re.split(r";|(?<=\w\w)[.,] ", text)


def holds_numbers(text: str) -> bool:
    """Whether a title or a note holds a number that might be a shift or a coupling.

    >>> holds_numbers("Table 2: 13C shifts of 2-butanol at 125.7 MHz"), holds_numbers("J(Ca, Cb) = 54 Hz")
    (False, True)
    """
    return bool(_FREE_NUMBER.search(_INCIDENTAL.sub(" ", text)))


def shifts_said_in_hz(text: str) -> bool:
    return any(HERTZ.search(c) and (SHIFTS.search(c) or not COUPLINGS.search(c)) for c in _clauses(text))


def other_unit(text: str, *, known_in_hz: bool = False) -> str | None:
    """A unit other than Hz that this text gives to the table's numbers. A quantity, such as the field, gives none.

    >>> other_unit("shifts in p.p.m."), other_unit("at 125.7 MHz; RF in kHz")
    ('p.p.m.', None)
    """
    for clause in _clauses(text):
        if _NOT_THE_TABLE.search(clause) and not _THE_TABLE.search(clause) and "ppm" not in clause.lower():
            continue
        if multiple := _MULTIPLE.search(clause):
            return multiple[0]
        for unit in OTHER_UNIT.finditer(clause):
            before = clause[: unit.start()]
            denied = known_in_hz and re.search(r"(?i)\b(?:from|not(?: in)?|than) $", before)
            # A reference such as "TMS at 0 ppm" is a quantity too, but suggests the unit unless the file denies it.
            quantity = re.search(r"(?<![\w^])\d[\d.,]*[ -]?$", before) and (known_in_hz or unit[0][0] not in "pP")
            if not denied and not quantity:
                return unit[0]
    return None


def heading_unit(heading: str, *, known_in_hz: bool) -> str | None:
    """The unit of a row or column of shifts, unless it is Hz. δ stands for ppm, and ω for rad/s."""
    if HERTZ.search(heading):
        return other_unit(heading)
    if stated := re.search(r"(?:[(\[/]| in )\s*(?!2 ?(?:π|pi)\)?$)([^)\]]+)", heading):
        return stated[1]
    implied = re.match(r"(?i)(δ|delta)(?!ν)|(?:ω|omega)(?!.*2 ?(?:π|pi))", heading)
    if implied and not known_in_hz:
        return f"{'ppm' if implied[1] else 'rad/s'}, going by the heading {heading!r}"
    return other_unit(heading)
