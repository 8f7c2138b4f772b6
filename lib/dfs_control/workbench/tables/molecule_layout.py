"""Giving each cell of a molecule's table its role: a shift, a coupling, a lifetime, a nucleus or a note."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from dfs_control.files.text import place
from dfs_control.workbench.tables.molecule_matrix import completed, matrix_among
from dfs_control.workbench.tables.molecule_outline import PROPERTIES, Outline, labels_in
from dfs_control.workbench.tables.table_cells import SPACES, Cell, Row, by_column, keys_of, shifted, text_of, values_in
from dfs_control.workbench.tables.table_columns import Block, Column, find_blocks, notes_beside, refuse_unheaded
from dfs_control.workbench.tables.table_words import COUPLING_WORD, NAN, RELAXATION_WORD, SHIFT_WORD

T = TypeVar("T")
NO_HEADING = Column.of(Cell("shift", line=0, column=0))  # that of shifts which are known only by their place

# What surrounds the two labels in the name of a coupling: "J(" and ")" in "J(Ca, Cb)".
_AROUND_PAIR = re.compile(r"^J[ _(\[]*|[)\]]$")
# What stands between the two labels: "-" in "Ca-Cb", or ", " in "Ca, Cb".
_WITHIN_PAIR = re.compile(r"[-,/ ]+")


class Entry(NamedTuple):
    """A cell of data, with what it refers to."""

    spin: Cell  # the label of its spin
    heading: Column  # the name of the quantity or, for a coupling, the label of the other spin
    value: Cell

    @property
    def keys(self) -> frozenset[str]:
        """Those of the two spins of a coupling. There is one on the diagonal."""
        return frozenset([self.spin.key, self.heading.cell.key])


class Layout:
    """The cells of a table, sorted by what they mean. Each ends up in one list, so no number is dropped unseen.

    `top` and `side` are the labels of the matrix of couplings. `entries` has a list for each `Outline.quantity`, one
    for "coupling", which includes the diagonal, and one for the couplings that are "NaN". All the rest is in `notes`,
    of which some may be empty.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.top: Row = []
        self.side: Row = []
        self.entries: dict[str, list[Entry]] = defaultdict(list)
        blocks = find_blocks(outline.rows, outline.is_data, outline.opening)
        self.notes = notes_beside(outline.rows, [block._replace(headers=block.headers[:1]) for block in blocks])
        unlabelled = [row[0] for block in blocks for row in block.body if not labels_in(row, outline.label_keys)]
        self._spin_keys = outline.label_keys | keys_of(
            [cell for cell in unlabelled if not (cell.is_value or outline.quantity(cell))]
        )

        matrix = matrix_among(blocks, outline)
        in_matrix = [row for row in matrix.body if not (outline.quantity(row[0]) or self._pair(row))] if matrix else []
        if matrix and in_matrix:  # It comes first, because the other rows refer to its labels.
            self.top, self.side, matrix_alone = completed(
                outline, matrix._replace(body=in_matrix), self._spin_keys, self.notes
            )
            self._spin_keys |= keys_of(self.top)
            self._read_columns(matrix_alone, self.side, is_matrix=True)
        for block in blocks:
            for row in block.body:
                if row not in in_matrix:
                    self._read_row(row, block)
            if block is not matrix:
                self.notes.append(
                    [cell for cell in block.header if not (cell.key in self._spin_keys or outline.quantity(cell))]
                )

    def _store(self, spin: Cell, heading: Column, cell: Cell) -> None:
        """Put a spin's cell into the list that its heading calls for."""
        role = self.outline.quantity(heading.cell) or "coupling"
        if role == "coupling" and cell.key in NAN:
            self.entries["NaN"].append(Entry(spin, heading, cell))
        elif role == "other" and not cell.is_value:
            self.notes.append([cell])
        elif not cell.is_gap:
            self.entries[role].append(Entry(spin, heading, cell))

    def _read_columns(self, block: Block, spins: Row, *, is_matrix: bool) -> None:
        """Read rows that each belong to one of these spins."""
        spin_of_line = {spin.line: spin for spin in spins}
        for column in block.columns():
            if is_matrix and not column.cell.text:
                refuse_unheaded(column.cells.values(), "label")
            for line, cell in column.cells.items():
                if self.outline.quantity(column.cell) or (is_matrix and column.cell.text):
                    self._store(spin_of_line[line], column, cell)
                else:
                    self.notes.append([cell])

    def _pair(self, row: Row) -> Entry | None:
        """The coupling in a row such as `Ca-Cb, 54`, `Ca, Cb, 54` or `J(Ca, Cb), 54`, or None for any other row."""
        name = text_of(row[:-1])
        if values_in(row) != row[-1:] or name.casefold() in self.outline.label_keys:
            return None
        name = name.rstrip(" =:")
        # A label may itself begin with J or hold a dash, so every way to divide the name is tried.
        for pair in (name, _AROUND_PAIR.sub("", name)):
            for gap in _WITHIN_PAIR.finditer(pair):
                left = row[0]._replace(text=pair[: gap.start()])
                right = row[0]._replace(text=pair[gap.end() :])
                if left.key != right.key and {left.key, right.key} <= self._spin_keys:
                    return Entry(left, Column.of(right), row[-1])
        return None

    def _heading_of(self, block: Block, is_spin: bool) -> Column | None:
        """What the numbers of a block are, if their row does not say; None if the block is about something else."""
        quantity = self.outline.quantity
        if is_spin and not block.header and len(block.title) == 1 and quantity(block.title[0]) in PROPERTIES:
            return Column.of(block.title[0])
        for cell in block.header + block.title:
            if quantity(cell) == "shift":
                return Column.of(cell)
        title = text_of(block.title)
        if SHIFT_WORD.search(text_of(block.title + block.header[:1])):
            return NO_HEADING
        is_about_something_else = RELAXATION_WORD.search(title) or COUPLING_WORD.search(title)
        has_labels = len(keys_of(block.header) & self._spin_keys) > 1
        return NO_HEADING if (is_spin or has_labels) and not is_about_something_else else None

    def _read_row(self, row: Row, block: Block) -> None:
        """Read a row outside the matrix, in the first of these ways that fits it."""
        first, *cells = row
        outline = self.outline
        is_spin = first.key in keys_of(self.top + self.side) or not (self.top or first.is_value)
        heading = self._heading_of(block, is_spin)
        is_property = heading and outline.quantity(heading.cell) in PROPERTIES
        values = cells if is_property else values_in(cells)
        coupling = self._pair(row)
        if coupling:
            self.entries["coupling"].append(coupling)
        elif outline.quantity(first):  # T2 (s), 1.5, 2.5
            self._read_across(Column.of(first), row, block)
        elif is_spin and any(map(outline.quantity, block.header)):  # Ca, 1200, 1.5
            # Spaces do not show an empty corner, so the cells take the last headings.
            cells = shifted(cells, len(block.header) - len(row)) if outline.delimiter == SPACES else cells
            self._read_columns(block._replace(body=[cells]), [first], is_matrix=False)
        elif is_spin and heading and len(values) == 1:  # Ca, 1200
            self._store(first, heading, values[0])
            self.notes.append([cell for cell in cells if cell not in values])
        elif heading and first.is_value and not is_spin:  # 1200, -800
            self._read_across(heading, row, block)
        else:
            self.notes.append(row)

    def _read_across(self, heading: Column, row: Row, block: Block) -> None:
        """Read one quantity of all the spins: by their order if each has a cell, and else by their columns."""
        role = self.outline.quantity(heading.cell)
        in_header = [cell for cell in block.header if cell.key in self._spin_keys]
        spins = in_header if len(in_header) > 1 else self.top
        spin_of_column = by_column(spins)
        cells = [cell for cell in row if cell is not heading.cell]
        values = [
            cell for cell in cells if cell.is_value or (role in PROPERTIES and self.outline.may_be_property(cell))
        ]
        is_lone_quantity = role not in PROPERTIES and len(values) < 2 and heading.cell is row[0]  # offset, 50
        if len(values) != len(spins) and role in PROPERTIES:
            is_by_column = self.outline.delimiter != SPACES and by_column(values).keys() <= spin_of_column.keys()
            values = [cell for cell in cells if not is_by_column or cell.column in spin_of_column]
            spins = [spin_of_column[cell.column] for cell in values] if is_by_column else spins
        if len(values) == len(spins) and not is_lone_quantity:
            for spin, cell in zip(spins, values, strict=True):
                self._store(spin, heading, cell)
            self.notes.append([cell for cell in cells if cell not in values])
        elif role == "shift" and not is_lone_quantity:
            raise ValueError(f"line {row[0].line}: there are {len(values)} shifts for {len(spins)} spins")
        else:
            self.notes.append(row)


def agreed(
    entries: list[Entry],
    read: Callable[[Entry], T],
    conflict: str,
    key: Callable[[Entry], Any] = attrgetter("spin.key"),
) -> dict[Any, T]:
    """What is read for each spin, or for each other key. Entries that share one must agree.

    `conflict` is the message if they do not. It may name the {spin}, the {heading}, the values {here} and {there},
    and the {place} of the latter.
    """
    first: dict[Any, tuple[T, Entry]] = {}
    for entry in entries:
        with place(entry.value.place):
            value = read(entry)
            earlier_value, earlier = first.setdefault(key(entry), (value, entry))
            if value != earlier_value:
                names = {"spin": entry.spin.text, "heading": entry.heading.cell.text, "place": earlier.value.place}
                raise ValueError(conflict.format(here=value, there=earlier_value, **names))
    return {key: value for key, (value, _) in first.items()}
