"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

# The unit after a number: " Hz" in "54 Hz".
_HERTZ_SUFFIX = re.compile(r" ?(?:hz|hertz|cps)\b", re.IGNORECASE)
# The uncertainty of a number: "(2)" in "1200(2)" or "1.2(2)e3", and " ± 2" in "1200 ± 2".
_UNCERTAINTY = re.compile(
    r"(?<=\d) ?"  # after a digit,
    r"(?:\((?:± ?)?[\d.,]+\)|(?:±|\+/?-) ?[\d.,]+)"  # in brackets or after a plus-minus sign,
    r"(?=(?:[eE][+-]?\d+)?$)"  # and followed by an exponent at most
)
# A sign that stands apart from its number: "- " in "- 800".
_DETACHED_SIGN = re.compile(r"^([+-]) ")
# A number whose mark could set off either decimals or thousands: "1,234" or "1.234".
_FRACTION_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")


# For each decimal mark, a number that is written with it: "-1,200.5" or ".5e3", and "-1.200,5" or ",5e3". The other
# mark, a space or an apostrophe may set off thousands. The point comes first, so it wins a tie.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '\u2019{other}]\d{{3}})+(?![eE]))(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _bare_number(text: str) -> str:
    """The text without the unit Hz, an uncertainty, or a space after its sign."""
    text = _HERTZ_SUFFIX.sub("", text)
    text = _UNCERTAINTY.sub("", text)
    return _DETACHED_SIGN.sub(r"\1", text)


def _possible_marks(text: str) -> list[str]:
    """The decimal marks with which the text can be read as a number."""
    bare = _bare_number(text)
    return [mark for mark, number in _NUMBER.items() if number.fullmatch(bare)]


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark. It may carry an uncertainty and the unit Hz."""
    return bool(_possible_marks(text))


def is_bracketed(text: str) -> bool:
    """Whether the text is such as "(0.02)", as a spreadsheet may write a negative number."""
    return text[:1] + text[-1:] == "()" and is_number(text[1:-1]) and not text[1:-1].isdigit()


class NumberReader:
    """Reads the numbers of one table, which must all have the same decimal mark."""

    def __init__(self, texts: Iterable[str], delimiter: str) -> None:
        """The mark is that of most of the cells that can be read in only one way. With none, the delimiter may tell."""
        votes = [marks[0] for marks in map(_possible_marks, texts) if len(marks) == 1]
        self.mark = max(_NUMBER, key=(votes or ["," if delimiter == ";" else "."]).count)
        self.is_certain = bool(votes) or delimiter == ","

    def read(self, text: str) -> float:
        """The finite number in a cell. Anything else raises a ValueError."""
        bare = _bare_number(text)
        ambiguous = _FRACTION_OR_THOUSANDS.fullmatch(bare)
        if ambiguous and not (self.is_certain and ambiguous["mark"] == self.mark):
            mark = ambiguous["mark"]
            raise ValueError(
                f"{text!r} is ambiguous: {mark!r} may mark decimals or thousands; "
                f"write {bare.replace(mark, '')} or {bare.replace(mark, self.mark)}0"
            )
        if _NUMBER[self.mark].fullmatch(bare):
            ungrouped = re.sub(rf"[^\deE{self.mark}+-]", "", bare)
            value = float(ungrouped.replace(",", "."))
            if math.isfinite(value):
                return value
        elif is_bracketed(text):
            raise ValueError(f"the brackets in {text!r} may mean a negative number, or a doubtful one; remove them")
        elif is_number(text):
            raise ValueError(f"{text!r} has another decimal mark than the rest of the table, which uses {self.mark!r}")
        raise ValueError(f"{text!r} is not a number")
