"""T₁, T₂ and singlet lifetimes from a molecule's table, which may give the first two as the rates R₁ and R₂."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import Any

from dfs_control.workbench.tables.cell_numbers import NumberReader
from dfs_control.workbench.tables.molecule_layout import Entry, Layout, agreed
from dfs_control.workbench.tables.table_cells import text_of
from dfs_control.workbench.tables.table_columns import Column
from dfs_control.workbench.tables.table_words import (
    HERTZ,
    INFINITY,
    seconds_in,
    time_units_in_note,
)

# The unit of a rate: "1/s", "/s", "s^-1" or "s⁻¹".
_PER_SECOND = re.compile(r"1 ?/ ?s|/s|s ?\^?(?:-1|⁻¹)")


def _argument(heading: Column) -> str:
    """The argument of `SpinSystem` that the heading stands for."""
    subscript = re.match(r"[tr] ?([12₁₂])", heading.name)
    return {"1": "t1", "₁": "t1"}.get(subscript[1], "t2") if subscript else "singlet_times"


def _unit(entry: Entry, layout: Layout) -> str:
    """That in the cell, or else in or under its heading, or else in a title or note. Empty if there is none."""
    heading = entry.heading
    in_heading = () if heading.cell.key == "t_s" else heading.asides
    if entry.value.time_unit or in_heading or heading.name.startswith("r"):
        return entry.value.time_unit or "".join(in_heading[:1])
    transverse = _argument(heading) == "t2"
    units = [unit for note in layout.notes for unit in time_units_in_note(text_of(note), transverse=transverse)]
    if len(set(map(seconds_in, units))) > 1:
        raise ValueError(f"the notes give {heading.cell.text} in {' and in '.join(units)}; head it such as 'T2 (ms)'")
    return "".join(units[:1])


def _read_seconds(layout: Layout, numbers: NumberReader, entry: Entry) -> float:
    """The lifetime in seconds."""
    name = entry.heading.cell.text
    is_rate = entry.heading.name.startswith("r")
    if entry.value.key in INFINITY:
        if is_rate:
            raise ValueError(f"{name} is a rate, and cannot be infinite; leave the cell empty for none")
        return math.inf
    unit = _unit(entry, layout)
    value = numbers.read(entry.value.number)
    if value <= 0:
        raise ValueError(f"{name} must be positive, got {entry.value.number}; leave the cell empty if it is not known")
    if not unit:
        raise ValueError(f"{name!r} has no unit; head it such as '{name} ({'1/s' if is_rate else 's'})'")
    if is_rate:
        if not (HERTZ.fullmatch(unit) or _PER_SECOND.fullmatch(unit)):
            raise ValueError(f"a relaxation rate must be in 1/s, got {unit!r}")
        return 1 / value
    seconds_per_unit = seconds_in(unit)
    if seconds_per_unit is None:
        raise ValueError(f"{unit!r} is no unit of time; head it such as 'T2 (s)' or 'T2 (ms)'")
    return value * seconds_per_unit


def _singlet_times(times: dict[str, float], spins: int) -> dict[tuple[Any, ...], float]:
    """The pairs, each of which has its lifetime under both its spins. With only two spins, one is enough."""
    pairs = {tuple(k for k in times if times[k] == time): time for time in times.values()}
    if spins == 2 and len(pairs) == 1:
        return {(0, 1): max(times.values())}
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("a singlet lifetime must stand with both spins of its pair, and no others; or use TOML")
    return pairs


def read_lifetimes(layout: Layout, spins: int, numbers: NumberReader) -> dict[str, Any]:
    """The lifetimes in seconds, as arguments of `SpinSystem`."""
    arguments: dict[str, Any] = {}
    for name in ("t1", "t2", "singlet_times"):
        entries = [entry for entry in layout.entries["lifetime"] if _argument(entry.heading) == name]
        read = partial(_read_seconds, layout, numbers)
        arguments[name] = agreed(entries, read, "{spin} has another {heading} elsewhere")
    return arguments | {"singlet_times": _singlet_times(arguments["singlet_times"], spins)}
