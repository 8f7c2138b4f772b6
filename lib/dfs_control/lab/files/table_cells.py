"""From the text of a table to rows of cells, whichever character divides them."""

from __future__ import annotations

import csv
import io
import re
from functools import lru_cache
from typing import NamedTuple

from dfs_control.data.text import tidy
from dfs_control.lab.files.cell_numbers import is_number
from dfs_control.lab.files.table_words import HERTZ, OTHER_UNIT, SHIFT_HEADING, holds_numbers

SPACES = " "
MAX_ROWS, MAX_CHARACTERS = 200, 2000  # the characters are those of one line
DELIMITERS = (",", ";", "\t", "|", SPACES)
_PROSE = 3  # words before the first number of a line that is divided by spaces


@lru_cache(maxsize=4096)
def _is_value(text: str) -> bool:
    return is_number(OTHER_UNIT.sub("", text).strip())


class Cell(NamedTuple):
    text: str
    line: int
    column: int  # from 0

    @property
    def key(self) -> str:
        return self.text.casefold()

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column + 1}"

    @property
    def is_blank(self) -> bool:
        """A dash in place of a number, or part of a rule."""
        return not self.text.strip("-:=")

    @property
    def is_value(self) -> bool:
        """A number, be it in the wrong unit."""
        return _is_value(self.text)

    @property
    def unit(self) -> str | None:
        """That wrong unit."""
        return unit[0] if self.is_value and (unit := OTHER_UNIT.search(self.text)) else None


Row = list[Cell]  # without its empty cells


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str
    header: Row | None  # the row whose labels recur down the side
    labels: frozenset[str]  # the keys of those labels


def text_of(row: Row) -> str:
    return " ".join(cell.text for cell in row)


def _split_at_spaces(line: str) -> list[str]:
    """Units and uncertainties stay with their number or heading, and a sentence stays whole."""
    words: list[str] = []
    for word in re.sub(r" ?(±|\+/-) ?", r"\1", tidy(line)).split():
        unit = HERTZ.fullmatch(word) or OTHER_UNIT.fullmatch(word)
        if words and (unit or word[0] in "([/" or SHIFT_HEADING.fullmatch(f"{words[-1]} {word}")):
            words[-1] += f" {word}"
        else:
            words.append(word)
    numbers = [i for i, word in enumerate(words) if is_number(word)]
    sentence = numbers[0] >= _PROSE or not holds_numbers(line) if numbers else False
    return [tidy(line)] if sentence or re.search(r"[,;|](\s|$)", line) else words


def split_rows(text: str, delimiter: str, most: int = MAX_ROWS) -> list[Row]:
    if delimiter == SPACES:
        lines = list(enumerate(map(_split_at_spaces, text.split("\n")), 1))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, list(map(tidy, cells))) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num}: {error}") from None
    rows = [[Cell(cell, line, column) for column, cell in enumerate(cells) if cell] for line, cells in lines]
    rows = [row for row in rows if not all(cell.is_blank for cell in row)]
    if len(rows) > most:
        raise ValueError(f"a table may have at most {most} rows that are not empty, but this has {len(rows)}")
    return rows


def _recurring(row: Row, below: list[Row]) -> frozenset[str]:
    """The keys in this row that also label rows of numbers below it, up to where the row itself recurs."""
    keys, numbers = {cell.key for cell in row}, {cell.key for cell in row if cell.is_value}
    if row[0].column == below[0][0].column and SHIFT_HEADING.fullmatch(row[0].text.split()[0]) and len(row[0].text) > 2:
        keys.remove(row[0].key)  # a corner such as "shift" is no label, though it may head a row too
    found: set[str] = set()
    for other in below:
        names = [cell.key for i, cell in enumerate(other) if cell.key in keys and (not i or not cell.is_value)]
        if any(cell.is_value for cell in other[1:]) or len(set(names)) == 1:
            found.update(names[:1])
        elif names:
            break
    if numbers:  # A row with a number in the corner is data, even where a symmetric table repeats it down the side.
        in_corner = any(cell.is_value and cell.column <= below[0][0].column for cell in row)
        if in_corner or not all(map(str.isdigit, numbers)) or 2 * len(numbers & found) < len(numbers):
            return frozenset()
    return frozenset(found)


def _grid(text: str, delimiter: str) -> Grid:
    rows = split_rows(text, delimiter)
    headers = [(row, _recurring(row, rows[i + 1 :])) for i, row in enumerate(rows[:-1])]
    header, labels = max(headers, key=lambda candidate: len(candidate[1]), default=(None, frozenset[str]()))
    return Grid(rows, delimiter, header if labels else None, labels)


def trimmed(text: str) -> str:
    lines = [line.rstrip(",;|\t ") for line in text.split("\n")]  # a spreadsheet may add thousands of empty cells
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_CHARACTERS:
            raise ValueError(f"line {number}: a table's line may hold at most {MAX_CHARACTERS} characters")
    return "\n".join(lines)


def read_grid(text: str) -> Grid:
    """With the delimiter under which the most labels stand on both sides, or else the most digits form numbers."""
    text = trimmed(text)

    def score(grid: Grid) -> tuple[bool, int, int]:
        values = [cell for row in grid.rows for cell in row if cell.is_value]
        digits = sum(sum(map(str.isdigit, cell.text)) for cell in values)
        yields = grid.labels and grid.delimiter == SPACES  # to a tab, which it also takes for a space
        return len({cell.line for cell in values}) > 1, len(grid.labels), 0 if yields else digits

    return max((_grid(text, delimiter) for delimiter in DELIMITERS), key=score)
