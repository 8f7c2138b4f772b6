"""Molecules as the tables that NMR papers print. docs/formats.md lists the forms.

`table_blocks` finds the delimiter and the blocks of numbers, `table_matrix` labels the matrix of couplings, and
`table_layout` sorts the cells by what they mean. This module checks the result and makes the `SpinSystem`, with
`table_lifetimes` for relaxation and `table_nuclei` for the nuclei.
"""

from __future__ import annotations

from dfs_control.data.text import place
from dfs_control.lab.files.cell_numbers import NumberReader, is_number
from dfs_control.lab.files.table_blocks import read_table
from dfs_control.lab.files.table_cells import Cell, Row, keys_of, remarks_on_unread_numbers, text_of, values_in
from dfs_control.lab.files.table_layout import NO_HEADING, Entry, Layout
from dfs_control.lab.files.table_lifetimes import read_lifetimes
from dfs_control.lab.files.table_nuclei import (
    check_larmor_frequencies,
    is_in_mhz,
    read_nuclei,
    remarks_on_distant_shifts,
    without_mhz,
)
from dfs_control.lab.files.table_words import (
    holds_numbers,
    other_unit,
    other_unit_of_heading,
    says_shifts_are_in_hz,
    without_time_unit,
)
from dfs_control.nmr.spins import MOST_SPINS, SpinSystem

# The advice that ends each message about shifts that were not found.
_NAME_THE_SHIFTS = "shifts that stand in their own row, column or block need a heading such as 'shift (Hz)'"


# Units and notes


def _diagonal(layout: Layout) -> list[Entry]:
    return [entry for entry in layout.couplings if entry.spin.key == entry.heading.key]


def _larmor_frequencies(layout: Layout) -> list[Entry]:
    """The cells that stand in the place of a shift and are in MHz."""
    return [entry for entry in layout.shifts + _diagonal(layout) if is_in_mhz(entry.value)]


def _require_hz(layout: Layout) -> None:
    """Refuse a table if a note, a heading or a cell gives its shifts or couplings a unit other than Hz."""
    notes = [note for note in layout.notes if note]
    known_in_hz = any(says_shifts_are_in_hz(text_of(note)) for note in notes)
    lines_and_units = []
    for note in notes:
        unit = other_unit(text_of(note), known_in_hz=known_in_hz)
        lines_and_units.append((note[0].line, unit))
    for entry in layout.shifts:
        unit = other_unit_of_heading(entry.heading.text, known_in_hz=known_in_hz)
        lines_and_units.append((entry.heading.line, unit))
    larmor_frequencies = _larmor_frequencies(layout)
    entries = [entry for entry in layout.shifts + layout.couplings if entry not in larmor_frequencies]
    lines_and_units += [(entry.value.line, entry.value.other_unit) for entry in entries]
    for line, unit in lines_and_units:
        if unit:
            raise ValueError(
                f"line {line}: this gives the unit {unit}, but a table is read in Hz and has no field; "
                "convert it and say Hz, or for ppm use TOML with [shifts_ppm] and spectrometer_mhz"
            )


def _may_hold_data(note: Row) -> bool:
    """Whether a note has a number that might be data. A lone quantity such as "125.7 MHz" is not one."""
    values = values_in(note)
    return len(values) > 1 or any(is_number(cell.text) for cell in values) or holds_numbers(text_of(note))


# Labels


def _first_repeated(labels: Row) -> Cell | None:
    seen = set()
    for label in labels:
        if label.key in seen:
            return label
        seen.add(label.key)
    return None


def _require_distinct_labels(layout: Layout) -> None:
    repeated = _first_repeated(layout.top)
    if repeated:
        # Labels along the top may have been copied from the side, and then their columns are not those of the file.
        where = repeated.place if layout.table.label_keys else f"line {repeated.line}"
        raise ValueError(f"{where}: the label {repeated.text!r} is repeated")
    repeated = _first_repeated(layout.side)
    if repeated:
        raise ValueError(f"line {repeated.line}: the label {repeated.text!r} is repeated")


def _require_known_labels(layout: Layout, labels: Row, shift_labels: Row) -> None:
    """Refuse a label that is not a spin's. Beside a matrix, a spin must also stand in it or in a list of pairs."""
    coupled = [cell for entry in layout.couplings for cell in (entry.spin, entry.heading)]
    known_keys = keys_of(labels)
    if layout.top:
        known_keys &= keys_of(layout.top + coupled)
    for cell in layout.side + layout.top + shift_labels + coupled:
        if cell.key not in known_keys:
            names = ", ".join(label.text for label in labels if label.key in known_keys)
            raise ValueError(f"line {cell.line}: unknown label {cell.text!r}; the labels are {names}")


def _require_a_row_each(layout: Layout, labels: Row, shift_labels: Row) -> None:
    keys_with_row = keys_of(layout.side + shift_labels)
    for label in labels:
        if label.key not in keys_with_row:
            raise ValueError(
                f"after line {layout.side[-1].line}: there is no row for {label.text!r}; if that is no spin, remove "
                f"its column; {_NAME_THE_SHIFTS}"
            )


def _spin_labels(layout: Layout) -> Row:
    """The spins in their order along the top, unless only the list of shifts has them all."""
    _require_distinct_labels(layout)
    label_of_key = {entry.spin.key: entry.spin for entry in layout.shifts}
    shift_labels = list(label_of_key.values())
    labels = shift_labels if len(shift_labels) > len(layout.top) else layout.top
    # Names and numbers with no heading and no couplings could be a list of anything.
    shifts_lack_heading = bool(layout.shifts) and all(entry.heading is NO_HEADING for entry in layout.shifts)
    if not labels or (shifts_lack_heading and not layout.couplings):
        raise ValueError(
            "found no table of shifts and couplings; we read a square table in Hz, divided by commas, semicolons, "
            "tabs, bars or spaces, and our own TOML (see docs/formats.md)"
        )
    if len(labels) > MOST_SPINS:
        raise ValueError(f"line {labels[0].line}: a molecule may have at most {MOST_SPINS} spins, got {len(labels)}")
    _require_known_labels(layout, labels, shift_labels)
    _require_a_row_each(layout, labels, shift_labels)
    return labels


def _refuse_numbered_corner(layout: Layout) -> None:
    """Refuse a table without labels whose first row counts 0, 1, 2, ..., as those are surely labels and a corner."""
    if layout.table.label_keys or not layout.side or layout.side[0].text != "S0":
        return
    first_row = [entry.value.text for entry in layout.couplings if entry.spin is layout.side[0]]
    after_corner = first_row[1:]
    from_zero = [str(index) for index in range(len(after_corner))]
    from_one = [str(index + 1) for index in range(len(after_corner))]
    if len(after_corner) > 1 and after_corner in (from_zero, from_one):
        raise ValueError(f"line {layout.side[0].line}: if these numbers are labels, leave the corner empty")


def _remarks_on_numeric_labels(layout: Layout, names: list[str]) -> list[str]:
    """A remark if the labels are whole numbers too large to be a numbering of the spins."""
    if not layout.table.label_keys or not all(name.isdigit() for name in names):
        return []
    if max(map(int, names)) <= 2 * len(names):
        return []
    return [f"the numbers {', '.join(names)} were taken for labels, as they stand on both sides"]


# Shifts and couplings


def _read_hz(entry: Entry, numbers: NumberReader) -> float:
    with place(entry.value.place):
        hz_per_unit = 1e6 if is_in_mhz(entry.value) else 1.0
        return hz_per_unit * numbers.read(without_mhz(entry.value.text))


def _read_shifts(layout: Layout, labels: Row, numbers: NumberReader, alone: set[str]) -> list[float]:
    """The shift of each spin in Hz, from the diagonal or from a row, column or block of shifts.

    A spin that is `alone` of its nucleus is on its own carrier, and so needs none.
    """
    diagonal = _diagonal(layout)
    if layout.shifts:
        diagonal = [entry for entry in diagonal if _read_hz(entry, numbers) != 0]  # zeros are padding
    entry_of_spin: dict[str, Entry] = {}
    for entry in layout.shifts + diagonal:
        first = entry_of_spin.setdefault(entry.spin.key, entry)
        if _read_hz(first, numbers) != _read_hz(entry, numbers):
            raise ValueError(
                f"{entry.value.place}: {entry.spin.text} has the shift {entry.value.text} here "
                f"but {first.value.text} at {first.value.place}"
            )
    for label in layout.side + labels:
        if label.key in entry_of_spin or label.key in alone:
            continue
        if layout.shifts:
            raise ValueError(f"line {label.line}: the shift of {label.text} is missing")
        raise ValueError(
            f"line {label.line}: the shift of {label.text}, on the diagonal, is missing; {_NAME_THE_SHIFTS}"
        )
    return [_read_hz(entry_of_spin[label.key], numbers) if label.key in entry_of_spin else 0.0 for label in labels]


def _triangles(layout: Layout, labels: Row) -> list[list[tuple[tuple[int, int], Entry]]]:
    """The entries above the diagonal and those below it, each with its pair of spins (i, j), where i < j."""
    index_of_key = {label.key: index for index, label in enumerate(labels)}
    upper = []
    lower = []
    for entry in layout.couplings:
        row = index_of_key[entry.spin.key]
        column = index_of_key[entry.heading.key]
        if row < column:
            upper.append(((row, column), entry))
        elif row > column:
            lower.append(((column, row), entry))
    return [upper, lower]


def _read_couplings(layout: Layout, labels: Row, numbers: NumberReader) -> dict[tuple[int, int], float]:
    """The coupling in Hz of each pair of spins (i, j), where i < j. If both triangles give it, they must agree."""
    couplings: dict[tuple[int, int], float] = {}
    places: dict[tuple[int, int], str] = {}
    for triangle in _triangles(layout, labels):
        values_hz = [_read_hz(entry, numbers) for _, entry in triangle]
        if not any(values_hz):
            continue  # a triangle of zeros is padding
        for (pair, entry), value_hz in zip(triangle, values_hz, strict=True):
            if pair not in couplings:
                couplings[pair] = value_hz
                places[pair] = entry.value.place
            elif couplings[pair] != value_hz:
                name = "-".join(labels[index].text for index in pair)
                raise ValueError(
                    f"{entry.value.place}: the triangles disagree: {name} is "
                    f"{value_hz} here but {couplings[pair]} at {places[pair]}"
                )
    return couplings


def _remarks_on_nan(layout: Layout) -> list[str]:
    """A remark on the couplings that are NaN and that the other triangle does not give either."""
    given = [{entry.spin.key, entry.heading.key} for entry in layout.couplings]
    names = []
    for entry in layout.nan_couplings:
        pair = {entry.spin.key, entry.heading.key}
        if len(pair) == 2 and pair not in given:
            given.append(pair)
            names.append(f"{entry.spin.text}-{entry.heading.text}")
    return [f"NaN is read as no coupling for {', '.join(names)}"] if names else []


def parse_csv(text: str, name: str) -> tuple[SpinSystem, list[str]]:
    """The molecule in a table, and remarks on the numbers that were left out and on what was assumed."""
    layout = Layout(read_table(text))
    _require_hz(layout)
    labels = _spin_labels(layout)
    names = [label.text for label in labels]
    entries = layout.shifts + layout.couplings + layout.lifetimes
    bare_numbers = [without_mhz(without_time_unit(entry.value.text)) for entry in entries]
    numbers = NumberReader(bare_numbers, layout.table.delimiter)

    nuclei, nucleus_remarks = read_nuclei(layout, labels)
    alone = {
        label.key for label, nucleus in zip(labels, nuclei or [], strict=False) if nuclei and nuclei.count(nucleus) == 1
    }
    shifts = _read_shifts(layout, labels, numbers, alone if len(labels) > 1 else set())
    _refuse_numbered_corner(layout)
    skipped = sorted(filter(_may_hold_data, layout.notes), key=lambda note: note[0].line)
    if skipped and len(shifts) > max(1, len(alone)) and not any(shifts):
        raise ValueError(f"line {skipped[0][0].line}: this holds numbers, and all shifts are 0; {_NAME_THE_SHIFTS}")
    lifetimes, lifetime_remarks = read_lifetimes(layout, [label.key for label in labels], numbers)
    check_larmor_frequencies(_larmor_frequencies(layout), labels, nuclei, numbers)
    couplings = _read_couplings(layout, labels, numbers)
    system = SpinSystem(shifts, couplings, labels=names, name=name, nuclei=nuclei, **lifetimes).centred()

    remarks = remarks_on_unread_numbers(skipped, layout.unused_headings)
    remarks += _remarks_on_numeric_labels(layout, names)
    remarks += _remarks_on_nan(layout)
    remarks += remarks_on_distant_shifts(system)
    return system, remarks + lifetime_remarks + nucleus_remarks
