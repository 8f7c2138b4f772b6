"""The step that molecules and decays share: from the text of a table to blocks of headed columns, and notes.

It knows delimiters, titles, headings of several rows, units, and what stands beside a table. It knows no quantity, so
each reader tells it which rows are data and which are headings.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple, Self

from dfs_control.workbench.tables.table_cells import MAX_ROWS, Cell, Row, Table, text_of
from dfs_control.workbench.tables.table_words import seconds_in, split_heading

_REPEAT_SUFFIX = re.compile(r"\.\d+$")  # what pandas adds to a heading that occurs twice: ".1" in "error.1"
_QUOTED_LENGTH = 80  # characters of a line that a message quotes


class Column(NamedTuple):
    """The heading of a column, with what further rows of headings add to it, and the cells under it."""

    cell: Cell  # the top heading, whose text is empty if there is none
    name: str  # in lower case
    asides: tuple[str, ...]  # what is set off from the name, such as a unit
    cells: Mapping[int, Cell] = {}  # by line

    @classmethod
    def of(cls, cell: Cell, *below: Cell) -> Self:
        """The heading in a cell, which the cells below may continue with a unit or a number of pulses."""
        name, unit = split_heading(_plain(cell))
        return cls(cell, name.strip(), tuple(filter(None, (unit, *map(aside, below)))))

    @property
    def text(self) -> str:
        return " ".join([self.name, *(f"({each})" for each in self.asides)])

    @property
    def time_units(self) -> set[float]:
        """The length in seconds of each unit of time that the heading gives."""
        return set(filter(None, map(seconds_in, self.asides)))


class Block(NamedTuple):
    """Rows of data, under any title and any number of rows of headings."""

    title: Row
    headers: list[Row]
    body: list[Row]

    @property
    def header(self) -> Row:
        return self.headers[0] if self.headers else []

    @property
    def line(self) -> int:
        return (self.header or self.body[0])[0].line

    def columns(self) -> Iterator[Column]:
        """Each column that holds more than dashes."""
        headings = [cell for row in self.headers for cell in row]
        cells = sorted((cell for row in self.body for cell in row if not cell.is_blank), key=attrgetter("column"))
        for number, own_cells in groupby(cells, attrgetter("column")):
            top, *below = [cell for cell in headings if cell.column == number] or [Cell("", self.line, number)]
            stem = _REPEAT_SUFFIX.sub("", top.text)
            is_repeat = any(cell.text == stem for cell in headings)
            column = Column.of(top._replace(text=stem) if is_repeat else top, *below)
            yield column._replace(cell=top, cells={cell.line: cell for cell in own_cells})


def _plain(cell: Cell) -> str:
    """The text in lower case, without quotes, the # of a comment, or underscores."""
    return cell.key.strip('#" ').replace("_", " ")


def aside(cell: Cell) -> str:
    """What a cell under a heading says: "ms" for "[ms]" and for "in ms"."""
    return _plain(cell).strip("()[]/-").removeprefix("in ")


def fit(table: Table) -> tuple[bool, int, int]:
    """How well a delimiter fits; larger is better.

    It must divide most lines that hold numbers, then leave the most digits in numbers, and then make the fewest.
    Spaces divide at tabs too, and would win by the 16 of "CPMG 16". So between tabs the digits of a name count as well.
    """
    rows = table.rows[: 2 * MAX_ROWS]
    numbers = [[cell for cell in row if cell.is_value or cell.is_numeric] for row in rows]
    is_divided = [len(row) > 1 for row, own in zip(rows, numbers, strict=True) if own]
    names = [cell for cell in chain(*rows) if table.delimiter == "\t" and cell.text.lower() != cell.text.upper()]
    digits = re.findall(r"\d", text_of(list({*chain(*numbers), *names})))
    return 2 * sum(is_divided) >= len(is_divided) > 0, len(digits), -sum(map(len, numbers))


def find_blocks(
    rows: list[Row], is_data: Callable[[Row], bool], opening: Callable[[list[Row]], tuple[Row, list[Row]]]
) -> list[Block]:
    """The runs of data. `opening` picks the title and the headings from the rows of text above each.

    If it finds neither, the block before goes on.
    """
    blocks: list[Block] = []
    above: list[Row] = []
    for row in rows:
        if not is_data(row):
            above.append(row)
            continue
        title, headers = opening(above) if above else ([], [])
        if title or headers or not blocks:
            blocks.append(Block(title, headers, []))
        blocks[-1].body.append(row)
        above = []
    return blocks


def without_margin(block: Block, notes: list[Row], heading: str = "heading") -> Block:
    """The block, less what stands to the right of its headings, beyond an empty column. That becomes notes."""
    edge = max(cell.column for row in block.headers for cell in row) + 1
    beyond = [cell for row in block.body for cell in row if cell.column >= edge]
    if any(cell.column == edge for cell in beyond):
        refuse_unheaded(beyond, heading)  # then the cells before it may be out of place too
        return block
    notes += [list(row) for _, row in groupby(beyond, attrgetter("line"))]
    within = ([cell for cell in row if cell.column < edge] for row in block.body)
    return block._replace(body=list(filter(None, within)))


def refuse_unheaded(cells: Iterable[Cell], heading: str) -> None:
    for cell in cells:
        if cell.is_value or cell.is_numeric:
            raise ValueError(
                f"{cell.place}: {cell.text!r} stands under no {heading}; give each column one, or is a decimal comma "
                "dividing a cell?"
            )


def notes_beside(rows: list[Row], blocks: list[Block]) -> list[Row]:
    """The rows that are neither data nor headings. Titles are among them."""
    used = {row[0].line for block in blocks for row in (*block.headers, *block.body)}
    return [row for row in rows if row[0].line not in used]


def quoted(row: Row) -> str:
    return repr(text_of(row)[:_QUOTED_LENGTH])


def skipped(note: Row, doubt: str = "holds numbers") -> str:
    """The warning about a note that might be data."""
    return f"line {note[0].line} {doubt}, but was skipped as a note: {quoted(note)}"
