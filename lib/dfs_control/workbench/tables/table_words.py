"""What the words in and around a table say: headings, units, and numbers that are not data."""

from __future__ import annotations

import re

_LETTER = r"[^\W\d_]"  # a letter of any alphabet: "a" or "ν"
_NUMBER = r"[+-]?\d+(?:[.,]\d+)*"  # "-800" or "1,200.5"
_TWO_PI = r"2 ?(?:π|pi)"  # "2π" or "2 pi"


def whole_words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that matches in any letter case, but not as part of a longer word."""
    return re.compile(rf"(?<!{_LETTER})(?:{pattern})(?!{_LETTER})", re.IGNORECASE)


NAN = ("nan", "<na>")  # as NumPy and pandas print a missing number, in lower case


# Names of quantities

_SHIFT = r"shifts?|offsets?|freq(?:uency|uencies|s)?|resonances?|nu|ν|delta|[δ∆]ν?|omega|ω"  # "offset" or "δν"
_COUPLING = r"j|couplings?"  # "J" or "couplings"
_SINGLET = r"t[ _]?(?:s|ₛ|lls|singlet)|singlet(?:[ _](?:life)?time)?"  # "T_S", "TLLS" or "singlet lifetime"
_RELAXATION = rf"[tr][ _]?[12₁₂](?!\d)|{_SINGLET}|relaxation|(?:line ?)?widths?|fwhm"  # "T2", "R_1" or "line width"

SHIFT_WORD = whole_words(_SHIFT)  # "shifts" in "Table 1: shifts in Hz"
COUPLING_WORD = whole_words(_COUPLING)  # "J" in "J (Hz)"
RELAXATION_WORD = whole_words(_RELAXATION)  # "T2" in "T2* (ms)"

# A relaxation time or rate: "T1", "T₂" or "R_2". It must match the whole name, as T2* and T1ρ are other quantities.
LIFETIME_NAME = re.compile(rf"[tr][ _]?[12₁₂]|{_SINGLET}", re.IGNORECASE)
# The heading of the spins' nuclei: "nucleus" or "Isotope".
NUCLEUS_HEADING = re.compile(r"nucle(?:us|i)|isotopes?|species", re.IGNORECASE)
# The start of a heading of shifts: "Chemical shift", "νi", "CS", or "f" in "f (Hz)".
SHIFT_HEADING = re.compile(
    r"(?:(?:chem(?:ical|\.)?|larmor|resonance|iso(?:tropic)?)[ _]?)?"
    rf"(?:{_SHIFT}|cs|[vf](?= ?[(\[/]))i?(?!{_LETTER})",
    re.IGNORECASE,
)
# The start of a heading of something other than shifts or couplings: "T2", "nucleus", "error" or "Comments".
AUXILIARY_HEADING = re.compile(
    rf"(?:{_RELAXATION}|{NUCLEUS_HEADING.pattern}"
    r"|err(?:or)?s?|uncertaint(?:y|ies)|±|\+/?-|σ"
    r"|temp(?:erature)?|field|conc(?:entration)?|solvent"
    r"|no\.?|#|index|multiplicity|notes?|comments?|remarks?|assignments?|groups?|ref(?:erence)?s?)"
    rf"(?!{_LETTER})",
    re.IGNORECASE,
)


# Units of time

# The ways to write each unit of time, with its length in seconds. There are two codes for µ.
_TIME_UNITS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|milliseconds?": 1e-3,
    "[uµμ]s|[uµμ]secs?|microseconds?": 1e-6,
    "ns|nsecs?|nanoseconds?": 1e-9,
    "mins?|minutes?": 60.0,
}
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］", "()[]")  # as East Asian keyboards type them
# A heading whose unit is set off: "T2 (ms)" and "T2 [ms]", or "time / us", "time, us" and "time in us".
_NAME_AND_UNIT = re.compile(r"(?P<name>.+?) ?(?:[(\[](?P<bracketed>[^)\]]*)[)\]]|(?:/|,| in )(?P<trailing>.+))")
# A number with a word after it: "4 ms" or "4.0(2)ms".
NUMBER_AND_WORD = re.compile(r"(?P<number>.*[\d)]) ?(?P<word>[^\W\d]+)")
# A heading whose last word may be a unit: "t_ms", "time ms", or "time..ms." as R writes it.
_NAME_AND_LAST_WORD = re.compile(r"(?P<name>.+?)[ _.]+(?P<word>[^\W_]+)\.?")


def seconds_in(unit: str, *, on_console: bool = False) -> float | None:
    """The length of a unit of time in seconds, or None if it is not a unit of time. A console writes 20m for 20 ms.

    >>> seconds_in("µs"), seconds_in("Hz")
    (1e-06, None)
    """
    if on_console and unit in ("m", "u", "n"):
        unit += "s"
    return next((seconds for spelling, seconds in _TIME_UNITS.items() if re.fullmatch(spelling, unit.lower())), None)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading. The unit is empty if there is none.

    >>> [split_heading(text) for text in ("T2 (ms)", "total time / us", "t_ms", "T2")]
    [('T2', 'ms'), ('total time', 'us'), ('t', 'ms'), ('T2', '')]
    """
    heading = heading.translate(_FULL_WIDTH_BRACKETS)
    parts = _NAME_AND_UNIT.fullmatch(heading)
    if parts:
        unit = parts["bracketed"] or parts["trailing"] or ""
        return parts["name"], unit.strip().removeprefix("in ")
    parts = _NAME_AND_LAST_WORD.fullmatch(heading)
    if parts and seconds_in(parts["word"]):
        return parts["name"], parts["word"]
    return heading, ""


INFINITY = ("inf", "infinity", "∞")  # the ways to write that a spin does not relax

_TIME_NAME = r"(?:t[ _]?[12₁₂]|relaxation)"  # "T2" or "relaxation"
# A unit that a note gives to relaxation times: "T1 and T2 are in ms", "relaxation times (ms)" or "T2 / ms".
_TIMES_AND_UNIT = re.compile(
    rf"\b(?P<names>{_TIME_NAME}(?:(?:,? |, ?|/| and | & ){_TIME_NAME})*)"
    r"(?: (?:times?|values?|constants?|is|are|given))*"
    rf"(?::? in | ?[(\[/:] ?(?:in )?)(?P<unit>{_LETTER}+)",
    re.IGNORECASE,
)


def time_units_in_note(text: str, *, transverse: bool) -> list[str]:
    """The units that a title or a note gives to T₂, or else to T₁.

    >>> time_units_in_note("T1 in s, T2 in ms; T2* in us", transverse=True)
    ['ms']
    """
    units = []
    for statement in _TIMES_AND_UNIT.finditer(text):
        names = statement["names"]
        names_t1 = "1" in names or "₁" in names
        names_t2 = "2" in names or "₂" in names
        applies = names_t1 == names_t2 or names_t2 == transverse  # It names both, neither, or the right one.
        if applies and seconds_in(statement["unit"]):
            units.append(statement["unit"])
    return units


# Units of shifts and couplings

HERTZ = whole_words(r"hz|hertz|cps|c/s")  # "Hz" in "54 Hz", but not in "54 kHz"
# A unit other than Hz that shifts or couplings might be given in.
OTHER_UNIT = whole_words(
    r"p\.? ?p\.? ?[mb]\.?|parts?[ -]per[ -][mb]illion"  # "ppm", "p.p.b." or "parts per million"
    r"|м\. ?д\.?|[км]гц"  # "м.д." or "кГц", which are ppm and kHz in Russian
    r"|[kmgtµμu][. -]?(?:hz|hertz)|(?:kilo|mega|giga|milli)[ -]?(?:hz|hertz|cycles?)"  # "kHz" or "megacycles"
    r"|[km]c(?:ps|/s)|kc"  # "kc/s"
    r"|[km]?rad(?:ian)?s?(?: ?(?:/|per) ?m?s(?:ec(?:ond)?)?)?|angular"  # "rad/s" or "radians per second"
    r"|(?:m?s|sec|cm) ?\^?\(?\{?(?:-1|⁻¹)|1/(?:m?s|sec|cm)"  # "s^-1" or "1/cm"
    r"|wavenumbers?|gauss|(?:milli)?tesla|(?-i:mT|[nµμm]?eV)"  # "gauss", or "mT" and "meV" in just that letter case
)
# Hz with a factor.
_MULTIPLE_OF_HERTZ = re.compile(
    r"(?:\bin|\bunits? of|[×x*/(\[]) ?"  # "in 100 Hz" or "×10^3 Hz", with the next line
    r"(?:10+|10 ?\^ ?-?\d|10[⁻²³⁴⁶]+|1e-?\d|0\.0*1) ?(?:hz|hertz)\b"
    rf"|\b(?:hz|hertz) ?[×x*/] ?(?:10|{_TWO_PI})"  # "Hz × 10" or "Hz/2π"
    rf"|(?<!/)(?<!/ )\b{_TWO_PI} ?[×x*·]? ?hz"  # "2π Hz", but not in "ω/2π Hz"
    r"|\b(?:tens|hundreds|thousands) of (?:hz|hertz)"  # "tens of Hz"
    r"|\bunits of (?!hz|hertz)\S+(?: \S*hz)?",  # "units of J" or "units of 50 Hz"
    re.IGNORECASE,
)
# A word for something that has a unit of its own: "RF" in "RF in kHz".
_OTHER_SUBJECT = whole_words(
    rf"rf|r\.f\.|b[01]|fields?|spectrometer|nutation|rabi|power|pulses?|sweep|mas|{_RELAXATION}"
)
# A word for the table's own numbers: "All" and "values" in "All values in kHz".
_TABLE_SUBJECT = whole_words(rf"shifts?|offsets?|nu|ν|δ|{_COUPLING}|values|entries|diagonal|all|ppm")
# The end of a clause: ";", or ", " and ". " after a word. The ". " of "p.p.m. " follows a single letter, and is none.
_CLAUSE_END = re.compile(r";|(?<=\w\w)[.,] ")
# The last words before a unit that is said not to apply: "from " in "converted from ppm", or "not in ".
_ENDS_IN_DENIAL = re.compile(r"\b(?:from|not(?: in)?|than) $", re.IGNORECASE)
# The number before a unit that belongs to that number alone: "125.7 " in "at 125.7 MHz".
_ENDS_IN_NUMBER = re.compile(r"(?<![\w^])\d[\d.,]*[ -]?$")
# Whatever stands in the place of a heading's unit: "a.u." in "shift (a.u.)", but not "2π" in "ω/2π".
_STATED_UNIT = re.compile(rf"(?:[(\[/]| in )\s*(?!{_TWO_PI}\)?$)(?P<unit>[^)\]]+)")


# The units that symbols have by convention: "δ" but not "δν", and "ω" but not "ω/2π".
_IMPLIED_UNITS = {"(?:δ|delta)(?!ν)": "ppm", f"(?:ω|omega)(?!.*{_TWO_PI})": "rad/s"}


def says_shifts_are_in_hz(text: str) -> bool:
    """Whether a clause of this title or note gives the unit Hz, and not just for the couplings."""
    in_hz = filter(HERTZ.search, _CLAUSE_END.split(text))
    return any(SHIFT_WORD.search(clause) or not COUPLING_WORD.search(clause) for clause in in_hz)


def other_unit(text: str, *, known_in_hz: bool = False) -> str | None:
    """A unit other than Hz that this text gives to the table's numbers. A quantity, such as the field, gives none.

    `known_in_hz` is true if the file says somewhere that its shifts are in Hz.

    >>> other_unit("shifts in p.p.m."), other_unit("at 125.7 MHz; RF in kHz")
    ('p.p.m.', None)
    """
    for clause in _CLAUSE_END.split(text):
        if _OTHER_SUBJECT.search(clause) and not _TABLE_SUBJECT.search(clause):
            continue
        multiple = _MULTIPLE_OF_HERTZ.search(clause)
        if multiple:
            return multiple[0]
        for unit in OTHER_UNIT.finditer(clause):
            before = clause[: unit.start()]
            if _ENDS_IN_NUMBER.search(before):  # It is that number's alone, though "TMS at 0 ppm" suggests ppm.
                applies = unit[0][0] in "pP" and not known_in_hz
            else:
                applies = not (known_in_hz and _ENDS_IN_DENIAL.search(before))
            if applies:
                return unit[0]
    return None


def other_unit_of_heading(heading: str, *, known_in_hz: bool) -> str | None:
    """The unit of a row or column of shifts, unless it is Hz. δ stands for ppm, and ω for rad/s."""
    if not HERTZ.search(heading):
        stated = _STATED_UNIT.search(heading)
        if stated:
            return stated["unit"]
        for symbol, unit in _IMPLIED_UNITS.items():
            if not known_in_hz and re.match(symbol, heading.lower()):
                return f"{unit}, going by the heading {heading!r}"
    return other_unit(heading)


# Numbers in titles and notes

# A number that describes the experiment or the publication.
_INCIDENTAL_NUMBER = re.compile(
    r"\b(?:table|tab|fig(?:ure)?|ref|eq|page|p|pp|vol|sheet|sample|compound)\.? ?\d+[\w.-]*"  # "Table 2" or "p. 14"
    rf"|{_NUMBER}[ -]?(?:[mg]hz|t|tesla|k|kelvin|[°º] ?c|mm|%)(?!{_LETTER})"  # "125.7 MHz", "298 K" or "5 mm"
    r"|\b(?:19|20)\d\d-\d\d-\d\d|\((?:19|20)\d\d\)"  # "2005-06-30" or "(2005)"
    r"|\b\d\d?[./]\d\d?[./](?:19|20)\d\d"  # "30.6.2005"
    rf"|\b(?:rf|b1)\b[^\d;]*{_NUMBER} ?k?hz"  # "RF amplitude 10 kHz"
    rf"|\b{_TWO_PI}",  # "2π"
    re.IGNORECASE,
)
# A number that is not part of a name: "54" in "J = 54" or "4Hz" in "54Hz", but nothing in "13C" or "2-butanol".
_FREE_NUMBER = re.compile(rf"(?<![\w.,]){_NUMBER}(?![\w'-]|[.,]\d)|\d(?i:k?hz|ppm)")


def holds_numbers(text: str) -> bool:
    """Whether a title or a note holds a number that might be data, such as a shift or a coupling.

    >>> holds_numbers("Table 2: 13C shifts of 2-butanol at 125.7 MHz"), holds_numbers("J(Ca, Cb) = 54 Hz")
    (False, True)
    """
    remainder = _INCIDENTAL_NUMBER.sub(" ", text)
    return bool(_FREE_NUMBER.search(remainder))
