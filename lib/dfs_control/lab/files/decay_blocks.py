"""From the text of a table of decays to its blocks, each a row of headings with the rows of numbers under it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from dfs_control.lab.files.cell_numbers import is_number
from dfs_control.lab.files.decay_headings import Heading, Quantity, is_unit, read_heading
from dfs_control.lab.files.table_cells import (
    MAX_ROWS,
    SPACES,
    Cell,
    Row,
    by_column,
    split_by_each_delimiter,
    text_of,
)
from dfs_control.lab.files.table_words import holds_numbers
from dfs_control.lab.fitting.decays import MAX_POINTS

# The advice that ends a message about a file that is not such a table.
WHAT_WE_READ = "we read decays from a table with headings such as: pulses, time (ms), signal (see docs/decay-tables.md)"
_ONE_WORD_HEADINGS = "between spaces, write each heading as one word, such as time_ms or CPMG_4"
_QUOTED_LENGTH = 80  # characters of a line that a message quotes

# What NumPy, pandas, R and spreadsheets write for a missing number: "nan", "<NA>", "#N/A" or "#DIV/0!".
_MISSING = re.compile(r"[+-]?nan|<?n/?a>?|none|null|#n/a|#nv|#[\w/]+[!?]", re.IGNORECASE)
# What pandas adds to a heading that occurs twice: ".1" in "error.1".
_REPEAT_SUFFIX = re.compile(r"\.\d+$")


@dataclass
class Block:
    header: Row
    second_header: Row = field(default_factory=list)  # such as a row of units
    body: list[Row] = field(default_factory=list)

    @property
    def line(self) -> int:
        return self.header[0].line

    def headings(self) -> list[Heading]:
        below = by_column(self.second_header)
        texts = {cell.text for cell in self.header}
        headings = []
        for cell in self.header:
            stem = _REPEAT_SUFFIX.sub("", cell.text)
            heading = read_heading(cell._replace(text=stem) if stem in texts else cell, below.get(cell.column))
            headings.append(heading._replace(cell=cell))
        return headings


class Table(NamedTuple):
    blocks: list[Block]
    notes: list[Row]  # all other rows
    delimiter: str  # of the rows of numbers

    @property
    def has_rows(self) -> bool:
        """Whether the delimiter divides any line under the headings."""
        return any(len(row) > 1 for block in self.blocks for row in block.body)


def is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(cell.text))


def _quoted(row: Row) -> str:
    return repr(text_of(row)[:_QUOTED_LENGTH])


def _quantities(row: Row) -> set[Quantity]:
    return {read_heading(cell).quantity for cell in row}


def _is_header(row: Row) -> bool:
    """Whether a row names a time or a spacing, and also a signal."""
    if sum(not is_number(cell.text) for cell in row) < 2:
        return False
    quantities = _quantities(row)
    return Quantity.SIGNAL in quantities and bool(quantities & {Quantity.TIME, Quantity.SPACING})


def _is_data(row: Row) -> bool:
    is_comment = row[0].column == 0 and re.match(r"#(?: |$|\d*\.)", row[0].text)
    return not is_comment and (any(is_number(cell.text) for cell in row) or all(map(is_missing, row)))


def _starts_block(row: Row, above: Block) -> bool:
    time_columns = (cell.column for cell in above.header if read_heading(cell).quantity is Quantity.TIME)
    if not _is_header(row) or any(is_number(cell.text) for cell in row if cell.column in time_columns):
        return False
    # Straight under other headings, a row that gives no unit of time only describes them.
    return bool(above.body) or not _gives_time_unit(above.header) or _gives_time_unit(row)


def _gives_time_unit(row: Row) -> bool:
    return any(read_heading(cell).time_units for cell in row)


def _continues_header(row: Row, block: Block) -> bool:
    if block.body or block.second_header:
        return False
    is_title = len(row) == 1 and row[0].column == 0
    return any(is_unit(cell) or (read_heading(cell).is_curve and not is_title) for cell in row)


def _outline(rows: list[Row], delimiter: str) -> Table:
    """Sort the rows into blocks and notes. Headings with no numbers under them are notes."""
    start = next((index for index, row in enumerate(rows[:MAX_ROWS]) if _is_header(row)), None)
    if start is None:
        return Table([], rows, delimiter)
    blocks = [Block(rows[start])]
    notes = rows[:start]
    for row in rows[start + 1 :]:
        block = blocks[-1]
        if _starts_block(row, block):
            blocks.append(Block(row))
        elif _is_data(row):
            block.body.append(row)
        elif _continues_header(row, block):
            block.second_header = row
        else:
            notes.append(row)
    notes += [block.header for block in blocks if not block.body]
    return Table([block for block in blocks if block.body], sorted(notes, key=lambda row: row[0].line), delimiter)


def _with_numbers_apart(row: Row) -> Row:
    """A row that spaces divide. The splitter takes a line such as ".5 .86" for a sentence, and leaves it whole."""
    words = row[0].text.split()
    if len(row) > 1 or not all(is_number(word) or _MISSING.fullmatch(word) for word in words):
        return row
    return [Cell(word, row[0].line, column) for column, word in enumerate(words)]


def _count_numbers(rows: list[Row]) -> int:
    """How well a delimiter divides the rows: the number of cells in those that are several numbers."""
    return sum(len(row) for row in rows if len(row) > 1 and all(is_number(cell.text) for cell in row))


def _shifted(row: Row, columns: int) -> Row:
    return [cell._replace(column=cell.column + columns) for cell in row]


def _without_comment_mark(row: Row) -> Row:
    return _shifted(row[1:], -1) if row and row[0].text == "#" else row


def _align(block: Block, header_line: str) -> None:
    """Match headings to columns by counting them, where the delimiter cannot show which belongs to which."""
    block.header = _without_comment_mark(block.header)
    block.second_header = _without_comment_mark(block.second_header)
    width = block.header[-1].column + 1
    if len(block.second_header) not in (0, width):
        raise ValueError(f"line {block.second_header[0].line}: give a unit or a - for each of the {width} headings")

    labels = [row[0].text for row in block.body]
    is_numbered = any(labels == [str(first + index) for index in range(len(labels))] for first in (0, 1))
    if is_numbered and header_line.startswith((" ", "#")) and len(block.body[0]) == width + 1:
        block.header = _shifted(block.header, 1)
        block.second_header = _shifted(block.second_header, 1)
        width += 1
    for row in block.body:
        if len(row) > width:
            advice = "give each column a heading"
        elif len(row) < width:
            advice = f"write - in each empty cell and, {_ONE_WORD_HEADINGS}"
        else:
            continue
        raise ValueError(f"line {row[0].line} has {len(row)} cells, but line {block.line} heads {width}; {advice}")


def _why_no_table(splits: dict[str, list[Row]]) -> str:
    """What the row that is most like a row of headings lacks."""
    rows = [row for rows in splits.values() for row in rows[:MAX_ROWS] if len(row) > 1]
    known = [_quantities(row) - {Quantity.OTHER} for row in rows]
    if not any(known):
        return f"found no row of headings; {WHAT_WE_READ}; {_ONE_WORD_HEADINGS}"
    row, quantities = max(zip(rows, known, strict=True), key=lambda pair: len(pair[1]))
    if _is_header(row):
        return f"there are no rows of numbers under the headings of line {row[0].line}"
    names = ", ".join(repr(cell.text) for cell in row)[:_QUOTED_LENGTH]
    if Quantity.TIME in quantities:
        return f"line {row[0].line}: none of {names} names a signal; write 'signal', or such as 'FID' or '16 pulses'"
    return f"line {row[0].line}: none of {names} names the total time; {WHAT_WE_READ}"


def _find_table(splits: dict[str, list[Row]]) -> tuple[Table, bool]:
    """The table, and whether its headings have another delimiter than its numbers, as np.savetxt allows."""
    for delimiter, rows in splits.items():
        table = _outline(rows, delimiter)
        if table.has_rows:
            return table, False
    delimiter = max(splits, key=lambda candidate: _count_numbers(splits[candidate]))
    for rows in splits.values():
        headers = {row[0].line: row for row in rows if _is_header(row)}
        table = _outline([headers.get(row[0].line, row) for row in splits[delimiter]], delimiter)
        if table.has_rows:
            return table, True
    raise ValueError(_why_no_table(splits))


def read_table(text: str) -> Table:
    """The blocks and the notes of a table, which has at least one block."""
    splits = dict(split_by_each_delimiter(text, max_rows=MAX_POINTS + MAX_ROWS))
    splits[SPACES] = [_with_numbers_apart(row) for row in splits[SPACES]]
    table, has_two_delimiters = _find_table(splits)
    if has_two_delimiters or table.delimiter == SPACES:
        lines = text.split("\n")
        for block in table.blocks:
            _align(block, lines[block.line - 1])
    return table


def _refuse_partial_header(note: Row, block: Block) -> None:
    """Refuse a note between a block's rows that would give the rows under it another unit or meaning."""
    has_pulse_column = bool(_quantities(block.header) & {Quantity.PULSES, Quantity.COUNT})
    names_curve = any(read_heading(cell).is_curve for cell in note)
    heads_time = len(note) > 1 and _quantities(note) & {Quantity.TIME, Quantity.SPACING}
    if heads_time or any(map(is_unit, note)) or (names_curve and not has_pulse_column):
        raise ValueError(
            f"line {note[0].line}: {_quoted(note)} seems to start a new block, "
            "which needs a whole row of headings, such as: time (ms), echo"
        )


def remarks_on_notes(table: Table) -> list[str]:
    """A remark on each note that stands within the table, or holds numbers."""
    remarks = []
    for note in table.notes:
        line = note[0].line
        for block in table.blocks:
            if block.body[0][0].line < line < block.body[-1][0].line:
                _refuse_partial_header(note, block)
        if holds_numbers(text_of(note)):
            remarks.append(f"line {line} holds numbers, but was skipped as a note: {_quoted(note)}")
        elif table.blocks[0].line < line < table.blocks[-1].body[-1][0].line:
            remarks.append(f"line {line} is within the table, but was skipped as a note: {_quoted(note)}")
    return remarks
