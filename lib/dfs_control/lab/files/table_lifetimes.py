"""T₁, T₂ and singlet lifetimes from a molecule's table, which may give the first two as the rates R₁ and R₂."""

from __future__ import annotations

import math
import re
from typing import Any

from dfs_control.data.text import place
from dfs_control.lab.files.cell_numbers import NumberReader
from dfs_control.lab.files.table_cells import SPACES, Cell, text_of
from dfs_control.lab.files.table_layout import Entry, Layout
from dfs_control.lab.files.table_words import (
    HERTZ,
    INFINITY,
    LIFETIME_NAME,
    seconds_in,
    split_heading,
    time_units_in_note,
    without_time_unit,
)

# The unit of a rate: "1/s", "/s", "s^-1" or "s⁻¹".
_PER_SECOND = re.compile(r"1 ?/ ?s|/s|s ?\^?(?:-1|⁻¹)")


def _is_rate(heading: Cell) -> bool:
    return heading.key.startswith("r")


def _argument(heading: Cell) -> str:
    """The argument of `SpinSystem` that the heading stands for."""
    name, _ = split_heading(heading.text)
    lifetime = LIFETIME_NAME.fullmatch(name)
    assert lifetime  # the layout lists no other headings as lifetimes
    return {None: "singlet_times", "1": "t1", "₁": "t1"}.get(lifetime["subscript"], "t2")


def _unit_of_heading(heading: Cell, layout: Layout) -> str:
    """The unit in the heading, or else in the cell under it, or else in a title or note. Empty if there is none."""
    _, unit = split_heading(heading.text)
    if unit or _is_rate(heading):
        return unit
    if layout.table.delimiter != SPACES:  # Spaces do not show which cell is under which.
        for cell in (cell for note in layout.notes for cell in note):
            is_under_heading = cell.line == heading.line + 1 and cell.column == heading.column
            if is_under_heading and seconds_in(cell.text.strip("()[]")):
                return cell.text.strip("()[]")
    transverse = _argument(heading) == "t2"
    units = [unit for note in layout.notes for unit in time_units_in_note(text_of(note), transverse=transverse)]
    if len(set(map(seconds_in, units))) > 1:
        raise ValueError(f"the notes give {heading.text} in {' and in '.join(units)}; head it such as 'T2 (ms)'")
    return units[0] if units else ""


def _read_seconds(entry: Entry, layout: Layout, numbers: NumberReader) -> tuple[float, bool]:
    """The relaxation time in seconds, and whether its unit was assumed. A cell's unit overrides its heading's."""
    if entry.value.key in INFINITY:
        if _is_rate(entry.heading):
            raise ValueError(f"{entry.heading.text} is a rate, and cannot be infinite; leave the cell empty for none")
        return math.inf, False
    number = without_time_unit(entry.value.text)
    cell_unit = entry.value.text.removeprefix(number).strip()
    unit = cell_unit or _unit_of_heading(entry.heading, layout)
    value = numbers.read(number)
    if value <= 0:
        raise ValueError(
            f"{entry.heading.text} must be positive, got {number}; leave the cell empty if it is not known"
        )
    if _is_rate(entry.heading):
        if unit and not (HERTZ.fullmatch(unit) or _PER_SECOND.fullmatch(unit)):
            raise ValueError(f"a relaxation rate must be in 1/s, got {unit!r}")
        return 1 / value, not unit
    seconds_per_unit = seconds_in(unit or "s")
    if seconds_per_unit is None:
        raise ValueError(f"{unit!r} is no unit of time; head it such as 'T2 (s)' or 'T2 (ms)'")
    return value * seconds_per_unit, not unit


def _singlet_times(times: dict[int, float], spins: int) -> dict[tuple[int, ...], float]:
    """The pairs, each of which has its lifetime under both its spins. With only two spins, one is enough."""
    pairs = {tuple(k for k in times if times[k] == time): time for time in times.values()}
    if spins == 2 and len(pairs) == 1:
        return {(0, 1): max(times.values())}
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("a singlet lifetime must stand with both spins of its pair, and no others; or use TOML")
    return pairs


def read_lifetimes(layout: Layout, spin_keys: list[str], numbers: NumberReader) -> tuple[dict[str, Any], list[str]]:
    """The lifetimes in seconds, as arguments of `SpinSystem`, and remarks on the units that were assumed."""
    arguments: dict[str, Any] = {"t1": {}, "t2": {}, "singlet_times": {}}
    remarks = []
    for entry in layout.lifetimes:
        times = arguments[_argument(entry.heading)]
        with place(entry.value.place):
            seconds, unit_was_assumed = _read_seconds(entry, layout, numbers)
            if entry.spin.key not in spin_keys:
                raise ValueError(f"unknown label {entry.spin.text!r}")
            first_given = times.setdefault(spin_keys.index(entry.spin.key), seconds)
            if first_given != seconds:
                raise ValueError(f"{entry.spin.text} has another {entry.heading.text} elsewhere")
        if unit_was_assumed:
            unit = "1/s" if _is_rate(entry.heading) else "s"
            remarks.append(f"{entry.heading.text!r} has no unit, so it is read in {unit}")
    arguments["singlet_times"] = _singlet_times(arguments["singlet_times"], len(spin_keys))
    return arguments, list(dict.fromkeys(remarks))
