"""Measured decays, as a spreadsheet saves them. docs/noise.md has the two layouts."""

from __future__ import annotations

import re
import warnings

import numpy as np

from dfs_control.data.text import PathLike, place, read_text
from dfs_control.lab.files.cell_numbers import NumberReader, is_number
from dfs_control.lab.files.table_cells import (
    MAX_ROWS,
    SPACES,
    Cell,
    Row,
    by_column,
    remarks_on_unread_numbers,
    split_by_each_delimiter,
    text_of,
)
from dfs_control.lab.files.table_words import holds_numbers, seconds_in, split_heading
from dfs_control.lab.fitting.decays import MAX_POINTS, Decays, checked

MAX_MEGABYTES = 2  # about 200 bytes for each of the most points that a fit takes
# The advice that ends a message about a file that is not such a table.
_WHAT_WE_READ = "we read decays from a table with headings such as: pulses, time (ms), signal (see docs/noise.md)"

# The names of each quantity that a column may hold, in lower case and without a unit.
_QUANTITY_NAMES = {
    # "t" or "total time"
    "time": re.compile(r"(?:(?:total|evolution|echo|decay) )?(?:t|times?|durations?)"),
    # "n", "pulse count" or "number of π pulses"
    "counts": re.compile(r"n|counts?|n ?pi|(?:n |(?:number|no\.?|#) (?:of )?)?(?:(?:π|pi|180) ?)?pulses?(?: count)?"),
    # "signal" or "integral"
    "signal": re.compile(r"signals?|intensity|amplitude|coherence|integral"),
    # "sigma", "error" or "s.d."
    "sigma": re.compile(r"sigma|σ|err(?:or)?s?|std|s\.?d\.?|uncertainty|±"),
    # "tau" or "delay". The spacing is not read; it is recognised so that the total time can be asked for.
    "spacing": re.compile(r"tau|τ|delay|spacing"),
}
# The name of a CPMG train with its number of pulses: "cpmg 8" and "n=8", or "8 pulses" and "8 π pulses".
_TRAIN_NAME = re.compile(r"(?:cpmg|n)[ =-]*(?P<after_name>\d+)|(?P<before_name>\d+) ?(?:(?:π|pi) ?)?pulses?")
# The name of a decay without pulses: "fid" or "free decay".
_FREE_DECAY_NAME = re.compile(r"fid|free(?: decay)?|ramsey")
# The name of a decay with one pulse: "echo" or "hahn echo".
_ECHO_NAME = re.compile(r"(?:hahn|spin)? ?echo|hahn")


def _plain_name(cell: Cell) -> str:
    """The text of a cell in lower case, without its unit, and with spaces for underscores."""
    name, _ = split_heading(cell.text)
    return name.casefold().replace("_", " ")


def _unit(heading: Cell) -> str:
    _, unit = split_heading(heading.text)
    return unit


def _quantity(heading: Cell) -> str | None:
    """The key in `_QUANTITY_NAMES` of the quantity that a heading names, if it names one."""
    name = _plain_name(heading)
    for quantity, names in _QUANTITY_NAMES.items():
        if names.fullmatch(name):
            return quantity
    return None


def _pulse_count(cell: Cell) -> int | None:
    """The number of π pulses that a name such as FID, echo or CPMG 8 stands for, or None for any other text."""
    name = _plain_name(cell)
    train = _TRAIN_NAME.fullmatch(name)
    if train:
        return int(train["after_name"] or train["before_name"])
    if _FREE_DECAY_NAME.fullmatch(name):
        return 0
    if _ECHO_NAME.fullmatch(name):
        return 1
    return None


def _is_header(row: Row) -> bool:
    """Whether a row names a time or a spacing, and also a signal or a curve."""
    quantities = set(map(_quantity, row))
    if "time" not in quantities and "spacing" not in quantities:
        return False
    return "signal" in quantities or any(_pulse_count(cell) is not None for cell in row)


def _find_header(text: str) -> tuple[list[Row], int, str]:
    """The rows, the index of the header among them, and the delimiter, which is the first to give a header."""
    for delimiter, rows in split_by_each_delimiter(text, max_rows=MAX_POINTS + MAX_ROWS):
        for index, row in enumerate(rows[:MAX_ROWS]):
            if _is_header(row):
                return rows, index, delimiter
    raise ValueError(f"found no row of headings; {_WHAT_WE_READ}")


def _quantity_columns(header: Row) -> dict[str, int]:
    """The column of each quantity that the header names. The time must be one of them."""
    quantities = [_quantity(heading) for heading in header]
    if "time" not in quantities:
        raise ValueError(f"line {header[0].line}: give the total time of each train, headed such as 'time (ms)'")
    columns: dict[str, int] = {}
    for heading, quantity in zip(header, quantities, strict=True):
        if quantity is None:
            continue
        if quantity in columns:
            raise ValueError(f"{heading.place}: {heading.text!r} is a second column of {quantity}")
        columns[quantity] = heading.column
    return columns


def _seconds_per_unit(heading: Cell) -> float:
    seconds = seconds_in(_unit(heading))
    if seconds is None:
        raise ValueError(f"{heading.place}: {heading.text!r} names no unit of time; head it such as 'time (ms)'")
    return seconds


def _signal_columns(header: Row, columns: dict[str, int]) -> dict[int, int | None]:
    """The pulse count of each column of signals. It is None in the layout where each row gives its own."""
    if "signal" not in columns:
        counts = {heading.column: _pulse_count(heading) for heading in header}
        return {column: count for column, count in counts.items() if count is not None}
    if "counts" not in columns:
        raise ValueError(f"line {header[0].line}: add a column 'pulses', with 0 for a free decay and 1 for an echo")
    return {columns["signal"]: None}


class _Header:
    """What each column of the table holds."""

    def __init__(self, row: Row) -> None:
        self.line = row[0].line
        self.headings = by_column(row)
        self.columns = _quantity_columns(row)
        self.seconds_per_unit = _seconds_per_unit(self.headings[self.columns["time"]])
        self.signal_columns = _signal_columns(row, self.columns)
        self.used_columns = {column for quantity, column in self.columns.items() if quantity != "spacing"}
        self.used_columns.update(self.signal_columns)
        self._require_one_signal_unit()

    def _require_one_signal_unit(self) -> None:
        columns = list(self.signal_columns)
        if "sigma" in self.columns:
            columns.append(self.columns["sigma"])
        in_percent = [_unit(self.headings[column]) == "%" for column in columns]
        if any(in_percent) and not all(in_percent):
            raise ValueError(
                f"line {self.line}: some signals or errors are in % and some are not; give all in one unit"
            )


def _read_points(row: Row, header: _Header, numbers: NumberReader) -> list[list[float]]:
    """A point [pulse count, time in s, signal, sigma] for each signal in this row. Sigma is NaN if it has no column."""
    cells = {cell.column: cell for cell in row if not cell.is_blank}
    _require_headings(list(cells.values()), header)

    def number_in(column: int) -> float:
        if column not in cells:
            raise ValueError(f"line {row[0].line}: there is nothing under {header.headings[column].text!r}")
        cell = cells[column]
        named_count = _pulse_count(cell) if column == header.columns.get("counts") else None
        if named_count is not None:
            return named_count
        with place(cell.place):
            return numbers.read(cell.text)

    points = []
    for column, curve_count in header.signal_columns.items():
        if curve_count is not None and column not in cells:
            continue  # a curve with a column of its own need not have a point at every time
        count = number_in(header.columns["counts"]) if curve_count is None else curve_count
        duration = number_in(header.columns["time"]) * header.seconds_per_unit
        signal = number_in(column)
        sigma = number_in(header.columns["sigma"]) if "sigma" in header.columns else np.nan
        points.append([count, duration, signal, sigma])
    return points


def _require_headings(row: Row, header: _Header) -> None:
    for cell in row:
        if cell.column not in header.headings and is_number(cell.text):
            raise ValueError(
                f"{cell.place}: {cell.text!r} stands under no heading; is a decimal comma dividing a cell?"
            )


def _body_and_notes(rows: list[Row], header_index: int) -> tuple[list[Row], list[Row]]:
    """The rows of numbers under the header, and all other rows. Repeats of the header are dropped."""
    header_keys = [cell.key for cell in rows[header_index]]
    body = []
    notes = rows[:header_index]
    for row in rows[header_index + 1 :]:
        if [cell.key for cell in row] == header_keys:
            continue
        if any(is_number(cell.text) for cell in row):
            body.append(row)
        else:
            notes.append(row)
    return body, notes


def _unused_headings(body: list[Row], header: _Header) -> Row:
    """The heading of each number that is not read."""
    unused_columns = header.headings.keys() - header.used_columns
    cells = (cell for row in body for cell in row if cell.column in unused_columns)
    return [header.headings[cell.column] for cell in cells if is_number(cell.text)]


def _parse(text: str) -> tuple[Decays, list[str]]:
    """The decays in a table, and remarks on the numbers that were left out."""
    rows, header_index, delimiter = _find_header(text)
    header = _Header(rows[header_index])
    body, notes = _body_and_notes(rows, header_index)
    if not body:
        raise ValueError(f"there are no numbers under the headings of line {header.line}")
    for row in body:
        if delimiter == SPACES and len(row) != len(header.headings):
            raise ValueError(f"line {row[0].line}: spaces cannot show an empty cell, so write - in each")

    used_texts = (cell.text for row in body for cell in row if cell.column in header.used_columns)
    numbers = NumberReader(used_texts, delimiter)
    points = [point for row in body for point in _read_points(row, header, numbers)]
    counts, durations, signals, sigma = np.reshape(points, (-1, 4)).T
    decays = checked(counts, durations, signals, sigma if "sigma" in header.columns else None)

    skipped = [note for note in notes if holds_numbers(text_of(note))]
    return decays, remarks_on_unread_numbers(skipped, _unused_headings(body, header))


def load_decays(path: PathLike, *, encoding: str | None = None) -> Decays:
    """Read measured decays from a table, ready for ``fit_noise(*load_decays(path))``.

    The table has one of two layouts. The first has a row for each point, and the headings ``pulses``, ``time (ms)``,
    ``signal`` and, optionally, ``sigma``. The second has a column of times and a column for each curve, headed such
    as ``FID``, ``echo`` or ``CPMG 4``, whose cells may be empty.

    The time is the total time of the train, not the spacing of its pulses. Its heading must name its unit: s, ms, µs,
    ns or min. Cells may be divided by commas, semicolons, tabs, bars or spaces, and decimal commas are understood.

    Parameters
    ----------
    path : str or os.PathLike
        A text file, such as a CSV file, of at most 2 MB and 10,000 points.
    encoding : str, optional
        The file's code page. By default Unicode is recognised, and any other file is read as Windows-1252.

    Returns
    -------
    Decays
        A named tuple of arrays of shape (points,): ``counts`` of π pulses, ``durations`` in seconds, and ``signals``
        with their standard deviations ``sigma``, both in the table's own unit. ``sigma`` is None if the table has no
        such column.

    Raises
    ------
    ValueError
        If the file cannot be read as such a table. The message gives the file, the place and the cause.

    Warns
    -----
    UserWarning
        If a note or a column that was skipped holds numbers that might be data.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> lines = ["time (ms),FID,CPMG 4", "5,0.86,0.99", "20,0.51,"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder) / "decays.csv"
    ...     _ = path.write_text("\\n".join(lines))
    ...     decays = load_decays(path)
    >>> decays.counts.tolist()
    [0.0, 4.0, 0.0]
    >>> decays.durations.tolist()
    [0.005, 0.005, 0.02]
    """
    with place(path):
        text, _ = read_text(path, MAX_MEGABYTES, _WHAT_WE_READ, encoding)
        decays, remarks = _parse(text)
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    return decays
