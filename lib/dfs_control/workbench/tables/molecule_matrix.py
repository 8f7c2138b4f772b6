"""The matrix of couplings in a molecule's table, completed so that each row has a label and each column a heading.

The file may leave out the labels along the top, those down the side, or both. It may also add columns, such as the
shifts or T₂.
"""

from __future__ import annotations

from itertools import chain, count

import numpy as np

from dfs_control.files.label_nuclei import isotope_of_label
from dfs_control.nmr.nuclei import known_nucleus
from dfs_control.workbench.tables.molecule_outline import PROPERTIES, Outline, labels_in
from dfs_control.workbench.tables.table_cells import SPACES, Cell, Row, by_column, keys_of, shifted, values_in
from dfs_control.workbench.tables.table_columns import Block, without_margin
from dfs_control.workbench.tables.table_words import COUPLING_WORD, INFINITY, RELAXATION_WORD


def matrix_among(blocks: list[Block], outline: Outline) -> Block | None:
    """The block with labels on both sides, or else the largest that has several rows and several columns."""
    if outline.label_row:
        return next((block for block in blocks if block.header is outline.label_row), None)
    wide = [block for block in blocks if len(block.body) > 1 and any(len(values_in(row)) > 1 for row in block.body)]
    return max(wide, key=lambda block: sum(len(values_in(row)) for row in block.body), default=None)


def _side_labels(outline: Outline, rows: list[Row]) -> Row:
    """The label of each row, or an empty list. They stand where a label from the top recurs, or else first."""
    recurring = [cell for row in rows for cell in labels_in(row, outline.label_keys)]
    if recurring:
        labels = [by_column(row).get(recurring[0].column) for row in rows]
    else:
        labels = [None if row[0].is_value or row[0].is_gap else row[0] for row in rows]
    if any(labels) and None in labels:
        line = rows[labels.index(None)][0].line
        raise ValueError(f"line {line}: this row has no label; a row of shifts needs one such as 'shift (Hz)'")
    return list(filter(None, labels))


def _headings(outline: Outline, header: Row, side: Row, rows: list[Row], spin_keys: set[str]) -> Row:
    """The cells of the header that stand over data, and not over the side labels or a column of text."""
    if outline.delimiter == SPACES:
        return [cell for cell in header if outline.quantity(cell) or cell.key in spin_keys or not side]
    side_column = side[0].column if side else -1
    if header and header[0].column == side_column and header[0].key in outline.label_keys - keys_of(header[1:]):
        header = shifted(header, 1)  # The file leaves out the empty corner.

    def heads_data(heading: Cell) -> bool:
        if heading.key in spin_keys or outline.quantity(heading) in PROPERTIES:
            return True
        below = [cell for row in rows for cell in row if cell.column == heading.column and not cell.is_gap]
        if below:
            return bool(values_in(below))
        return heading.column > side_column and not COUPLING_WORD.match(heading.text)  # a spin without couplings

    return [cell for cell in header if cell.column != side_column and heads_data(cell)]


def _top_labels(outline: Outline, headings: Row, side: Row, rows: list[Row]) -> Row:
    """Those among the headings, or else one for each column between the quantities: a side label, or S0, S1, ..."""
    top = [cell for cell in headings if not outline.quantity(cell)]
    if outline.label_keys or (top and not side):
        return top
    # A heading may contain its label, as "J(Ca)" does.
    if len(top) == len(side) and any(label.key not in cell.key for label, cell in zip(side, top, strict=True)):
        raise ValueError(f"line {top[0].line}: the labels along the top are not those down the side")
    first_column = side[0].column + 1 if side else min(row[0].column for row in rows)
    taken = by_column([cell for cell in headings if cell not in top])
    free_columns = (column for column in count(first_column) if column not in taken)
    labels = side or [Cell(f"S{index}", row[0].line, 0) for index, row in enumerate(rows)]
    return [label._replace(column=next(free_columns)) for label in labels]


def _placed_by_count(outline: Outline, quantities: Row, top: Row, rows: list[Row], notes: list[Row]) -> list[Row]:
    """Rows that spaces divide, with each cell moved to the column of its heading. Other words become notes.

    Spaces do not show an empty cell, so the lengths of the rows must show a square or a triangle.
    """
    of_nuclei = [cell for cell in quantities if outline.quantity(cell) == "nucleus"]
    numeric = [cell for cell in quantities if outline.quantity(cell) == "shift" or RELAXATION_WORD.match(cell.text)]
    nuclei = [
        [cell for cell in row if of_nuclei and (known_nucleus(cell.text) or isotope_of_label(cell.text))]
        for row in rows
    ]
    rows = [[cell for cell in row if cell not in own] for row, own in zip(rows, nuclei, strict=True)]
    counted = [
        [
            cell
            for cell in row
            if cell.is_value or cell.is_gap or (numeric and (cell.is_numeric or cell.key in INFINITY))
        ]
        for row in rows
    ]
    if numeric and len(set(map(len, rows))) == 1 < len(set(map(len, counted))):
        counted = rows  # Words fill the gaps, and without them the square might pass for a triangle.

    lengths = np.array(list(map(len, counted))) - len(numeric)  # the cells of each row that stand under a spin
    steps = set(np.diff(lengths))
    is_regular = steps in ({1}, {-1}) or set(lengths) in ({len(top)}, {0})
    if not (is_regular and min(lengths) >= 0 and max(lengths) <= len(top)):
        counts = ", ".join(str(len(row)) for row in counted)
        raise ValueError(
            f"line {next(chain(*rows, top)).line}: the rows have {counts} numbers, which is neither a square nor a "
            "triangle; spaces cannot show an empty cell, so write 0 or - in each"
        )
    left = [cell for cell in numeric if not top or cell.column < top[0].column]
    placed = []
    for row, numbers, own_nuclei, length in zip(rows, counted, nuclei, lengths, strict=True):
        spins = top[len(top) - length :] if steps == {-1} else top[:length]
        headings = left + spins + numeric[len(left) :] + of_nuclei[:1] * len(own_nuclei)
        placed.append(
            [cell._replace(column=above.column) for cell, above in zip(numbers + own_nuclei, headings, strict=True)]
        )
        notes.append([cell for cell in row if cell not in numbers])
    return placed


def completed(outline: Outline, block: Block, spin_keys: set[str], notes: list[Row]) -> tuple[Row, Row, Block]:
    """The labels along the top, those down the side, and the block without the latter."""
    side = _side_labels(outline, block.body)
    rows = [[cell for cell in row if cell not in side] for row in block.body]
    headings = _headings(outline, block.header, side, rows, spin_keys)
    quantities = list(filter(outline.quantity, headings))
    top = _top_labels(outline, headings, side, rows)
    notes.append([cell for cell in block.header if cell.key not in keys_of(top + quantities)])
    if not side and len(rows) != len(top):
        raise ValueError(
            f"line {rows[0][0].line}: a table without labels down the side needs a row for each of its "
            f"{len(top)} labels, {', '.join(cell.text for cell in top)}, but has {len(rows)}"
        )
    side = side or [label._replace(line=row[0].line) for label, row in zip(top, rows, strict=True)]
    if outline.delimiter == SPACES:
        rows = _placed_by_count(outline, quantities, top, rows, notes)
    return top, side, without_margin(Block(block.title, [top + quantities, *block.headers[1:]], rows), notes, "label")
