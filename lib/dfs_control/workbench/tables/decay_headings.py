"""What one heading in a table of decays says: its quantity, its unit and its number of π pulses."""

from __future__ import annotations

import re
from enum import Enum

from dfs_control.workbench.tables.table_cells import Cell
from dfs_control.workbench.tables.table_columns import Column, aside
from dfs_control.workbench.tables.table_words import seconds_in


class Quantity(Enum):
    TIME = "time"
    SPACING = "spacing"  # It is not read. It is recognised so that the total time can be asked for.
    PULSES = "pulses"
    COUNT = "count"  # of pulses, but perhaps of photons, scans or rows
    SIGNAL = "signal"
    SIGMA = "sigma"
    OTHER = "other"


def _whole_words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<!\w)(?:{pattern})(?!\w)")


WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]0*)?")  # "16", or "16.0" as pandas writes it

# All patterns are for text in lower case, with spaces for underscores.

# A word that only says which total time is meant: "evolution" in "total evolution time".
_KIND_OF_TIME = r"total|free|evolution|precession|dephasing|sequence|echo|decay"
_TWO_TAU = r"2 ?[*×x]? ?(?:tau|τ)"  # the total time of one echo
# The quantities whose name must be the whole heading, because "pulse time" and "pulse length" are something else.
_WHOLE_NAMES = {
    # "t" or "total time"
    Quantity.TIME: re.compile(rf"(?:(?:{_KIND_OF_TIME}) ?)*(?:t|times?(?:[ .]?\d)?|durations?)(?: total)?|{_TWO_TAU}"),
    # "tau" or "pulse spacing"
    Quantity.SPACING: re.compile(r"(?:pulse |echo )?(?:tau|τ|delay|spacing)(?: time)?"),
    # "pulses", "pulse count" or "number of π pulses"
    Quantity.PULSES: re.compile(
        r"n ?(?:pi|π)|(?:(?:n|num|number|no\.?) ?)?(?:of )?(?:(?:π|pi|180°?)[ -]?)?pulses?(?: count)?"
        r"|echo(?:es)? ?(?:number|no\.?|index|count|#)|(?:n|num|number of) ?echoes|echoes"
    ),
    Quantity.COUNT: re.compile(r"n|counts?"),
}
_SIGNAL_WORD = _whole_words(r"signals?|intensity|amplitude|coherence|integral|magneti[sz]ation|area|height")
_SIGMA_WORD = _whole_words(
    r"sigma|σ|(?:standard |std\.? ?)?err(?:or)?s?(?: bars?)?|standard deviation|std?\.? ?dev\.?|std|s\.?d\.?|sem"
    r"|uncertainty|±|\+/-"
)
# The usual names of a time, a signal and an error. A column with such a name is preferred to one with any other.
_PLAIN_NAME = re.compile(
    r"(?:(?:total|evolution|echo|decay) )?(?:t|times?|durations?)"
    r"|signals?|intensity|amplitude|coherence|integral"
    r"|sigma|σ|err(?:or)?s?|std|s\.?d\.?|uncertainty|±"
)
# A word that leaves a signal what it is.
_QUALIFIER = _whole_words(r"norm(?:ali[sz]ed)?|measured|mean|averaged?|integrated|peak|nmr|decay|of|the")
_SIGNAL_UNIT = _whole_words(r"%|percent|pct|[mµμun]?v|counts|a\.? ?u\.?|arb(?:\.|itrary)?(?: ?u(?:nits?|\.)?)?")
_TEMPERATURE_UNIT = re.compile(r"[mµμun]?k|kelvin|(?:[°º]|deg) ?[cf]|c|celsius")  # it shows that "T" is no time
_WORD = re.compile(r"[^\W\d]+|\d+")  # "cpmg" and "4" in "cpmg4"

# The names of trains. Each must have equally spaced π pulses; the phases of ideal pulses do not matter.
_PI = r"(?:(?:π|pi)[ -]?)?"
# "16 pulses" or "1 π pulse". "8 pulse" must be the whole name, as a "2 pulse echo" and a "90 pulse" are other things.
_STATED_COUNT = _whole_words(rf"(?<![./])(\d+) ?{_PI}pulses|(1) ?{_PI}pulse|^(\d+) ?{_PI}pulse(?= ?[(\[,/]|$)")
# "cpmg 8" or "cpmg (8)", but not "cpmg 2.5" or "cpmg 2 ms".
_CPMG = _whole_words(r"cpmg[ =-]*(\d+)(?!\.\d| ?(?:[mµμun]?s|k?hz)\b)|cpmg ?\((\d+)\)")
_XY = _whole_words(r"xy[ -]?(?P<cycle>\d+)(?:[ -](?P<suffix>\d+))?")  # "xy8", "xy-16" or "xy8-4"
_FREE_DECAY = _whole_words(r"fid|free(?: induction)?(?: decay)?|ramsey")
_N_EQUALS = _whole_words(r"n[ =-]*(\d+)")  # "n=8"
_ECHO = _whole_words(r"(?:hahn|spin)?[ -]?echo|hahn")
# The name of a train that does not say how many pulses it has: "cpmg", "xy8-n" or "xy8x4".
_FAMILY = _whole_words(r"cpmg(?:[ -]?n)?|xy[ -]?\d+(?:[ x×*^-]*(?:\d+|[nkm]))?")
_TRAIN_NAMES = (_STATED_COUNT, _CPMG, _FAMILY, _FREE_DECAY, _ECHO)


def _xy_count(name: re.Match[str]) -> int | None:
    """XY8 is one cycle of 8 pulses. In XY8-N, some authors count cycles and others pulses."""
    if re.search(r"\d|\b[nkm]\b", _XY.sub(" ", name.string)):
        return None  # another number, as in "XY8 (N=4)", may count cycles
    cycle = int(name["cycle"])
    cycles = int(name["suffix"] or 1)
    may_count_pulses = cycle == 0 or cycles % cycle == 0
    return None if may_count_pulses else cycle * cycles


def _pulse_count(text: str) -> int | None:
    """The number of π pulses that a text stands for, if it is clear. A stated number beats a name."""
    stated = _STATED_COUNT.search(text) or _CPMG.search(text)
    if stated:
        return int(next(filter(None, stated.groups())))
    xy = _XY.search(text)
    if xy:
        return _xy_count(xy)
    if _FREE_DECAY.search(text):
        return 0
    n_equals = _N_EQUALS.search(text)
    if n_equals:
        return int(n_equals[1])
    if _ECHO.search(text) and not _FAMILY.search(text):
        return 1
    return None


def _words_without(text: str, *patterns: re.Pattern[str]) -> set[str]:
    for pattern in patterns:
        text = pattern.sub(" ", text)
    return set(_WORD.findall(text))


class Heading(Column):
    """A column, with what its heading says about decays."""

    @property
    def quantity(self) -> Quantity:
        """What the name says, unless the unit contradicts it."""
        named = next((quantity for quantity, names in _WHOLE_NAMES.items() if names.fullmatch(self.name)), None)
        if named in (Quantity.TIME, Quantity.SPACING):
            is_temperature = any(map(_TEMPERATURE_UNIT.fullmatch, self.asides))
            return Quantity.OTHER if is_temperature else named
        if self.time_units:
            return Quantity.OTHER
        is_signal = self.is_curve or _SIGNAL_WORD.search(self.name)
        if _SIGMA_WORD.search(self.name) or (is_signal and any(map(_SIGMA_WORD.fullmatch, self.asides))):
            return Quantity.SIGMA
        return named or (Quantity.SIGNAL if is_signal else Quantity.OTHER)

    @property
    def is_two_tau(self) -> bool:
        return bool(re.fullmatch(_TWO_TAU, self.name))

    @property
    def pulse_count(self) -> int | None:
        return _pulse_count(self.text)

    @property
    def names_train(self) -> bool:
        return self.pulse_count is not None or bool(_FAMILY.search(self.text))

    @property
    def is_curve(self) -> bool:
        """Whether this is the name of a train, as "FID" and "echo signal" are, and "FID fit" is not."""
        return self.names_train and not self._strange_words(self.name)

    @property
    def is_plain(self) -> bool:
        return bool(_PLAIN_NAME.fullmatch(self.name))

    @property
    def is_bare_error(self) -> bool:
        """Whether this is an error that does not say of what."""
        return bool(_SIGMA_WORD.fullmatch(self.name)) and not self.names_train

    @property
    def has_strange_words(self) -> bool:
        return bool(self._strange_words(self.text))

    @property
    def has_strange_number(self) -> bool:
        """Whether a number that we do not understand may be the count, as in "echo (16)"."""
        return any(map(str.isdigit, self._strange_words(self.text)))

    @property
    def is_any_echo(self) -> bool:
        """Whether this is such as "echo amplitude", which any train has."""
        return bool(_ECHO.search(self.name) and _SIGNAL_WORD.search(self.name)) and self.pulse_count == 1

    @property
    def signal_unit(self) -> str:
        """The unit, if it fixes a scale, as % and mV do."""
        for unit in _SIGNAL_UNIT.findall(self.text):
            if unit in ("%", "percent", "pct"):
                return "%"
            if unit.endswith("v"):
                return unit.replace("μ", "u")
        return ""

    def may_be_error_of(self, signal: Heading) -> bool:
        """Whether all else that this error's heading says is true of that signal."""
        if self.names_train and self.pulse_count != signal.pulse_count:
            return False
        subject = _words_without(self.name, _SIGMA_WORD, _SIGNAL_UNIT) - {"signal", "of", "the"}
        return subject <= _words_without(signal.text)

    def _strange_words(self, text: str) -> set[str]:
        """The words that we do not know. An "n=3" that is not the pulse count, as in "FID (n=3)", is among them."""
        rest = _N_EQUALS.sub(lambda match: " " if int(match[1]) == self.pulse_count else match[0], text)
        return _words_without(rest, *_TRAIN_NAMES, _SIGNAL_WORD, _QUALIFIER, _SIGNAL_UNIT)


def is_unit(cell: Cell) -> bool:
    """Whether a cell holds only a unit of time or of a signal, such as "ms" or "[%]"."""
    return bool(seconds_in(aside(cell)) or _SIGNAL_UNIT.fullmatch(aside(cell)))
