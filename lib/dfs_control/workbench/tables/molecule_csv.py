"""Molecules as the tables that NMR papers print. docs/formats.md lists the forms.

`table_columns` makes blocks of headed columns, as `molecule_outline` and `molecule_matrix` direct it, and
`molecule_layout` gives the cells their roles. This module checks the result and makes the `SpinSystem`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial

from dfs_control.files.text import place
from dfs_control.nmr.spins import MOST_SPINS, SpinSystem
from dfs_control.workbench.tables.cell_numbers import NumberReader, is_number
from dfs_control.workbench.tables.molecule_layout import NO_HEADING, Entry, Layout, agreed
from dfs_control.workbench.tables.molecule_lifetimes import read_lifetimes
from dfs_control.workbench.tables.molecule_nuclei import HOW_TO_NAME, check_larmor_frequencies, read_nuclei
from dfs_control.workbench.tables.molecule_outline import PROPERTIES, read_outline
from dfs_control.workbench.tables.table_cells import Row, counts_up, keys_of, text_of, values_in
from dfs_control.workbench.tables.table_columns import quoted, skipped
from dfs_control.workbench.tables.table_words import (
    holds_numbers,
    other_unit,
    other_unit_of_heading,
    says_shifts_are_in_hz,
)

_WIDEST_SPECTRUM_HZ = 2e6  # more than the range of shifts of any nucleus that we know, at any field
# The advice that ends each message about shifts that were not found.
_NAME_THE_SHIFTS = "shifts that stand in their own row, column or block need a heading such as 'shift (Hz)'"


def _require_hz(layout: Layout, larmor_frequencies: list[Entry]) -> None:
    """Refuse a table if a note, a heading or a cell gives its shifts or couplings a unit other than Hz."""
    notes = list(filter(None, layout.notes))
    known_in_hz = any(says_shifts_are_in_hz(text_of(note)) for note in notes)
    shifts = layout.entries["shift"]
    units = [(note[0], other_unit(text_of(note), known_in_hz=known_in_hz)) for note in notes]
    units += [
        (heading.cell, other_unit_of_heading(heading.cell.text, known_in_hz=known_in_hz)) for _, heading, _ in shifts
    ]
    units += [
        (each.value, each.value.other_unit)
        for each in shifts + layout.entries["coupling"]
        if each not in larmor_frequencies
    ]
    for cell, unit in units:
        if unit:
            raise ValueError(
                f"line {cell.line}: this gives the unit {unit}, but a table is read in Hz and has no field; "
                "convert it and say Hz, or for ppm use TOML with [shifts_ppm] and spectrometer_mhz"
            )


def _may_hold_data(note: Row) -> bool:
    """Whether a note has a number that might be data. A lone quantity such as "125.7 MHz" is not one."""
    return len(values_in(note)) > 1 or any(is_number(cell.text) for cell in note) or holds_numbers(text_of(note))


def _require_known_labels(layout: Layout, labels: Row) -> None:
    """Refuse a label that is repeated or is no spin's. Beside a matrix, a spin must stand in it or in a pair."""
    for row in (layout.top, layout.side):
        for k, label in enumerate(row):
            if label.key in keys_of(row[:k]):
                # Labels along the top may have been copied from the side, and then their columns are not the file's.
                where = label.place if row is layout.top and layout.outline.label_keys else f"line {label.line}"
                raise ValueError(f"{where}: the label {label.text!r} is repeated")
    coupled = [cell for spin, heading, _ in layout.entries["coupling"] for cell in (spin, heading.cell)]
    known = [label for label in labels if not layout.top or label.key in keys_of(layout.top + coupled)]
    with_data = [entry.spin for role in ("shift", *PROPERTIES) for entry in layout.entries[role]]
    for cell in layout.side + layout.top + with_data + coupled:
        if cell.key not in keys_of(known):
            names = ", ".join(label.text for label in known)
            raise ValueError(f"line {cell.line}: unknown label {cell.text!r}; the labels are {names}")


def _spin_labels(layout: Layout) -> Row:
    """The spins in their order along the top, unless only the list of shifts has them all."""
    shifts = layout.entries["shift"]
    with_shift = list({entry.spin.key: entry.spin for entry in shifts}.values())
    labels = max(layout.top, with_shift, key=len)
    # Names and numbers with no heading and no couplings could be a list of anything.
    if not labels or (
        shifts and all(entry.heading is NO_HEADING for entry in shifts) and not layout.entries["coupling"]
    ):
        raise ValueError(
            "found no table of shifts and couplings; we read a square table in Hz, divided by commas, semicolons, "
            "tabs, bars or spaces, and our own TOML (see docs/formats.md)"
        )
    if len(labels) > MOST_SPINS:
        raise ValueError(f"line {labels[0].line}: a molecule may have at most {MOST_SPINS} spins, got {len(labels)}")
    _require_known_labels(layout, labels)
    for label in labels:
        if label.key not in keys_of(layout.side + with_shift):
            raise ValueError(
                f"after line {layout.side[-1].line}: there is no row for {label.text!r}; if that is no spin, remove "
                f"its column; {_NAME_THE_SHIFTS}"
            )
    return labels


def _bare(entry: Entry) -> str:
    return entry.value.number.removesuffix("MHz").strip()


def _read_hz(numbers: NumberReader, entry: Entry) -> float:
    if entry.value.other_unit == "MHz":
        return 1e6 * numbers.read(_bare(entry))
    return numbers.read(entry.value.text)


def _is_zero(numbers: NumberReader, entry: Entry) -> bool:
    with place(entry.value.place):
        return _read_hz(numbers, entry) == 0


def _read_shifts(
    layout: Layout, diagonal: list[Entry], labels: Row, numbers: NumberReader, alone: Collection[str]
) -> dict[str, float]:
    """The shift of each spin in Hz, from the diagonal or from a row, column or block of shifts.

    A spin that is `alone` of its nucleus is on its own carrier, and so needs none.
    """
    named = layout.entries["shift"]
    entries = named + [entry for entry in diagonal if not (named and _is_zero(numbers, entry))]  # zeros may be padding
    shifts_hz = agreed(
        entries, partial(_read_hz, numbers), "{spin} has the shift {here:.12g} here but {there:.12g} at {place}"
    )
    for label in layout.side + labels:
        if label.key not in shifts_hz and label.key not in alone:
            cause = " is missing" if named else f", on the diagonal, is missing; {_NAME_THE_SHIFTS}"
            raise ValueError(f"line {label.line}: the shift of {label.text}{cause}")
    return {label.key: shifts_hz.get(label.key, 0.0) for label in labels}


def _read_couplings(layout: Layout, keys: list[str], numbers: NumberReader) -> dict[tuple[str, ...], float]:
    """The coupling in Hz of each pair of spins. If both triangles give it, they must agree."""
    entries = []
    for side in (-1, 1):  # of the diagonal
        triangle = [
            entry
            for entry in layout.entries["coupling"]
            if side * keys.index(entry.spin.key) > side * keys.index(entry.heading.cell.key)
        ]
        if not all(_is_zero(numbers, entry) for entry in triangle):  # zeros may be padding
            entries += triangle
    conflict = "the triangles disagree: {heading}-{spin} is {here} here but {there} at {place}"
    return agreed(entries, partial(_read_hz, numbers), conflict, key=lambda entry: tuple(sorted(entry.keys)))


def _refuse_numbered_corner(layout: Layout) -> None:
    """Refuse a table without labels whose first row counts 0, 1, 2, ..., as those are surely labels and a corner."""
    first_row = [entry.value for entry in layout.entries["coupling"] if entry.spin.text == "S0"]
    if not layout.outline.label_keys and len(first_row) > 2 and counts_up(first_row[1:]):
        raise ValueError(f"line {first_row[0].line}: if these numbers are labels, leave the corner empty")


def _remarks(layout: Layout, system: SpinSystem) -> Iterator[str]:
    """On the numbers that were not used, and on signs that the table means something else."""
    unused = dict.fromkeys(repr(entry.heading.cell.text) for entry in layout.entries["other"])
    if unused:
        yield f"the numbers under {', '.join(unused)} are not used"
    names = system.labels
    if layout.outline.label_keys and "".join(names).isdigit() and max(map(int, names)) > 2 * len(names):
        yield f"the numbers {', '.join(names)} were taken for labels, as they stand on both sides"


def _refuse_guesses(layout: Layout, system: SpinSystem, unread: list[Row]) -> None:
    """Refuse a table that could be read only by guessing at a coupling or a nucleus."""
    given = {entry.keys for entry in layout.entries["coupling"]}
    for entry in layout.entries["NaN"]:
        if len(entry.keys) == 2 and entry.keys not in given:
            raise ValueError(
                f"{entry.value.place}: the coupling {entry.spin.text}-{entry.heading.cell.text} is NaN, and no other "
                "cell gives it; write its value, or 0 if there is none"
            )
    width_hz = 2 * max(system.shifts_hz)
    if width_hz > _WIDEST_SPECTRUM_HZ:
        raise ValueError(f"spins {width_hz / 1e6:.4g} MHz apart cannot be of one nucleus; {HOW_TO_NAME}")
    coupled = [{system.labels[a], system.labels[b]} for a, b in system.couplings_hz]
    for note in unread:
        named = set(re.findall(r"[^\s,;:=()\[\]-]+", text_of(note))) & set(system.labels)
        if len(named) == 2 and named not in coupled:
            raise ValueError(
                f"line {note[0].line} may give a coupling that the table lacks: {quoted(note)}; put it into the table, "
                "or remove the line"
            )


def parse_csv(text: str, name: str) -> tuple[SpinSystem, list[str]]:
    """The molecule in a table, and remarks on the numbers that were left out and on what was assumed."""
    layout = Layout(read_outline(text))
    entries = layout.entries
    diagonal = [entry for entry in entries["coupling"] if len(entry.keys) == 1]
    larmor_frequencies = [entry for entry in entries["shift"] + diagonal if entry.value.other_unit == "MHz"]
    _require_hz(layout, larmor_frequencies)
    labels = _spin_labels(layout)
    numbers = NumberReader(
        map(_bare, entries["shift"] + entries["coupling"] + entries["lifetime"]), layout.outline.delimiter
    )

    nuclei, inferred = read_nuclei(layout, labels)
    counts = Counter(nuclei)
    alone = {label.key: nucleus for label, nucleus in zip(labels, nuclei or [], strict=False) if counts[nucleus] == 1}
    shifts_hz = _read_shifts(layout, diagonal, labels, numbers, alone if len(labels) > 1 else ())
    _refuse_numbered_corner(layout)
    unread = sorted(filter(_may_hold_data, layout.notes), key=lambda note: note[0].line)
    if unread and len(labels) > max(1, len(alone)) and not any(shifts_hz.values()):
        raise ValueError(f"line {unread[0][0].line}: this holds numbers, and all shifts are 0; {_NAME_THE_SHIFTS}")
    lifetimes = read_lifetimes(layout, len(labels), numbers)
    check_larmor_frequencies(larmor_frequencies, alone, shifts_hz)
    couplings = _read_couplings(layout, list(shifts_hz), numbers)
    names = [label.text for label in labels]
    system = SpinSystem(shifts_hz.values(), couplings, labels=names, name=name, nuclei=nuclei, **lifetimes).centred()
    _refuse_guesses(layout, system, unread)
    return system, list(dict.fromkeys([*map(skipped, unread), *_remarks(layout, system), *inferred]))
