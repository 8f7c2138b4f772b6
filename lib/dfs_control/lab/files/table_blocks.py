"""The outline of a molecule's table: its delimiter, its spin labels, and its blocks of numbers."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import NamedTuple

from dfs_control.lab.files.table_cells import SPACES, Cell, Row, keys_of, split_by_each_delimiter, text_of, values_in
from dfs_control.lab.files.table_exports import is_nan, plain_rows, with_dashes_for_nan, without_numbering
from dfs_control.lab.files.table_words import (
    AUXILIARY_HEADING,
    COUPLING_WORD,
    HERTZ,
    INFINITY,
    LIFETIME_NAME,
    NUCLEUS_HEADING,
    RELAXATION_WORD,
    SHIFT_HEADING,
    SHIFT_WORD,
    seconds_in,
    split_heading,
)
from dfs_control.nmr.nuclei import known_nucleus

# A word that a title has and a row of headings does not: "in" in "Couplings in Hz".
_TITLE_WORD = re.compile(r"\b(?:in|of|at|and|for|the)\b", re.IGNORECASE)


class Table(NamedTuple):
    """The rows of a file, and the spin labels that stand both along the top and down the side.

    Such a label is never taken for the name of a quantity, so a spin may be called T1.
    """

    rows: list[Row]
    delimiter: str
    label_row: Row | None  # the row whose labels recur down the side, if there is one
    label_keys: frozenset[str]  # the keys of those labels
    nan_places: frozenset[str] = frozenset()  # of the dashes in `rows` that stand for a NaN in the file

    def names_shifts(self, cell: Cell) -> bool:
        """Whether the cell is a heading such as "shift (Hz)"."""
        return cell.key not in self.label_keys and bool(SHIFT_HEADING.match(cell.text))

    def names_auxiliary(self, cell: Cell) -> bool:
        """Whether the cell is a heading of neither shifts nor couplings, such as "T2 (s)", "error" or "comment"."""
        return cell.key not in self.label_keys and bool(AUXILIARY_HEADING.match(cell.text))

    def names_property(self, cell: Cell) -> bool:
        """Whether the cell is one of the auxiliary headings that are read: T₁, T₂, their rates, or the nucleus."""
        if not self.names_auxiliary(cell):
            return False
        name, _ = split_heading(cell.text)
        return bool(LIFETIME_NAME.fullmatch(name) or NUCLEUS_HEADING.fullmatch(cell.text))

    def may_be_property(self, cell: Cell) -> bool:
        """Whether the cell could stand under such a heading, as "1.2", "4 ms", "inf", "13C" and "H" could."""
        if cell.text[0].isdigit() or cell.key in INFINITY:
            return True
        # Without labels on both sides, a bare element may well be a label.
        return bool(self.label_keys) and cell.key not in self.label_keys and bool(known_nucleus(cell.text))

    def names_quantity(self, cell: Cell) -> bool:
        """Whether the cell is a heading of shifts or an auxiliary one, and so is not a spin's label."""
        return self.names_shifts(cell) or self.names_auxiliary(cell)


class Block(NamedTuple):
    """Rows of numbers, under a title that says what they are and a row of headings. Either may be empty."""

    title: Row
    header: Row
    body: list[Row]


# The delimiter and the labels


def _keys_down_the_side(keys: set[str], below: list[Row]) -> set[str]:
    """Those of the keys that label a row below, down to where another row of labels begins a new block."""
    found: set[str] = set()
    for row in below:
        matches = [cell.key for cell in row if cell.key in keys and (cell is row[0] or not cell.is_value)]
        if not matches:
            continue
        if len(set(matches)) > 1 and not values_in(row[1:]):
            break
        found.add(matches[0])
    return found


def _numbers_are_labels(numbers: Row, side_column: int, recurring: set[str]) -> bool:
    """Whether the numbers in a row are labels: whole numbers, of which at least half recur down the side."""
    if any(cell.column <= side_column for cell in numbers):
        return False  # A row with a number in the corner is data, even if a symmetric table repeats it down the side.
    keys = keys_of(numbers)
    return all(key.isdigit() for key in keys) and 2 * len(keys & recurring) >= len(keys)


def _recurring_labels(row: Row, below: list[Row]) -> frozenset[str]:
    """The keys in this row that also label rows below it."""
    keys = keys_of(row)
    first = row[0]
    side_column = below[0][0].column
    # A corner such as "shift" is no label, though it may head a row too. One as short as "Cs" may be a label.
    if first.column == side_column and len(first.text) > 2 and SHIFT_HEADING.fullmatch(first.text.split()[0]):
        keys.remove(first.key)
    recurring = _keys_down_the_side(keys, below)
    numbers = values_in(row)
    if numbers and not _numbers_are_labels(numbers, side_column, recurring):
        return frozenset()
    return frozenset(recurring)


def _labelled_table(rows: list[Row], delimiter: str) -> Table:
    """The table whose row of labels is the first with the most labels that recur down the side."""
    label_row = None
    label_keys: frozenset[str] = frozenset()
    for index, row in enumerate(rows[:-1]):
        keys = _recurring_labels(row, rows[index + 1 :])
        if len(keys) > len(label_keys):
            label_row = row
            label_keys = keys
    return Table(rows, delimiter, label_row, label_keys)


def _delimiter_score(table: Table) -> tuple[bool, int, int]:
    """How well the delimiter fits. The criteria are in order of importance, and larger is better."""
    values = [cell for row in table.rows for cell in values_in(row)]
    has_several_rows = len({cell.line for cell in values}) > 1
    if table.label_keys and table.delimiter == SPACES:
        digits = 0  # Splitting at spaces splits at tabs too, so tabs must win if they match as many labels.
    else:
        digits = sum(character.isdigit() for cell in values for character in cell.text)
    return has_several_rows, len(table.label_keys), digits


def _plain_table(rows: list[Row], delimiter: str) -> Table:
    """The table without what pandas and NumPy add to it."""
    rows = plain_rows(rows, delimiter)
    nan_places = frozenset(cell.place for row in rows for cell in row if is_nan(cell))
    table = _labelled_table(with_dashes_for_nan(rows), delimiter)
    if "0" not in table.label_keys:  # Numbers that stand on both sides are the labels.
        table = _labelled_table(without_numbering(table.rows, delimiter), delimiter)
    return table._replace(nan_places=nan_places)


def read_table(text: str) -> Table:
    """Split at the delimiter that puts the most labels on both sides, or else the most digits into numbers."""
    candidates = (_plain_table(rows, delimiter) for delimiter, rows in split_by_each_delimiter(text))
    return max(candidates, key=_delimiter_score)


# The blocks


def _is_row_of_units(table: Table, row: Row) -> bool:
    """Whether a row holds only units, as one between the headings and the numbers may."""
    words = [word.strip("()[]") for cell in row for word in cell.text.split()]
    is_units = all(HERTZ.fullmatch(word) or seconds_in(word) or word.lower() in ("unit", "units") for word in words)
    return is_units and row is not table.label_row and not keys_of(row) & table.label_keys


def _is_data_row(table: Table, row: Row, block: Block) -> bool:
    """Whether a row belongs to the body of the block above it."""
    if row is table.label_row:
        return False
    if values_in(row):
        return True
    if block.header is table.label_row and keys_of(row) & table.label_keys == {row[0].key}:
        return True  # a spin's row, though it has no number
    is_under_property = row[0].key in table.label_keys and any(map(table.names_property, block.header + block.title))
    return (table.names_property(row[0]) or is_under_property) and any(map(table.may_be_property, row[1:]))


def _is_header(table: Table, row: Row, next_row: Row) -> bool:
    """Whether a row holds headings for the numbers under it, rather than a title."""
    if row is table.label_row:
        return True
    if len(row) < 2 or not next_row or not _is_data_row(table, next_row, Block(title=[], header=row, body=[])):
        return False
    if len(keys_of(row) & table.label_keys) > 1:
        return True
    if table.delimiter == SPACES and _TITLE_WORD.search(text_of(row)):
        return False
    return table.label_row is None or any(map(table.names_quantity, row[1:]))


def _is_title(row: Row, block: Block) -> bool:
    """Whether a row of text ends the block above it, and says what the next one holds."""
    if block.header and not block.body:
        return False  # a second row of headings
    text = text_of(row)
    return bool(NUCLEUS_HEADING.fullmatch(text)) or any(
        word.search(text) for word in (SHIFT_WORD, COUPLING_WORD, RELAXATION_WORD)
    )


def find_blocks(table: Table) -> tuple[list[Block], list[Row]]:
    """The blocks that hold data, and the notes: titles, other text, and headings with nothing under them."""
    blocks = [Block(title=[], header=[], body=[])]
    notes = [row for row in table.rows if _is_row_of_units(table, row)]
    rows = [row for row in table.rows if row not in notes]
    for row, next_row in pairwise([*rows, []]):
        current = blocks[-1]
        if _is_data_row(table, row, current):
            current.body.append(row)
        elif _is_header(table, row, next_row):
            title = [] if current.body else current.title
            blocks.append(Block(title=title, header=row, body=[]))
        else:
            notes.append(row)
            if _is_title(row, current):
                blocks.append(Block(title=row, header=[], body=[]))
    notes += [block.header for block in blocks if not block.body]
    return [block for block in blocks if block.body], notes


def matrix_block(table: Table, blocks: list[Block]) -> Block | None:
    """The block with labels on both sides, or else the largest that has several rows and several columns."""
    if table.label_row:
        return next((block for block in blocks if block.header is table.label_row), None)
    largest = None
    most_values = 0
    for block in blocks:
        row_lengths = [len(values_in(row)) for row in block.body]
        if len(row_lengths) > 1 and max(row_lengths) > 1 and sum(row_lengths) > most_values:
            largest = block
            most_values = sum(row_lengths)
    return largest
