"""Sorting the cells of a molecule's table into shifts, couplings, relaxation times, nuclei and notes."""

from __future__ import annotations

import re
from typing import NamedTuple

from dfs_control.lab.files.table_blocks import Block, Table, find_blocks, matrix_block
from dfs_control.lab.files.table_cells import SPACES, Cell, Row, by_column, keys_of, text_of, values_in
from dfs_control.lab.files.table_matrix import read_matrix
from dfs_control.lab.files.table_words import COUPLING_WORD, NUCLEUS_HEADING, RELAXATION_WORD, SHIFT_WORD

NO_HEADING = Cell("shift", line=0, column=0)  # stands in for the heading of shifts that are known only by their place

# What surrounds the two labels in the name of a coupling: "J(" and ")" in "J(Ca, Cb)".
_AROUND_PAIR = re.compile(r"^J[ _(\[]*|[)\]]$")
# What stands between the two labels: "-" in "Ca-Cb", or ", " in "Ca, Cb".
_WITHIN_PAIR = re.compile(r"[-,/ ]+")


class Entry(NamedTuple):
    """A cell of data, with what it refers to."""

    spin: Cell  # the label of its spin
    heading: Cell  # the name of the quantity or, for a coupling, the label of the other spin
    value: Cell


def _is_titled_shifts(block: Block) -> bool:
    """Whether the title or the corner of a block mentions shifts."""
    return any(SHIFT_WORD.search(cell.text) for cell in block.title + block.header[:1])


class Layout:
    """The cells of a table, sorted by what they mean. Each ends up in one list, so no number is dropped unseen.

    Attributes
    ----------
    top, side
        The spins' labels, as they stand along the top and down the side of the matrix of couplings.
    couplings
        The entries of that matrix, with its diagonal, and those of a list of pairs.
    nan_couplings
        The entries of that matrix that are NaN in the file.
    shifts, lifetimes, nuclei
        The entries that stand in their own row, column or block. Lifetimes are T₁, T₂ and their rates.
    unused_headings
        The headings of other numbers, such as line widths.
    notes
        All the rest. A note may be an empty list.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.top: Row = []
        self.side: Row = []
        self.couplings: list[Entry] = []
        self.nan_couplings: list[Entry] = []
        self.shifts: list[Entry] = []
        self.lifetimes: list[Entry] = []
        self.nuclei: list[Entry] = []
        self.unused_headings: Row = []
        blocks, self.notes = find_blocks(table)
        self._spin_keys = self._find_spin_keys(blocks)

        # The matrix comes first, because the other rows refer to its labels.
        matrix = matrix_block(table, blocks)
        rows_beside_matrix = self._read_matrix(matrix) if matrix else []
        for block in blocks:
            if block is matrix:
                for row in rows_beside_matrix:
                    self._read_row(row, block)
            else:
                self._read_block(block)

    def _find_spin_keys(self, blocks: list[Block]) -> frozenset[str]:
        """The keys of the labels that stand on both sides, and of the names that begin rows without such a label."""
        table = self.table
        keys = set(table.label_keys)
        for block in blocks:
            for row in block.body:
                has_label = any(cell.key in table.label_keys and not cell.is_value for cell in row)
                if not (has_label or row[0].is_value or table.names_quantity(row[0])):
                    keys.add(row[0].key)
        return frozenset(keys)

    def _store(self, spin: Cell, heading: Cell | None, cell: Cell) -> None:
        """Put a spin's cell into the list that its heading calls for."""
        if cell.is_blank:
            return
        if heading is None:
            if cell.is_value:
                raise ValueError(
                    f"{cell.place}: {cell.text!r} stands under no label; give its column a heading, or is a decimal "
                    "comma dividing a cell?"
                )
            self.notes.append([cell])
        elif self.table.names_auxiliary(heading):
            self._store_auxiliary(spin, heading, cell)
        elif self.table.names_shifts(heading):
            self.shifts.append(Entry(spin, heading, cell))
        else:
            self.couplings.append(Entry(spin, heading, cell))

    def _store_auxiliary(self, spin: Cell, heading: Cell, cell: Cell) -> None:
        if NUCLEUS_HEADING.fullmatch(heading.text):
            self.nuclei.append(Entry(spin, heading, cell))
        elif self.table.names_property(heading):
            self.lifetimes.append(Entry(spin, heading, cell))
        elif cell.is_value:
            self.unused_headings.append(heading)
        else:
            self.notes.append([cell])

    def _read_matrix(self, block: Block) -> list[Row]:
        """Read the spins' rows of the block, and return its other rows, such as one of shifts."""
        other_rows = [row for row in block.body if self.table.names_quantity(row[0]) or self._pair_coupling(row)]
        spin_rows = [row for row in block.body if row not in other_rows]
        if not spin_rows:
            return other_rows
        matrix = read_matrix(self.table, block.header, spin_rows, self._spin_keys)
        self.top = matrix.top
        self.side = matrix.side
        self.notes += matrix.notes
        self._spin_keys |= keys_of(matrix.top)
        for spin, row in zip(matrix.side, matrix.rows, strict=True):
            for heading, cell in row:
                self._store(spin, heading, cell)
                if cell.place in self.table.nan_places and heading and heading in matrix.top:
                    self.nan_couplings.append(Entry(spin, heading, cell))
        return other_rows

    # Rows outside the matrix

    def _read_block(self, block: Block) -> None:
        for row in block.body:
            self._read_row(row, block)
        unknown = [
            cell for cell in block.header if not (cell.key in self._spin_keys or self.table.names_quantity(cell))
        ]
        self.notes.append(unknown)

    def _read_row(self, row: Row, block: Block) -> None:
        """Read a row in the first of these ways that fits it."""
        first = row[0]
        spins = self._spins_in_header(block) or self.top
        coupling = self._pair_coupling(row)
        if coupling:
            self.couplings.append(coupling)
        elif self.table.names_property(first) and self._spins_above(row[1:], spins):  # T2 (s), 1.5, 2.5
            for spin, cell in zip(self._spins_above(row[1:], spins), row[1:], strict=True):
                self._store(spin, first, cell)
        elif self._is_under_property_title(row, block):  # Ca, 1.5
            self._store(first, block.title[0], row[1])
        elif self.table.names_auxiliary(first) and len(values_in(row)) == len(spins):  # line width, 0.3, 0.4
            self.unused_headings.append(first)
        elif self._holds_nothing_to_read(row, block):
            self.notes.append(row)
        elif self._is_row_of_shifts(row, block):  # shift (Hz), 1200, -800
            self._read_row_of_shifts(row, block, spins)
        else:
            self._read_spin_row(row, block)

    def _pair_coupling(self, row: Row) -> Entry | None:
        """The coupling in a row such as `Ca-Cb, 54`, `Ca, Cb, 54` or `J(Ca, Cb), 54`, or None for any other row."""
        if len(row) < 2 or values_in(row) != [row[-1]]:
            return None
        name = text_of(row[:-1])
        if name.casefold() in self.table.label_keys:
            return None
        name = name.rstrip(" =:")
        # A label may itself begin with J or hold a dash, so every way to divide the name is tried.
        for pair in (name, _AROUND_PAIR.sub("", name)):
            for gap in _WITHIN_PAIR.finditer(pair):
                left = row[0]._replace(text=pair[: gap.start()])
                right = row[0]._replace(text=pair[gap.end() :])
                if left.key != right.key and {left.key, right.key} <= self._spin_keys:
                    return Entry(left, right, row[-1])
        return None

    def _spins_in_header(self, block: Block) -> Row:
        """The labels in the header of a block if there are several, and otherwise an empty list."""
        spins = [cell for cell in block.header if cell.key in self._spin_keys]
        return spins if len(spins) > 1 else []

    def _spins_above(self, cells: Row, spins: Row) -> Row:
        """The spin of each cell: by order if every spin has a cell, and else by column. Empty if neither works."""
        if len(cells) == len(spins):
            return spins
        spin_of_column = by_column(spins)
        if self.table.delimiter == SPACES or any(cell.column not in spin_of_column for cell in cells):
            return []
        return [spin_of_column[cell.column] for cell in cells]

    def _is_spin(self, cell: Cell) -> bool:
        """Whether a cell is a label of the matrix. If there is no matrix, any text may be a label."""
        if cell.key in keys_of(self.top + self.side):
            return True
        return not self.top and not cell.is_value

    def _shift_heading(self, row: Row, block: Block) -> Cell:
        """The nearest cell that names shifts: the first of the row, or one in the header or the title."""
        for cell in [row[0], *block.header, *block.title]:
            if self.table.names_shifts(cell):
                return cell
        return NO_HEADING

    def _is_under_property_title(self, row: Row, block: Block) -> bool:
        """Whether the row is a spin and one cell, in a block with no headings and a title such as "T2 (s)"."""
        if block.header or len(block.title) != 1 or len(row) != 2:
            return False
        return self.table.names_property(block.title[0]) and self._is_spin(row[0])

    def _holds_nothing_to_read(self, row: Row, block: Block) -> bool:
        """Whether the row gives a single quantity such as "offset, 50", or its block is about something else."""
        if self.table.names_quantity(row[0]) and len(values_in(row)) < 2:
            return True
        if _is_titled_shifts(block) or self._shift_heading(row, block) is not NO_HEADING:
            return False
        if any(map(self.table.names_property, block.header)):
            return False
        title = text_of(block.title)
        return bool(RELAXATION_WORD.search(title) or COUPLING_WORD.search(title))

    def _is_row_of_shifts(self, row: Row, block: Block) -> bool:
        """Whether the row begins with a heading of shifts, or is bare numbers under labels or a title of shifts."""
        first = row[0]
        if self.table.names_shifts(first):
            return True
        if not first.is_value or self._is_spin(first):
            return False
        return _is_titled_shifts(block) or bool(self._spins_in_header(block))

    def _read_row_of_shifts(self, row: Row, block: Block, spins: Row) -> None:
        values = values_in(row)
        if len(values) != len(spins):
            raise ValueError(f"line {row[0].line}: there are {len(values)} shifts for {len(spins)} spins")
        heading = self._shift_heading(row, block)
        self.shifts += [Entry(spin, heading, value) for spin, value in zip(spins, values, strict=True)]
        self.notes.append([cell for cell in row[1:] if not cell.is_value])

    def _read_spin_row(self, row: Row, block: Block) -> None:
        """Read one spin's cells under headings of quantities, or its shift alone. Anything else is a note."""
        spin = row[0]
        values = values_in(row[1:])
        if not self._is_spin(spin):
            self.notes.append(row)
        elif any(map(self.table.names_quantity, block.header)):
            self._read_under_headings(row, block.header)
        elif len(values) == 1:
            self.shifts.append(Entry(spin, self._shift_heading(row, block), values[0]))
            self.notes.append([cell for cell in row[1:] if not cell.is_value])
        else:
            self.notes.append(row)

    def _read_under_headings(self, row: Row, header: Row) -> None:
        """Read a row such as `Ca, 1200, 1.5` under a header such as `spin, shift (Hz), T2 (s)`."""
        spin = row[0]
        cells = row[1:]
        heading_of_column = by_column(header)
        if self.table.delimiter == SPACES:
            # Spaces do not show an empty corner, so the cells take the last headings.
            last_headings = header[len(header) - len(cells) :]
            heading_of_column = dict(enumerate(last_headings, 1))
        for cell in cells:
            heading = heading_of_column.get(cell.column)
            if heading and self.table.names_quantity(heading):
                self._store(spin, heading, cell)
            else:
                self.notes.append([cell])
