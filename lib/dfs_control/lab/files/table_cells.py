"""From the text of a table to rows of cells, for the readers of both molecules and decays."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from dfs_control.data.text import tidy
from dfs_control.lab.files.cell_numbers import is_number
from dfs_control.lab.files.table_words import HERTZ, NAN, OTHER_UNIT, SHIFT_HEADING, holds_numbers

SPACES = " "  # as a delimiter, it stands for any run of spaces and tabs
MAX_ROWS = 200  # rows that are not empty; enough for 64 spins with their shifts and relaxation in blocks of their own
_MAX_LINE_LENGTH = 2000  # characters; this bounds the time that the regular expressions take
_DELIMITERS = (",", ";", "\t", "|", SPACES)  # in order of preference
_SENTENCE_WORDS = 3  # a line with this many words before its first number is a sentence, not a row
_QUOTED_LENGTH = 80  # characters of a skipped note that a warning quotes

# A plus-minus sign with the spaces around it: " ± " in "1200 ± 2".
_SPACED_PLUS_MINUS = re.compile(r" ?(±|\+/-) ?")
# Punctuation at the end of a word, which a row that is divided by spaces does not have: ", " in "Ca, 1200".
_PUNCTUATION = re.compile(r"[,;|](\s|$)")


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
    def is_value(self) -> bool:
        """Whether this is a number, even one in a unit such as ppm that is refused later."""
        return _is_number_in_any_unit(self.text)

    @property
    def other_unit(self) -> str | None:
        """The unit, if this is a number in a unit such as ppm or kHz."""
        if not self.is_value:
            return None
        unit = OTHER_UNIT.search(self.text)
        return unit[0] if unit else None


Row = list[Cell]  # without its empty cells


def text_of(row: Row) -> str:
    return " ".join(cell.text for cell in row)


def keys_of(row: Row) -> set[str]:
    return {cell.key for cell in row}


def values_in(row: Row) -> Row:
    return [cell for cell in row if cell.is_value]


def by_column(row: Row) -> dict[int, Cell]:
    return {cell.column: cell for cell in row}


def _continues_cell(cell_text: str, word: str) -> bool:
    """Whether a word belongs to the cell before it: a unit, a bracket, or the "shift" of "chemical shift"."""
    if HERTZ.fullmatch(word) or OTHER_UNIT.fullmatch(word) or word[0] in "([/":
        return True
    return bool(SHIFT_HEADING.fullmatch(f"{cell_text} {word}"))


def _is_sentence(line: str, texts: list[str]) -> bool:
    """Whether a line that spaces would divide into these cells is prose."""
    if _PUNCTUATION.search(line):
        return True
    without_gaps = [text for text in texts if text.strip('-"') and text.casefold() not in NAN]
    for position, text in enumerate(without_gaps):
        if is_number(text):
            return position >= _SENTENCE_WORDS or not holds_numbers(line)
    return False


def _split_at_spaces(line: str) -> list[str]:
    """The cells of a line. Units and uncertainties stay with their number or heading, and a sentence stays whole."""
    texts: list[str] = []
    for word in _SPACED_PLUS_MINUS.sub(r"\1", tidy(line)).split():
        if texts and _continues_cell(texts[-1], word):
            texts[-1] += f" {word}"
        else:
            texts.append(word)
    return [tidy(line)] if _is_sentence(line, texts) else texts


def _split_lines(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The number of each line, with the texts of its cells."""
    if delimiter == SPACES:
        return [(number, _split_at_spaces(line)) for number, line in enumerate(text.split("\n"), 1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, list(map(tidy, texts))) for texts in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _split_rows(text: str, delimiter: str, max_rows: int) -> list[Row]:
    """The rows that hold more than dashes."""
    rows = []
    for line, texts in _split_lines(text, delimiter):
        row = [Cell(cell_text, line, column) for column, cell_text in enumerate(texts) if cell_text]
        if not all(cell.is_blank for cell in row):
            rows.append(row)
    if len(rows) > max_rows:
        raise ValueError(f"a table may have at most {max_rows} rows that are not empty, but this has {len(rows)}")
    return rows


def _without_trailing_cells(text: str) -> str:
    """The text without the empty cells that end its lines, of which a spreadsheet may add thousands."""
    lines = [line.rstrip(",;|\t ") for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_LINE_LENGTH:
            raise ValueError(f"line {number}: a table's line may hold at most {_MAX_LINE_LENGTH} characters")
    return "\n".join(lines)


def split_by_each_delimiter(text: str, max_rows: int = MAX_ROWS) -> Iterator[tuple[str, list[Row]]]:
    """Each delimiter in order of preference, with the rows that it gives. The caller picks the one that fits."""
    text = _without_trailing_cells(text)
    for delimiter in _DELIMITERS:
        yield delimiter, _split_rows(text, delimiter, max_rows)


def remarks_on_unread_numbers(notes: Iterable[Row], unused_headings: Row) -> list[str]:
    """The texts of the warnings about these skipped notes, and about the numbers under these headings."""
    remarks = []
    for note in notes:
        quoted = text_of(note)[:_QUOTED_LENGTH]
        remarks.append(f"line {note[0].line} holds numbers, but was skipped as a note: {quoted!r}")
    if unused_headings:
        distinct = dict.fromkeys(repr(heading.text) for heading in unused_headings)
        remarks.append(f"the numbers under {', '.join(distinct)} are not used")
    return remarks
