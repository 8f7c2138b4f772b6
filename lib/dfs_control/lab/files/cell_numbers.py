"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 or 1.234: a fraction, or thousands?
_UNCERTAINTY = re.compile(r"(?<=\d) ?(?:\((?:± ?)?[\d.,]+\)|(?:±|\+/?-) ?[\d.,]+)(?=(?:[eE][+-]?\d+)?$)")
_OTHER = {".": ",", ",": "."}


def _bare(cell: str) -> str:
    """Without its unit and its uncertainty."""
    bare = _UNCERTAINTY.sub("", re.sub(r"(?i) ?(?:hz|hertz|cps)\b", "", cell))
    return re.sub(r"^([+-]) ", r"\1", bare)


def _value(cell: str, mark: str) -> float | None:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[ '\u2019{_OTHER[mark]}]\d{{3}})+"
    if not re.fullmatch(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", cell):
        return None
    return float(re.sub(rf"[ '\u2019{_OTHER[mark]}]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(_value(_bare(cell), mark) is not None for mark in ".,")


class Numbers:
    """Reads the cells of one table, whose decimal mark is settled by those cells that can be read only one way."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        readings = ([mark for mark in ".," if _value(_bare(cell), mark) is not None] for cell in cells)
        proven = [marks[0] for marks in readings if len(marks) == 1]
        self.mark = max(".,", key=proven.count) if proven else "," if delimiter == ";" else "."

    def __call__(self, cell: str) -> float:
        bare = _bare(cell)
        if (grouped := _GROUPED.fullmatch(bare)) and grouped[1] != self.mark:
            raise ValueError(
                f"{cell!r} is ambiguous: {grouped[1]!r} may mark decimals or thousands; "
                f"write {bare.replace(grouped[1], '')} or {bare.replace(grouped[1], self.mark)}"
            )
        value = _value(bare, self.mark)
        if value is None and is_number(cell):
            raise ValueError(f"{cell!r} has another decimal mark than the rest of the table, which uses {self.mark!r}")
        if value is None or abs(value) == float("inf"):
            raise ValueError(f"{cell!r} is not a number")
        return value
