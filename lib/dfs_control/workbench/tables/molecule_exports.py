"""Undoing what pandas and NumPy add to a molecule's table: a comment sign, and numbered rows or columns.

A cell keeps its line and, unless spaces divide the table, its column, so that a message can point to it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import takewhile

from dfs_control.workbench.tables.table_cells import SPACES, Row, counts_up, renumbered, text_of, values_in
from dfs_control.workbench.tables.table_words import SHIFT_HEADING

# The heading that pandas gives to a column that it read without one: "Unnamed: 0".
_UNNAMED = re.compile(r"Unnamed: \d+")
# A word that may be a spin's label and is no word of a title: "C1", "Ha" or "X", but not "my" or "molecule".
_LIKE_A_LABEL = re.compile(r".*\d.*|[A-Z].?")


def _uncommented(row: Row, below: list[Row], delimiter: str) -> Row:
    """A line of text without the # that np.savetxt puts before it. A line that holds numbers stays a comment."""
    first = row[0]._replace(text=row[0].text.lstrip("# "))
    cells = [first, *row[1:]]
    if not row[0].text.startswith("#") or any(cell.is_value or cell.is_numeric for cell in cells):
        return row
    if delimiter != SPACES:
        return cells if first.text else row  # A lone # heads the numbers of the rows.
    words = renumbered([cell for cell in cells if cell.text])
    may_be_headings = any(_LIKE_A_LABEL.fullmatch(word.text) or SHIFT_HEADING.match(word.text) for word in words)
    is_above_bare_numbers = below and below[0][0].is_value
    if words and is_above_bare_numbers and not may_be_headings and len(words) != max(map(len, below)):
        return [first._replace(text=text_of(words))]  # a title
    return words


def plain_rows(rows: list[Row], delimiter: str) -> list[Row]:
    """The rows without comment signs, and without pandas' names for empty headings."""
    uncommented = (_uncommented(row, rows[index + 1 :], delimiter) for index, row in enumerate(rows))
    return list(filter(None, ([cell for cell in row if not _UNNAMED.fullmatch(cell.text)] for row in uncommented)))


def _indexed_rows(header: Row, below: list[Row], delimiter: str) -> list[Row]:
    """The rows under a header that begin with 0, 1, 2, ... in a column that has no heading."""
    indexed: list[Row] = []
    for row in below:
        is_unheaded = len(row) > len(header) if delimiter == SPACES else row[0].column < header[0].column
        if row[0].text != str(len(indexed)) or len(row) == 1 or not is_unheaded:
            break
        indexed.append(row)
    may_be_a_shift = len(indexed) == 1 and below[0][1].is_value  # a single 0 before other numbers
    return [] if may_be_a_shift else indexed


def without_numbering(rows: list[Row], delimiter: str) -> Iterator[Row]:
    """The rows without the 0, 1, 2, ... that pandas writes for an index or for columns that have no names."""
    indexed: list[Row] = []
    for index, row in enumerate(rows):
        below = rows[index + 1 :]
        is_numbering = counts_up(row, starts=(0,)) and 1 < len(row) == len(list(takewhile(values_in, below)))
        if row in indexed:
            yield renumbered(row[1:]) if delimiter == SPACES else row[1:]
        elif not is_numbering:
            yield row
        if is_numbering or not values_in(row):
            indexed = _indexed_rows(row, below, delimiter)
