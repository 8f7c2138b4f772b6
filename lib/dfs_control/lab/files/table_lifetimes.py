"""T₁ and T₂ from the rows or columns of a molecule's table."""

from __future__ import annotations

import math
import re

from dfs_control.data.text import place
from dfs_control.lab.files.cell_numbers import Numbers
from dfs_control.lab.files.table_layout import Entry
from dfs_control.lab.files.table_words import HERTZ, LIFETIME
from dfs_control.lab.files.time_units import seconds_in, split_heading

_OWN_UNIT = re.compile(r"(.*[\d)]) ?([^\W\d]+)")
_NEVER = ("inf", "infinity", "∞")


def number_in(cell: str) -> str:
    """Without a unit of time."""
    return own[1] if (own := _OWN_UNIT.fullmatch(cell)) and seconds_in(own[2]) else cell


def _seconds(entry: Entry, numbers: Numbers) -> tuple[float, bool]:
    """The time, and whether its unit was stated. R₁ and R₂ are rates."""
    if entry.value.key in _NEVER:
        return math.inf, True
    text = number_in(entry.value.text)
    unit, value = entry.value.text[len(text) :].strip() or split_heading(entry.top.text)[1], numbers(text)
    if value <= 0:
        raise ValueError(f"{entry.top.text} must be positive, got {text}; leave the cell empty if it is not known")
    if entry.top.key.startswith("r"):
        if unit and not (HERTZ.fullmatch(unit) or re.fullmatch(r"1 ?/ ?s|/s|s ?\^?(?:-1|⁻¹)", unit)):
            raise ValueError(f"a relaxation rate must be in 1/s, got {unit!r}")
        return 1 / value, bool(unit)
    if not (size := seconds_in(unit or "s")):
        raise ValueError(f"{unit!r} is no unit of time; head it such as 'T2 (s)' or 'T2 (ms)'")
    return value * size, bool(unit)


def lifetimes(entries: list[Entry], keys: list[str], numbers: Numbers) -> tuple[list[list[float]], list[str]]:
    """T₁ and T₂ of the spins with these keys, and remarks on what was assumed."""
    found: list[dict[str, float]] = [{}, {}]
    remarks = []
    for entry in entries:
        heading = LIFETIME.fullmatch(split_heading(entry.top.text)[0])
        assert heading
        with place(entry.value.place):
            seconds, has_unit = _seconds(entry, numbers)
            if entry.side.key not in keys:
                raise ValueError(f"unknown label {entry.side.text!r}")
            if found[heading[1] in "2₂"].setdefault(entry.side.key, seconds) != seconds:
                raise ValueError(f"{entry.side.text} has another {entry.top.text} elsewhere")
        if not has_unit:
            remarks.append(
                f"{entry.top.text!r} has no unit, so it is read in {'1/s' if entry.top.key[0] == 'r' else 's'}"
            )
    return [[times.get(key, math.inf) for key in keys] for times in found], list(dict.fromkeys(remarks))
