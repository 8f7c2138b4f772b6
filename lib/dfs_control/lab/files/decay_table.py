"""Measured decays, as a spreadsheet saves them. docs/noise.md has the two layouts."""

from __future__ import annotations

import re
import warnings

import numpy as np

from dfs_control.data.text import PathLike, place, read_text
from dfs_control.lab.files.cell_numbers import Numbers, is_number
from dfs_control.lab.files.table_cells import DELIMITERS, MAX_ROWS, SPACES, Cell, Row, split_rows, text_of, trimmed
from dfs_control.lab.files.table_words import holds_numbers
from dfs_control.lab.files.time_units import seconds_in, split_heading
from dfs_control.lab.fitting.decays import MAX_POINTS, Decays, checked

MAX_MEGABYTES = 2
_WHAT_WE_READ = "we read decays from a table with headings such as: pulses, time (ms), signal (see docs/noise.md)"
_ROLES = {
    "time": r"(?:(?:total|evolution|echo|decay) )?(?:t|times?|durations?)",
    "counts": r"n|counts?|n ?pi|(?:n |(?:number|no\.?|#) (?:of )?)?(?:(?:π|pi|180) ?)?pulses?(?: count)?",
    "signal": r"signals?|intensity|amplitude|coherence|integral",
    "sigma": r"sigma|σ|err(?:or)?s?|std|s\.?d\.?|uncertainty|±",
    "spacing": r"tau|τ|delay|spacing",
}
_CURVE = re.compile(
    r"(?:cpmg|n)[ =-]*(\d+)|(\d+) ?(?:(?:π|pi) ?)?pulses?|(fid|free(?: decay)?|ramsey)|(?:hahn|spin)? ?echo|hahn"
)


def _name(cell: Cell) -> str:
    return split_heading(cell.text)[0].casefold().replace("_", " ")


def _role(cell: Cell) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, _name(cell))), None)


def _pulses(cell: Cell) -> int | None:
    """The number that a name such as FID, echo or CPMG 8 stands for."""
    if not (curve := _CURVE.fullmatch(_name(cell))):
        return None
    return int(curve[1] or curve[2] or not curve[3])


def _find_table(text: str) -> tuple[list[Row], int, str]:
    """The rows, the place of the header among them, and the delimiter."""
    for delimiter in DELIMITERS:
        rows = split_rows(text, delimiter, MAX_POINTS + MAX_ROWS)
        for i, row in enumerate(rows[:MAX_ROWS]):
            roles = set(map(_role, row))
            if roles & {"time", "spacing"} and ("signal" in roles or any(_pulses(cell) is not None for cell in row)):
                if "time" not in roles:
                    raise ValueError(
                        f"line {row[0].line}: give the total time of each train, headed such as 'time (ms)'"
                    )
                return rows, i, delimiter
    raise ValueError(f"found no row of headings; {_WHAT_WE_READ}")


class _Header:
    def __init__(self, row: Row) -> None:
        self.cells = {cell.column: cell for cell in row}
        self.columns: dict[str, int] = {}
        for cell in row:
            if (role := _role(cell)) and self.columns.setdefault(role, cell.column) != cell.column:
                raise ValueError(f"{cell.place}: {cell.text!r} is a second column of {role}")
        time = self.cells[self.columns["time"]]
        if not (seconds := seconds_in(split_heading(time.text)[1])):
            raise ValueError(f"{time.place}: {time.text!r} names no unit of time; head it such as 'time (ms)'")
        self.seconds = seconds
        named = {cell.column: count for cell in row if (count := _pulses(cell)) is not None}
        self.curves: dict[int, int | None] = {self.columns["signal"]: None} if "signal" in self.columns else {**named}
        if "signal" in self.columns and "counts" not in self.columns:
            raise ValueError(f"line {time.line}: add a column 'pulses', with 0 for a free decay and 1 for an echo")
        units = {
            split_heading(self.cells[c].text)[1] == "%"
            for c in (*self.curves, self.columns.get("sigma"))
            if c is not None
        }
        if len(units) > 1:
            raise ValueError(
                f"line {time.line}: some signals or errors are in % and some are not; give all in one unit"
            )
        self.used = {*self.curves, *(c for role, c in self.columns.items() if role != "spacing")}


def _points(row: Row, header: _Header, numbers: Numbers) -> list[list[float]]:
    """Count, time, signal and sigma, for each curve that has a signal in this row."""
    cells = {cell.column: cell for cell in row if not cell.is_blank}

    def number(column: int) -> float:
        if column not in cells:
            raise ValueError(f"line {row[0].line}: there is nothing under {header.cells[column].text!r}")
        if column == header.columns.get("counts") and (named := _pulses(cells[column])) is not None:
            return named
        with place(cells[column].place):
            return numbers(cells[column].text)

    for cell in cells.values():
        if cell.column not in header.cells and is_number(cell.text):
            raise ValueError(
                f"{cell.place}: {cell.text!r} stands under no heading; is a decimal comma dividing a cell?"
            )
    return [
        [
            number(header.columns["counts"]) if count is None else count,
            number(header.columns["time"]) * header.seconds,
            number(column),
            number(header.columns["sigma"]) if "sigma" in header.columns else np.nan,
        ]
        for column, count in header.curves.items()
        if column in cells or count is None
    ]


def _parse(text: str) -> tuple[Decays, list[str]]:
    rows, first, delimiter = _find_table(trimmed(text))
    header, keys = _Header(rows[first]), [cell.key for cell in rows[first]]
    below = [row for row in rows[first + 1 :] if [cell.key for cell in row] != keys]
    body = [row for row in below if any(is_number(cell.text) for cell in row)]
    if not body:
        raise ValueError(f"there are no numbers under the headings of line {rows[first][0].line}")
    for row in body:
        if delimiter == SPACES and len(row) != len(keys):
            raise ValueError(f"line {row[0].line}: spaces cannot show an empty cell, so write - in each")
    numbers = Numbers((cell.text for row in body for cell in row if cell.column in header.used), delimiter)
    notes = rows[:first] + [row for row in below if not any(is_number(cell.text) for cell in row)]
    remarks = [
        f"line {r[0].line} holds numbers, but was skipped as a note: {text_of(r)[:80]!r}"
        for r in notes
        if holds_numbers(text_of(r))
    ]
    unused = {
        header.cells[c.column].text: None
        for row in body
        for c in row
        if c.column in header.cells.keys() - header.used and is_number(c.text)
    }
    remarks += [f"the numbers under {', '.join(map(repr, unused))} are not used"] if unused else []
    counts, durations, signals, sigma = np.reshape(
        [p for row in body for p in _points(row, header, numbers)], (-1, 4)
    ).T
    return checked(counts, durations, signals, sigma if "sigma" in header.columns else None), remarks


def load_decays(path: PathLike, *, encoding: str | None = None) -> Decays:
    """Decays from a table, ready for `fit_noise(*load_decays(path))`. The heading of the time must name its unit."""
    with place(path):
        decays, remarks = _parse(read_text(path, MAX_MEGABYTES, _WHAT_WE_READ, encoding)[0])
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    return decays
