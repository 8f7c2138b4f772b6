"""Undoing what pandas and NumPy add to a molecule's table: a comment sign, NaN, quotes, and numbered rows or columns.

A cell keeps its line and, unless spaces divide the table, its column, so that a message can point to it.
"""

from __future__ import annotations

import re
from itertools import takewhile

from dfs_control.lab.files.table_cells import SPACES, Cell, Row, text_of, values_in
from dfs_control.lab.files.table_words import LIFETIME_NAME, NAN, SHIFT_HEADING, seconds_in, without_time_unit

# The heading that pandas gives to a column that it read without one: "Unnamed: 0".
_UNNAMED = re.compile(r"Unnamed: \d+")
# A word that may be a spin's label and is no word of a title: "C1", "Ha" or "X", but not "my" or "molecule".
_LIKE_A_LABEL = re.compile(r".*\d.*|[A-Z].?")


def is_nan(cell: Cell) -> bool:
    return cell.key in NAN


def _renumbered(row: Row) -> Row:
    """A row that is divided by spaces, with its cells counted afresh after some were removed."""
    return [cell._replace(column=column) for column, cell in enumerate(row)]


def _with_whole_cells(row: Row, *, has_times: bool) -> Row:
    """A row that is divided by spaces, without quotes, and with each unit of time joined to its number."""
    cells: Row = []
    for cell in row:
        if has_times and cells and cells[-1].is_value and seconds_in(cell.text):
            cells[-1] = cells[-1]._replace(text=f"{cells[-1].text} {cell.text}")
        elif cell.text.startswith('"') and cell.text.endswith('"'):
            cells.append(cell._replace(text=cell.text.strip('"') or "-"))
        else:
            cells.append(cell)
    return _renumbered(cells)


def _uncommented(row: Row, below: list[Row], delimiter: str) -> Row:
    """A line of text without the # that np.savetxt puts before it. A line that holds numbers stays a comment."""
    first = row[0]
    text = first.text.lstrip("# ")
    cells = [first._replace(text=text), *row[1:]]
    holds_numbers = any(cell.is_value or without_time_unit(cell.text) != cell.text for cell in cells)
    if holds_numbers or not first.text.startswith("#"):
        return row
    if delimiter != SPACES:
        return [first._replace(text=text or first.text), *row[1:]]  # A lone # heads the numbers of the rows.
    words = _renumbered([cell for cell in cells if cell.text])
    may_be_headings = any(_LIKE_A_LABEL.fullmatch(word.text) or SHIFT_HEADING.match(word.text) for word in words)
    is_above_bare_numbers = bool(below) and below[0][0].is_value
    if words and is_above_bare_numbers and not may_be_headings and len(words) != max(map(len, below)):
        return [first._replace(text=text_of(words))]  # a title
    return words


def plain_rows(rows: list[Row], delimiter: str) -> list[Row]:
    """The rows without comment signs, quotes and pandas' names for empty headings."""
    has_times = any(LIFETIME_NAME.match(cell.text) for row in rows for cell in row)  # Otherwise 's' may be a singlet.
    plain = []
    for index, row in enumerate(rows):
        cells = _uncommented(row, rows[index + 1 :], delimiter)
        if delimiter == SPACES:
            cells = _with_whole_cells(cells, has_times=has_times)
        plain.append([cell for cell in cells if not _UNNAMED.fullmatch(cell.text)])
    return [row for row in plain if row]


def with_dashes_for_nan(rows: list[Row]) -> list[Row]:
    return [[cell._replace(text="-") if is_nan(cell) else cell for cell in row] for row in rows]


def _rows_with_index(header: Row, below: list[Row], delimiter: str) -> int:
    """How many rows under a header begin with 0, 1, 2, ... in a column that has no heading."""
    count = 0
    for row in below:
        is_unheaded = len(row) > len(header) if delimiter == SPACES else row[0].column < header[0].column
        if row[0].text != str(count) or len(row) == 1 or not is_unheaded:
            break
        count += 1
    if count == 1 and below[0][1].is_value:
        return 0  # A single 0 before other numbers may be a shift.
    return count


def _numbers_the_columns(row: Row, below: list[Row]) -> bool:
    """Whether the row is 0, 1, 2, ..., with as many rows of numbers under it."""
    is_counting = [cell.text for cell in row] == [str(number) for number in range(len(row))]
    return is_counting and len(row) > 1 and len(list(takewhile(values_in, below))) == len(row)


def without_numbering(rows: list[Row], delimiter: str) -> list[Row]:
    """The rows without the 0, 1, 2, ... that pandas writes for an index or for columns that have no names."""
    rows = list(rows)
    kept = []
    for index in range(len(rows)):
        row = rows[index]
        below = rows[index + 1 :]
        is_numbering = _numbers_the_columns(row, below)
        if is_numbering or not values_in(row):
            for offset in range(_rows_with_index(row, below, delimiter)):
                cells = below[offset][1:]
                rows[index + 1 + offset] = _renumbered(cells) if delimiter == SPACES else cells
        if not is_numbering:
            kept.append(row)
    return kept
