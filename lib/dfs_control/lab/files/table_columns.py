"""From the text of a table to blocks of headed columns, and notes. It is told which rows are headings, but no more."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from dfs_control.lab.files.cell_numbers import is_number
from dfs_control.lab.files.table_cells import MAX_ROWS, SPACES, Cell, Row, by_column, split_by_each_delimiter
from dfs_control.lab.files.table_words import without_time_unit

# What NumPy, pandas, R, TopSpin and spreadsheets write for a missing number: "nan", "<NA>", "#N/A" or "#DIV/0!".
_MISSING = re.compile(r"[+-]?nan|<?n/?a>?|none|null|eliminated|#n/a|#nv|#[\w/]+[!?]", re.IGNORECASE)
_COMMENT = re.compile(r"#(?: |$|\d*\.)")
_ONE_WORD_HEADINGS = "between spaces, write each heading as one word, such as time_ms or CPMG_4"


class Block(NamedTuple):
    """Rows of numbers under any number of rows of headings."""

    headers: list[Row]
    body: list[Row]

    @property
    def line(self) -> int:
        return (self.headers or self.body)[0][0].line

    def columns(self) -> dict[int, tuple[Row, Row]]:
        """For each column that holds anything, its headings from the top down, and its cells."""
        cells: dict[int, Row] = {}
        for cell in (cell for row in self.body for cell in row if not cell.is_blank):
            cells.setdefault(cell.column, []).append(cell)
        headers = [by_column(row) for row in self.headers]
        return {k: ([row[k] for row in headers if k in row], cells[k]) for k in sorted(cells)}


def is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(cell.text))


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number, which may have a unit of time."""
    return is_number(without_time_unit(cell.text, on_console=True))


def _is_data(row: Row) -> bool:
    is_comment = row[0].column == 0 and _COMMENT.match(row[0].text)
    return not is_comment and (any(map(is_value, row)) or all(map(is_missing, row)))


def _with_numbers_apart(row: Row) -> Row:
    """A row that spaces divide. The splitter takes a line such as ".5 .86" for a sentence, and leaves it whole."""
    cells = [Cell(word, row[0].line, column) for column, word in enumerate(row[0].text.split())]
    return cells if len(row) == 1 and all(is_value(cell) or is_missing(cell) for cell in cells) else row


def _fit(rows: list[Row], delimiter: str) -> tuple[int, int]:
    """How well a delimiter divides the rows: it leaves the most digits in numbers, and then the fewest cells.

    Spaces divide at tabs too, and would win by the 16 of "CPMG 16". So between tabs such a name counts as well.
    """
    cells = [cell for row in rows[: 2 * MAX_ROWS] if sum(map(is_value, row)) > 1 for cell in row]
    whole = [cell.text for cell in cells if is_value(cell) or (delimiter == "\t" and cell.text[0].isalpha())]
    return sum(character.isdigit() for text in whole for character in text), -len(cells)


def _aligned(block: Block, lines: list[str]) -> Block:
    """Match headings to columns by counting them, where the delimiter cannot show which belongs to which."""
    headers = [row[1:] if row[0].text == "#" else row for row in block.headers]
    width = headers[0][-1].column + 1 - (len(block.headers[0]) - len(headers[0]))
    labels = [row[0].text for row in block.body]
    is_numbered = any(labels == [str(first + index) for index in range(len(labels))] for first in (0, 1))
    has_index = is_numbered and lines[block.line - 1].startswith((" ", "#")) and len(block.body[0]) == width + 1
    for row in headers[1:]:
        if len(row) != width:
            raise ValueError(f"line {row[0].line}: give a unit or a - for each of the {width} headings")
    for row in block.body:
        if len(row) != width + has_index:
            for_gaps = f"write - in each empty cell and, {_ONE_WORD_HEADINGS}"
            advice = "give each column a heading" if len(row) > width else for_gaps
            raise ValueError(f"line {row[0].line} has {len(row)} cells, but line {block.line} heads {width}; {advice}")
    shifts = [has_index - (len(given) - len(row)) for given, row in zip(block.headers, headers, strict=True)]
    moved = [[cell._replace(column=cell.column + by) for cell in row] for row, by in zip(headers, shifts, strict=True)]
    return block._replace(headers=moved)


def _without_margin(block: Block, notes: list[Row]) -> Block:
    """The block, less what stands to the right of its headings, beyond an empty column. That becomes notes."""
    edge = max(row[-1].column for row in block.headers) + 1
    beyond = [cell for row in block.body for cell in row if cell.column >= edge]
    if any(cell.column == edge for cell in beyond):
        for cell in filter(is_value, beyond):  # then the cells before it may be out of place too
            raise ValueError(
                f"{cell.place}: {cell.text!r} stands under no heading; give each column one, or is a decimal comma "
                "dividing a cell?"
            )
        return block
    notes += filter(None, ([cell for cell in row if cell.column > edge] for row in block.body))
    return block._replace(body=list(filter(None, ([cell for cell in row if cell.column < edge] for row in block.body))))


def _runs(
    splits: dict[str, list[Row]], delimiter: str, may_head: Callable[[Row], bool]
) -> tuple[list[Block], set[int]]:
    """Each run of numbers under all the text above it; and the lines of headings that have another delimiter.

    np.savetxt writes such headings.
    """
    by_line = [{row[0].line: row for row in rows if not _is_data(row[:1])} for rows in splits.values()]
    runs: list[Block] = []
    foreign_lines = set()
    for given in splits[delimiter]:
        line = given[0].line
        readings = [given, *(rows[line] for rows in by_line if line in rows and not _is_data(given))]
        header = next(filter(may_head, readings), None)
        foreign_lines |= {line} if header and header is not given else set()
        is_text = header or not _is_data(given)
        if not runs or (is_text and runs[-1].body):
            runs.append(Block([], []))
        (runs[-1].headers if is_text else runs[-1].body).append(header or given)
    return runs, foreign_lines


def read_blocks(
    text: str, max_rows: int, may_head: Callable[[Row], bool], headers_among: Callable[[list[Row]], list[Row]]
) -> tuple[list[Block], list[Row], str]:
    """The blocks of a table, its notes, and its delimiter.

    `may_head` says whether a row is one of headings, even if it holds numbers. `headers_among` picks the headings from
    the lines of text above some numbers. If it never finds any, the longest run of numbers is the one block, and is
    headed by the line above it.
    """
    splits = dict(split_by_each_delimiter(text, max_rows))
    splits[SPACES] = [_with_numbers_apart(row) for row in splits[SPACES]]
    delimiter = max(splits, key=lambda each: _fit(splits[each], each))
    runs, foreign_lines = _runs(splits, delimiter, may_head)
    blocks: list[Block] = []
    for above, body in runs:
        headers = headers_among(above) if body else []
        if headers:
            blocks.append(Block(headers, []))
        if blocks:
            blocks[-1].body.extend(body)
    if not blocks:
        above, body = max(runs, key=lambda run: len(run.body), default=Block([], []))
        if not body:
            raise ValueError(
                "there are no rows of numbers" + "".join(f" under line {row[0].line}" for row in above[-1:])
            )
        blocks = [Block([row for row in above[-1:] if len(row) > 1], body)]
    used = {row[0].line for block in blocks for row in (*block.headers, *block.body)}
    notes = [row for row in splits[delimiter] if row[0].line not in used]
    for k, block in enumerate(blocks):
        is_counted = delimiter == SPACES or block.line in foreign_lines
        if block.headers:
            blocks[k] = _aligned(block, text.split("\n")) if is_counted else _without_margin(block, notes)
    return blocks, sorted(notes, key=lambda row: row[0].line), delimiter
