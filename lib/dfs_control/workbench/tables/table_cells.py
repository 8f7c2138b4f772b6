"""From the text of a table to rows of cells, for the readers of both molecules and decays."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from dfs_control.files.text import tidy
from dfs_control.workbench.tables.cell_numbers import is_bracketed, is_number
from dfs_control.workbench.tables.table_words import (
    HERTZ,
    NAN,
    NUMBER_AND_WORD,
    OTHER_UNIT,
    SHIFT_HEADING,
    holds_numbers,
    seconds_in,
)

SPACES = " "  # as a delimiter, it stands for any run of spaces and tabs
MAX_ROWS = 200  # rows that are not empty; enough for 64 spins with their shifts and relaxation in blocks of their own
_MAX_LINE_LENGTH = 2000  # characters; this bounds the time that the regular expressions take
_DELIMITERS = (",", ";", "\t", "|", SPACES)  # in order of preference
_SENTENCE_WORDS = 3  # a line with this many words before its first number is a sentence, not a row

# A plus-minus sign with the spaces around it: " ± " in "1200 ± 2".
_SPACED_PLUS_MINUS = re.compile(r" ?(±|\+/-) ?")
# Punctuation at the end of a word, which a row that is divided by spaces does not have: ", " in "Ca, 1200".
_PUNCTUATION = re.compile(r"[,;|](\s|$)")


_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')  # between spaces, or within quotes
_NAMES_A_TIME = re.compile(r"(?i)time|\b[tr][ _]?[12₁₂s]")  # Without one, the "s" after a number may be a singlet.


@lru_cache(maxsize=4096)
def _is_number_in_any_unit(text: str) -> bool:
    return is_number(OTHER_UNIT.sub("", text).strip())


class Cell(NamedTuple):
    """The text of a cell, which is never empty, and its place in the file."""

    text: str
    line: int  # from 1
    column: int  # from 0

    @property
    def key(self) -> str:
        """The text in the form in which labels are compared, without regard to letter case."""
        return self.text.casefold()

    @property
    def place(self) -> str:
        """The place as a message gives it."""
        return f"line {self.line}, column {self.column + 1}"

    @property
    def is_blank(self) -> bool:
        """Whether this is a dash in place of a number, or part of a ruled line."""
        return not self.text.strip("-:=")

    @property
    def is_gap(self) -> bool:
        """Whether this is a dash, or a NaN."""
        return self.is_blank or self.key in NAN

    @property
    def is_value(self) -> bool:
        """Whether this is a number, even one in a unit such as ppm that is refused later."""
        return _is_number_in_any_unit(self.text)

    @property
    def number(self) -> str:
        """The text without the unit of time or the % that may end it."""
        parts = NUMBER_AND_WORD.fullmatch(self.text)
        return parts["number"] if parts and seconds_in(parts["word"], on_console=True) else self.text.rstrip("% ")

    @property
    def time_unit(self) -> str:
        return self.text.removeprefix(self.number).strip()

    @property
    def is_numeric(self) -> bool:
        """Whether this is a plain number, or a time. One in brackets counts, so that its reader can refuse it."""
        return is_number(self.number) or is_bracketed(self.text)

    @property
    def other_unit(self) -> str | None:
        """The unit, if this is a number in a unit such as ppm or kHz."""
        unit = OTHER_UNIT.search(self.text)
        return unit[0] if unit and self.is_value else None


Row = list[Cell]  # without its empty cells


class Table(NamedTuple):
    """The rows that hold more than dashes, as one delimiter divides them."""

    rows: list[Row]
    delimiter: str


def text_of(row: Row) -> str:
    return " ".join(cell.text for cell in row)


def keys_of(row: Row) -> set[str]:
    return {cell.key for cell in row}


def values_in(row: Row) -> Row:
    return [cell for cell in row if cell.is_value]


def by_column(row: Row) -> dict[int, Cell]:
    return {cell.column: cell for cell in row}


def renumbered(row: Row) -> Row:
    """A row that spaces divide, with its cells counted afresh after some were removed."""
    return [cell._replace(column=column) for column, cell in enumerate(row)]


def shifted(row: Row, columns: int) -> Row:
    return [cell._replace(column=cell.column + columns) for cell in row]


def counts_up(row: Row, starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows and columns are."""
    return any(all(cell.text == str(number) for number, cell in enumerate(row, first)) for first in starts)


def _continues_cell(cell_text: str, word: str, has_times: bool) -> bool:
    """Whether a word belongs to the cell before it: a unit, a bracket, or the "shift" of "chemical shift"."""
    is_time_unit = has_times and seconds_in(word) and is_number(cell_text)
    if HERTZ.fullmatch(word) or OTHER_UNIT.fullmatch(word) or is_time_unit or word[0] in "([/":
        return True
    return bool(SHIFT_HEADING.fullmatch(f"{cell_text} {word}"))


def _split_at_spaces(line: str, has_times: bool) -> list[str]:
    """The cells of a line. Units and uncertainties stay with their number or heading, and a sentence stays whole."""
    texts: list[str] = []
    for word in _WORD.findall(_SPACED_PLUS_MINUS.sub(r"\1", tidy(line))):
        is_own_cell = f"\t{word}" in line and is_bracketed(word)
        if texts and not is_own_cell and _continues_cell(texts[-1], word, has_times):
            texts[-1] += f" {word}"
        else:
            texts.append(word.strip('"') or "-")
    cells = [Cell(text, 0, 0) for text in texts]
    are_numeric = [cell.is_numeric for cell in cells if not cell.is_gap]
    is_mixed = any(are_numeric) and not all(are_numeric)
    is_prose = is_mixed and (are_numeric.index(True) >= _SENTENCE_WORDS or not holds_numbers(line))
    return [line] if is_prose or _PUNCTUATION.search(line) else texts


def _split_lines(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    """The number of each line, with the texts of its cells."""
    if delimiter == SPACES:
        has_times = bool(_NAMES_A_TIME.search(text))
        return enumerate((_split_at_spaces(line, has_times) for line in text.split("\n")), 1)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, texts) for texts in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def split_by_each_delimiter(text: str, max_rows: int = MAX_ROWS) -> Iterator[Table]:
    """The table that each delimiter gives, in order of preference."""
    lines = [line.rstrip(",;|\t ") for line in text.split("\n")]  # A spreadsheet may add thousands of empty cells.
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_LINE_LENGTH:
            raise ValueError(f"line {number}: a table's line may hold at most {_MAX_LINE_LENGTH} characters")
    for delimiter in _DELIMITERS:
        rows = []
        for number, texts in _split_lines("\n".join(lines), delimiter):
            row = [Cell(each, number, column) for column, each in enumerate(map(tidy, texts)) if each]
            if not all(cell.is_blank for cell in row):
                rows.append(row)
        if len(rows) > max_rows:
            raise ValueError(f"a table may have at most {max_rows} rows that are not empty, but this has {len(rows)}")
        yield Table(rows, delimiter)
