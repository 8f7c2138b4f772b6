"""Measured decays, as a spreadsheet, pandas or np.savetxt saves them. docs/decay-tables.md has the layouts."""

from __future__ import annotations

import re
import warnings
from typing import NamedTuple

import numpy as np

from dfs_control.data.text import PathLike, place, read_text
from dfs_control.lab.files.cell_numbers import NumberReader, is_number
from dfs_control.lab.files.decay_blocks import WHAT_WE_READ, Block, is_missing, read_table, remarks_on_notes
from dfs_control.lab.files.decay_columns import (
    Columns,
    assign_columns,
    remarks_on_headings,
    require_one_signal_unit,
    unclear_count,
)
from dfs_control.lab.files.decay_headings import Heading, Quantity, read_heading
from dfs_control.lab.files.table_cells import Cell, Row, by_column
from dfs_control.lab.fitting.decays import Decays, checked

MAX_MEGABYTES = 2  # about 200 bytes for each of the most points that a fit takes
_LISTED_LINES = 10  # the most line numbers that a warning lists

# What sets off the uncertainty in a number: "(" in "0.86(1)", or "±" in "0.86 ± 0.01".
_UNCERTAINTY_MARK = re.compile(r"[(±]|\+/?-")


class _Point(NamedTuple):
    pulses: float
    duration: float  # s
    signal: float
    sigma: float  # NaN if the table has none


class _PointReader:
    """Reads the points of a table block by block, and keeps track of what it leaves out."""

    def __init__(self, numbers: NumberReader) -> None:
        self.numbers = numbers
        self.remarks: list[str] = []
        self.incomplete_lines: list[int] = []

    def read_block(self, block: Block, columns: Columns) -> list[_Point]:
        points = [point for row in block.body for point in self._read_row(row, columns)]
        if points:
            self.remarks += _remarks_on_counts(columns, [point.pulses for point in points])
        return points

    def _read_row(self, row: Row, columns: Columns) -> list[_Point]:
        cells = {cell.column: cell for cell in row if not cell.is_blank}
        line = row[0].line

        def cell_under(heading: Heading) -> Cell:
            if heading.cell.column not in cells:
                raise ValueError(f"line {line}: there is nothing under {heading.cell.text!r}")
            return cells[heading.cell.column]

        # A curve with a column of its own need not have a point at every time.
        present = [index for index, signal in enumerate(columns.signals) if signal.cell.column in cells]
        points = []
        for index in present:
            signal = columns.signals[index]
            measured = [cells.get(heading.cell.column) for heading in [signal, *columns.errors[index : index + 1]]]
            if any(cell is None or is_missing(cell) for cell in measured):
                continue
            count = self._count(cell_under(columns.pulses)) if columns.pulses else signal.pulse_count
            assert count is not None  # assign_columns refuses a curve without one
            duration = self._number(cell_under(columns.time)) * columns.seconds_per_unit
            sigma = self._number(cell_under(columns.errors[index])) if columns.errors else np.nan
            points.append(_Point(count, duration, self._number(cell_under(signal)), sigma))
        if not points or len(points) < len(present):
            self.incomplete_lines.append(line)
        return points

    def _number(self, cell: Cell) -> float:
        with place(cell.place):
            number = self.numbers.read(cell.text)
        if _UNCERTAINTY_MARK.search(cell.text):
            self.remarks.append("uncertainties within cells are not used; give them a column 'sigma'")
        return number

    def _count(self, cell: Cell) -> float:
        """A number of pulses, or the name of a train."""
        if is_number(cell.text):
            return self._number(cell)
        train = read_heading(cell)
        if not train.is_curve:
            raise ValueError(f"{cell.place}: {cell.text!r} is not a number of pulses, or a name such as FID or echo")
        if train.pulse_count is None:
            raise unclear_count(train)
        if train.is_doubtful:
            self.remarks.append(f"{cell.text!r} is read as a pulse count of {train.pulse_count}")
        return train.pulse_count


def _remarks_on_counts(columns: Columns, counts: list[float]) -> list[str]:
    """Remarks on headings that these pulse counts make doubtful."""
    remarks = []
    # Decays usually include a free decay or an echo, and several points of a train. Photons and row numbers do not.
    look_like_trains = min(counts) <= 1 and len(set(counts)) < len(counts)
    if columns.pulses and columns.pulses.quantity is Quantity.COUNT and not look_like_trains:
        remarks.append(
            f"{columns.pulses.cell.text!r} is read as {min(counts):g} to {max(counts):g} π pulses; "
            "head it 'pulses' if that is right, and add such a column if it counts photons, scans or rows"
        )
    if columns.time.name.startswith("echo") and max(counts) > 1:
        remarks.append(f"{columns.time.cell.text!r} is read as the total time of each train, not as its spacing")
    return remarks


def _require_headings(block: Block, delimiter: str) -> None:
    """Refuse a number beyond the last heading, since the cells before it may be out of place too."""
    advice = "is a decimal comma dividing a cell?" if delimiter == "," else "give each column one"
    for row in block.body:
        for cell in row:
            if cell.column > block.header[-1].column and is_number(cell.text):
                raise ValueError(f"{cell.place}: {cell.text!r} stands under no heading; {advice}")


def _remarks_on_unused_columns(block: Block, columns: Columns) -> list[str]:
    filled = {cell.column for row in block.body for cell in row if not cell.is_blank}
    unused = sorted(filled - columns.used)
    headings = by_column(block.header)
    names = [
        repr(headings[column].text) if column in headings else f"no heading (column {column + 1})" for column in unused
    ]
    if not names:
        return []
    remark = f"the cells under {', '.join(names)} are not used"
    if not columns.errors and any(heading.quantity is Quantity.SIGMA for heading in block.headings()):
        remark += "; errors are used only if every curve has one column of them, such as 'error' straight after it"
    return [remark]


def _remarks_on_incomplete_points(lines: list[int]) -> list[str]:
    if not lines:
        return []
    listed = ", ".join(map(str, lines[:_LISTED_LINES]))
    if len(lines) > _LISTED_LINES:
        listed += f" and {len(lines) - _LISTED_LINES} more"
    return [f"points with no signal or no error are left out: line {listed}"]


def _parse(text: str) -> tuple[Decays, list[str]]:
    """The decays in a table, and remarks on what was left out or might have been misread."""
    table = read_table(text)
    layouts = [assign_columns(block.headings()) for block in table.blocks]
    has_errors = all(columns.errors for columns in layouts)
    if not has_errors:
        layouts = [columns._replace(errors=[]) for columns in layouts]
    require_one_signal_unit(layouts)

    remarks = remarks_on_notes(table)
    used_texts: list[str] = []
    for block, columns in zip(table.blocks, layouts, strict=True):
        _require_headings(block, table.delimiter)
        remarks += remarks_on_headings(columns) + _remarks_on_unused_columns(block, columns)
        used = columns.used
        used_texts += [cell.text for row in block.body for cell in row if cell.column in used]

    reader = _PointReader(NumberReader(used_texts, table.delimiter))
    points = []
    for block, columns in zip(table.blocks, layouts, strict=True):
        points += reader.read_block(block, columns)
    if not points:
        raise ValueError(f"every row under the headings of line {table.blocks[0].line} lacks its signal or its error")
    remarks += reader.remarks + _remarks_on_incomplete_points(reader.incomplete_lines)

    counts, durations, signals, sigma = np.transpose(points)
    return checked(counts, durations, signals, sigma if has_errors else None), list(dict.fromkeys(remarks))


def load_decays(path: PathLike, *, encoding: str | None = None) -> Decays:
    """Read measured decays from a table, ready for ``fit_noise(*load_decays(path))``.

    The table has one of two layouts. The first has a row for each point, and the headings ``pulses``, ``time (ms)``,
    ``signal`` and, optionally, ``sigma``. The second has a column of times and a column for each curve, headed such
    as ``FID``, ``echo`` or ``CPMG 4``, whose cells may be empty. A further row of headings starts a new block.
    docs/decay-tables.md has the rules.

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
        with their standard deviations ``sigma``, both in the table's own unit. ``sigma`` is None unless the table
        gives one for every curve.

    Raises
    ------
    ValueError
        If the file cannot be read as such a table. The message gives the file, the place and the cause.

    Warns
    -----
    UserWarning
        If a column, a point or a note that might be data is left out, or a heading might mean something else.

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
        text, _ = read_text(path, MAX_MEGABYTES, WHAT_WE_READ, encoding)
        decays, remarks = _parse(text)
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    return decays
