"""The matrix of couplings in a molecule's table: the label of each row, and the heading of each cell.

The file may leave out the labels along the top, those down the side, or both. It may also add columns, such as the
shifts or T₂.
"""

from __future__ import annotations

from itertools import count, pairwise
from typing import NamedTuple

from dfs_control.data.label_nuclei import isotope_of_label
from dfs_control.lab.files.table_blocks import Table
from dfs_control.lab.files.table_cells import SPACES, Cell, Row, by_column, values_in
from dfs_control.lab.files.table_words import (
    COUPLING_WORD,
    INFINITY,
    NUCLEUS_HEADING,
    RELAXATION_WORD,
    without_time_unit,
)
from dfs_control.nmr.nuclei import known_nucleus

HeadedRow = list[tuple[Cell | None, Cell]]  # a (heading, cell) for each cell of a row; the heading may be missing

_NO_COLUMN = -1  # the column of the side labels if there are none, which is to the left of every cell


class Matrix(NamedTuple):
    top: Row  # the spins' labels along the top
    side: Row  # the spins' labels down the side
    rows: list[HeadedRow]  # one for each label in `side`
    notes: list[Row]  # text that is neither a label nor a heading


def _label_column(table: Table, rows: list[Row]) -> int | None:
    """The column in which a label from the top first recurs."""
    for row in rows:
        for cell in row:
            if cell.key in table.label_keys and (cell is row[0] or not cell.is_value):
                return cell.column
    return None


def _side_labels(table: Table, rows: list[Row]) -> Row:
    """The label of each row, or an empty list. They stand where a label from the top recurs, or else first."""
    column = _label_column(table, rows)
    if column is None:
        labels = [None if row[0].is_value or row[0].is_blank else row[0] for row in rows]
    else:
        labels = [by_column(row).get(column) for row in rows]
    if any(labels) and None in labels:
        unlabelled = rows[labels.index(None)]
        raise ValueError(
            f"line {unlabelled[0].line}: this row has no label; a row of shifts needs one such as 'shift (Hz)'"
        )
    return [label for label in labels if label]


def _aligned_header(table: Table, header: Row, side_column: int) -> Row:
    """The header, moved one column to the right if the file leaves out the empty corner."""
    if not header or header[0].column != side_column:
        return header
    first_key = header[0].key
    if first_key not in table.label_keys or any(cell.key == first_key for cell in header[1:]):
        return header
    return [cell._replace(column=cell.column + 1) for cell in header]


def _heads_data(table: Table, heading: Cell, rows: list[Row], side_column: int, spin_keys: frozenset[str]) -> bool:
    """Whether a cell of the header stands over data, and not over the side labels or a column of text."""
    if table.delimiter == SPACES:
        return table.names_quantity(heading) or heading.key in spin_keys or side_column == _NO_COLUMN
    if heading.column == side_column:
        return False
    if heading.key in spin_keys or table.names_property(heading):
        return True
    below = [cell for row in rows for cell in row if cell.column == heading.column and not cell.is_blank]
    if below:
        return bool(values_in(below))
    # An empty column may be that of a spin without couplings.
    return heading.column > side_column and not COUPLING_WORD.match(heading.text)


def _with_spin_headings(quantities: Row, side_labels: Row, rows: list[Row]) -> Row:
    """The headings of quantities, with a spin in each column between them: the side labels, or else S0, S1, ..."""
    if side_labels:
        first_column = side_labels[0].column + 1
        labels = side_labels
    else:
        first_column = min(row[0].column for row in rows)
        labels = [Cell(f"S{index}", line=row[0].line, column=0) for index, row in enumerate(rows)]
    taken = {cell.column for cell in quantities}
    free_columns = (column for column in count(first_column) if column not in taken)
    spins = [label._replace(column=next(free_columns)) for label in labels]
    return sorted(quantities + spins, key=lambda cell: cell.column)


def _completed_headings(table: Table, headings: Row, side_labels: Row, rows: list[Row], header: Row) -> Row:
    """The headings, with those of the spins supplied if the table has no labels along the top."""
    spins = [cell for cell in headings if not table.names_quantity(cell)]
    if table.label_keys or (spins and not side_labels):
        return headings
    if len(spins) == len(side_labels):
        # A heading may contain its label, as "J(Ca)" does.
        for label, heading in zip(side_labels, spins, strict=True):
            if label.key not in heading.key:
                raise ValueError(f"line {header[0].line}: the labels along the top are not those down the side")
    quantities = [cell for cell in headings if cell not in spins]
    return _with_spin_headings(quantities, side_labels, rows)


def _side_from_top(top: Row, rows: list[Row]) -> Row:
    """Labels for rows that have none, in the order of the columns."""
    if len(rows) != len(top):
        raise ValueError(
            f"line {rows[0][0].line}: a table without labels down the side needs a row for each of its "
            f"{len(top)} labels, {', '.join(cell.text for cell in top)}, but has {len(rows)}"
        )
    return [label._replace(line=row[0].line) for label, row in zip(top, rows, strict=True)]


def _heads_numeric_quantity(table: Table, heading: Cell) -> bool:
    """Whether this is a heading of shifts or of relaxation, which has a number in every row."""
    if table.names_shifts(heading):
        return True
    return table.names_auxiliary(heading) and bool(RELAXATION_WORD.match(heading.text))


def _nuclei_in_rows(headings: Row, rows: list[Row]) -> list[HeadedRow]:
    """For rows that are divided by spaces, the cells that stand under the heading of the nuclei, if there is one."""
    heading = next((cell for cell in headings if NUCLEUS_HEADING.fullmatch(cell.text)), None)
    if heading is None:
        return [[] for _ in rows]
    return [
        [(heading, cell) for cell in row if known_nucleus(cell.text) or isotope_of_label(cell.text)] for row in rows
    ]


def _counted_cells(table: Table, headings: Row, rows: list[Row]) -> list[Row]:
    """For rows that are divided by spaces, the cells that stand under a spin, the shifts or relaxation."""
    numbers = [[cell for cell in row if cell.is_value or cell.is_blank] for row in rows]
    if not any(_heads_numeric_quantity(table, cell) for cell in headings):
        return numbers
    is_square = len(set(map(len, rows))) == 1
    if is_square and len(set(map(len, numbers))) > 1:
        return rows  # Words fill the gaps, and without them the square might pass for a triangle.
    return [[cell for cell in row if cell.is_value or cell.is_blank or _is_time(cell)] for row in rows]


def _is_time(cell: Cell) -> bool:
    return cell.key in INFINITY or without_time_unit(cell.text) != cell.text


def _head_by_count(table: Table, headings: Row, top: Row, side: Row, rows: list[Row]) -> list[HeadedRow]:
    """Head the cells of rows that are divided by spaces, given only the cells that count.

    Spaces do not show an empty cell, so the lengths of the rows must show a square or a triangle.
    """
    quantities = [cell for cell in headings if _heads_numeric_quantity(table, cell)]
    left = [cell for cell in quantities if not top or cell.column < top[0].column]
    right = quantities[len(left) :]
    lengths = [len(row) - len(quantities) for row in rows]  # the cells of each row that stand under a spin
    steps = {following - length for length, following in pairwise(lengths)}
    is_full_or_empty = set(lengths) in ({len(top)}, {0})
    is_lower_triangle = steps == {1}
    is_upper_triangle = steps == {-1}
    fits = min(lengths) >= 0 and max(lengths) <= len(top)
    if not (fits and (is_full_or_empty or is_lower_triangle or is_upper_triangle)):
        raise ValueError(
            f"line {side[0].line}: the rows have {', '.join(str(len(row)) for row in rows)} numbers, which "
            "is neither a square nor a triangle; spaces cannot show an empty cell, so write 0 or - in each"
        )
    headed: list[HeadedRow] = []
    for row, length in zip(rows, lengths, strict=True):
        spins = top[len(top) - length :] if is_upper_triangle else top[:length]
        headed.append(list(zip(left + spins + right, row, strict=True)))
    return headed


def read_matrix(table: Table, header: Row, rows: list[Row], spin_keys: frozenset[str]) -> Matrix:
    """Label the spins' rows and head their cells. `spin_keys` are the keys that are known to be labels of spins."""
    side_labels = _side_labels(table, rows)
    side_column = side_labels[0].column if side_labels else _NO_COLUMN
    rows = [[cell for cell in row if cell not in side_labels] for row in rows]

    header = _aligned_header(table, header, side_column)
    headings = [cell for cell in header if _heads_data(table, cell, rows, side_column, spin_keys)]
    headings = _completed_headings(table, headings, side_labels, rows, header)
    notes = [[cell for cell in header if cell not in headings]]
    top = [cell for cell in headings if not table.names_quantity(cell)]
    side = side_labels or _side_from_top(top, rows)

    if table.delimiter == SPACES:
        nuclei = _nuclei_in_rows(headings, rows)
        taken = {cell for row in nuclei for _, cell in row}
        rows = [[cell for cell in row if cell not in taken] for row in rows]
        counted = _counted_cells(table, headings, rows)
        notes += [[cell for cell in row if cell not in kept] for row, kept in zip(rows, counted, strict=True)]
        numbers = _head_by_count(table, headings, top, side, counted)
        headed = [of_numbers + of_nuclei for of_numbers, of_nuclei in zip(numbers, nuclei, strict=True)]
    else:
        heading_of_column = by_column(headings)
        headed = [[(heading_of_column.get(cell.column), cell) for cell in row] for row in rows]
    return Matrix(top=top, side=side, rows=headed, notes=notes)
