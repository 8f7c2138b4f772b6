"""Which lines of a molecule's table are data, headings and titles, and which of its words are the spins' labels."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from dfs_control.nmr.nuclei import known_nucleus
from dfs_control.workbench.tables.molecule_exports import plain_rows, without_numbering
from dfs_control.workbench.tables.table_cells import (
    SPACES,
    Cell,
    Row,
    Table,
    keys_of,
    split_by_each_delimiter,
    text_of,
    values_in,
)
from dfs_control.workbench.tables.table_columns import Column, fit
from dfs_control.workbench.tables.table_words import (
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
)

# A word that a title has and a row of headings does not: "in" in "Couplings in Hz".
_TITLE_WORD = re.compile(r"\b(?:in|of|at|and|for|the)\b", re.IGNORECASE)

PROPERTIES = ("nucleus", "lifetime")  # the quantities that are read besides shifts and couplings


class Outline(NamedTuple):
    """A table, with the spin labels that stand both along the top and down the side.

    Such a label is never taken for the name of a quantity, so a spin may be called T1.
    """

    rows: list[Row]
    delimiter: str
    label_row: Row  # the row whose labels recur down the side; empty if there is none
    label_keys: set[str]  # the keys of those labels

    def quantity(self, cell: Cell) -> str:
        """What a heading names: "shift", "nucleus", "lifetime", "other" for such as "error", or "" for none."""
        if cell.key in self.label_keys:
            return ""
        if NUCLEUS_HEADING.fullmatch(cell.text):
            return "nucleus"
        if AUXILIARY_HEADING.match(cell.text):
            names = (cell.text, Column.of(cell).name)  # The "S" of "T_S" could be taken for its unit.
            return "lifetime" if any(map(LIFETIME_NAME.fullmatch, names)) else "other"
        return "shift" if SHIFT_HEADING.match(cell.text) else ""

    def may_be_property(self, cell: Cell) -> bool:
        """Whether the cell could be a lifetime or a nucleus, as "1.2", "4 ms", "inf", "13C" and "H" could."""
        if cell.text[0].isdigit() or cell.key in INFINITY:
            return True
        # Without labels on both sides, a bare element may well be a label.
        return bool(self.label_keys and cell.key not in self.label_keys and known_nucleus(cell.text))

    def is_data(self, row: Row) -> bool:
        if row is self.label_row:
            return False
        is_of_one_spin = keys_of(row) & self.label_keys == {row[0].key}
        is_of_a_property = self.quantity(row[0]) in PROPERTIES and any(map(self.may_be_property, row[1:]))
        return bool(values_in(row)) or is_of_one_spin or is_of_a_property

    def _is_row_of_units(self, row: Row) -> bool:
        words = [word.strip("()[]") for word in text_of(row).lower().split()]
        is_units = all(HERTZ.fullmatch(word) or seconds_in(word) or word in ("unit", "units") for word in words)
        return is_units and not keys_of(row) & self.label_keys

    def _is_header(self, row: Row) -> bool:
        """Whether the row above some data holds their headings, rather than a title."""
        if len(keys_of(row) & self.label_keys) > 1:
            return True
        if len(row) < 2 or (self.delimiter == SPACES and _TITLE_WORD.search(text_of(row))):
            return False
        return not self.label_row or any(map(self.quantity, row[1:]))

    def opening(self, above: list[Row]) -> tuple[Row, list[Row]]:
        """Among some rows of text: the title that says what the data under them are, and their headings."""
        texts = [row for row in above if not self._is_row_of_units(row)]
        header = texts[-1] if texts and self._is_header(texts[-1]) else []
        if not header and self.label_row in texts:
            header = self.label_row
        earlier = texts[: texts.index(header)] if header else texts
        words = (SHIFT_WORD.search, COUPLING_WORD.search, RELAXATION_WORD.search, NUCLEUS_HEADING.fullmatch)
        titles = [row for row in earlier if any(is_in(text_of(row)) for is_in in words)]
        if not header:
            return titles[-1] if titles else [], []
        units = [row for row in above if row not in texts and row[0].line > header[0].line and self.delimiter != SPACES]
        return titles[-1] if titles else [], [header, *units]


def labels_in(row: Row, keys: set[str]) -> Row:
    """The cells that have one of these keys. A number can be a label only at the start of a row."""
    return [cell for cell in row if cell.key in keys and (cell is row[0] or not cell.is_value)]


def _recurring_labels(row: Row, below: list[Row]) -> set[str]:
    """The keys in this row that label rows below it, down to where another row of labels begins a new block."""
    keys = keys_of([cell for cell in row if not cell.is_gap])
    first = row[0]
    side_column = below[0][0].column
    # A corner such as "shift" is no label, though it may head a row too. One as short as "Cs" may be a label.
    if first.column == side_column and len(first.text) > 2 and SHIFT_HEADING.fullmatch(first.text.split()[0]):
        keys.remove(first.key)
    recurring: set[str] = set()
    for later in below:
        labels = labels_in(later, keys)
        if len(keys_of(labels)) > 1 and not values_in(later[1:]):
            break
        recurring |= keys_of(labels[:1])
    # Numbers are labels only if they are whole and half of them recur. One in the corner makes its row data, even if a
    # symmetric table repeats it down the side.
    numbers = values_in(row)
    may_be_labels = all(cell.key.isdigit() and cell.column > side_column for cell in numbers)
    return recurring if may_be_labels and 2 * len(keys_of(numbers) & recurring) >= len(keys_of(numbers)) else set()


def _labelled(rows: list[Row], delimiter: str) -> Outline:
    """The outline whose row of labels is the first with the most labels that recur down the side."""
    outlines = [Outline(rows, delimiter, row, _recurring_labels(row, rows[k + 1 :])) for k, row in enumerate(rows[:-1])]
    return max([Outline(rows, delimiter, [], set()), *outlines], key=lambda outline: len(outline.label_keys))


def _outline(table: Table) -> Outline:
    outline = _labelled(plain_rows(*table), table.delimiter)
    if "0" in outline.label_keys:  # Numbers that stand on both sides are the labels.
        return outline
    return _labelled(list(without_numbering(outline.rows, table.delimiter)), table.delimiter)


def _evidence(outline: Outline) -> tuple[Any, ...]:
    """For a delimiter, in order of importance. Spaces divide at tabs too, so tabs win with as many labels."""
    has_several_rows = len(list(filter(values_in, outline.rows))) > 1
    is_doubtful = bool(outline.label_keys) and outline.delimiter == SPACES
    return has_several_rows, len(outline.label_keys), not is_doubtful, fit(Table(outline.rows, outline.delimiter))


def read_outline(text: str) -> Outline:
    """Split at the delimiter that puts the most labels on both sides, or else at the one that fits best."""
    return max(map(_outline, split_by_each_delimiter(text)), key=_evidence)
