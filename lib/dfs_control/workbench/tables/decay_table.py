"""Measured decays from a table or a data frame. docs/decay-tables.md has the layouts."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from dfs_control.files.text import place, read_text
from dfs_control.model import checks as check
from dfs_control.workbench.fitting.decays import Decays, checked
from dfs_control.workbench.tables.cell_numbers import NumberReader, is_number
from dfs_control.workbench.tables.decay_columns import (
    ROLES,
    Curve,
    Told,
    Unclear,
    assign_columns,
    require_one_signal_unit,
    unclear_count,
    unused_among,
)
from dfs_control.workbench.tables.decay_headings import Heading, Quantity
from dfs_control.workbench.tables.decay_outline import MISSING, from_topspin, read_blocks
from dfs_control.workbench.tables.table_cells import Cell
from dfs_control.workbench.tables.table_columns import Block
from dfs_control.workbench.tables.table_words import seconds_in

MAX_MEGABYTES = 2  # about 200 bytes for each of the most points that a fit takes
WHAT_WE_READ = "we read decays from a table with headings such as: pulses, time (ms), signal (see docs/decay-tables.md)"
_LISTED_LINES = 10  # the most line numbers that a warning lists

# What sets off the uncertainty in a number: "(" in "0.86(1)", or "±" in "0.86 ± 0.01".
_UNCERTAINTY_MARK = re.compile(r"[(±]|\+/?-")


def _name(heading: Heading) -> str:
    return repr(heading.cell.text) if heading.cell.text else f"no heading (column {heading.cell.column + 1})"


def _cell_under(heading: Heading, line: int) -> Cell:
    if line not in heading.cells:
        raise ValueError(f"line {line}: there is nothing under {_name(heading)}")
    return heading.cells[line]


class _PointReader:
    """Reads the points of a table block by block, and keeps track of what is doubtful or left out."""

    def __init__(self, numbers: NumberReader, told: Told) -> None:
        self.numbers = numbers
        self.told = told
        self.remarks: list[str] = []
        self.incomplete_lines: set[int] = set()

    def read_block(self, block: Block, curves: list[Curve]) -> list[list[float]]:
        """The line, the count, the duration in seconds, the signal and any sigma of each point, line by line."""
        points = sorted((point for curve in curves for point in self._points(curve)), key=itemgetter(0))
        self.incomplete_lines |= {row[0].line for row in block.body} - {int(point[0]) for point in points}
        for curve in curves if points else []:
            counts = [point[1] for point in points] if isinstance(curve.pulses, Heading) else [curve.pulses]
            self._check_headings(curve, counts, len(curves))
        return points

    def _points(self, curve: Curve) -> Iterator[list[float]]:
        """A curve may skip a time, so only the lines on which it has a signal are read."""
        measured = [column.cells for column in (curve.signal, curve.sigma) if column]
        for line in measured[0]:
            cells = [column[line] for column in measured if line in column and not MISSING.fullmatch(column[line].text)]
            if len(cells) < len(measured):
                self.incomplete_lines.add(line)
                continue
            count = curve.pulses if isinstance(curve.pulses, int) else self._count(_cell_under(curve.pulses, line))
            yield [line, count, self._seconds(_cell_under(curve.time, line), curve.time), *map(self._number, cells)]

    def _number(self, cell: Cell) -> float:
        with place(cell.place):
            number = self.numbers.read(cell.text.removesuffix("%").strip()) / (100 if cell.text.endswith("%") else 1)
        if _UNCERTAINTY_MARK.search(cell.text):
            self.remarks.append("uncertainties within cells are not used; give them a column 'sigma'")
        return number

    def _seconds(self, cell: Cell, heading: Heading) -> float:
        """A cell's own unit beats its column's."""
        units = heading.time_units | set(filter(None, [seconds_in(self.told.time_unit or "")]))
        if len(units) > 1 or (cell.time_unit == "m" and 60 in units):
            raise ValueError(
                f"{heading.cell.place}: {_name(heading)} has another unit under it or in time_unit; keep one"
            )
        seconds = seconds_in(cell.time_unit, on_console=True) or max(units, default=0)
        if not seconds:
            raise ValueError(
                f"{heading.cell.place}: {_name(heading)} names no unit of time; head it such as 'time (ms)', or give "
                "time_unit"
            )
        return self._number(cell._replace(text=cell.number)) * seconds

    def _count(self, cell: Cell) -> float:
        """A number of pulses, or the name of a train."""
        if is_number(cell.text):
            return self._number(cell)
        train = Heading.of(cell)
        if not train.is_curve:
            raise ValueError(f"{cell.place}: {cell.text!r} is not a number of pulses, or a name such as FID or echo")
        if train.pulse_count is None or train.has_strange_number:
            raise unclear_count(train)
        return train.pulse_count

    def _check_headings(self, curve: Curve, counts: Collection[float], curves: int) -> None:
        """Refuse a heading that might mean something else, unless the user has said what it means."""
        time, signal, _, pulses = curve
        named = self.told.columns
        if time.is_two_tau and set(counts) != {1}:
            raise ValueError(f"{time.cell.place}: {_name(time)} is the total time only of a single echo")
        if time.name.startswith("echo") and max(counts) > 1 and "time" not in named:
            raise ValueError(
                f"{time.cell.place}: {_name(time)} may be the total time of each train, or its spacing. If it is the "
                f'total, head it "total time" or pass columns={{"time": {time.cell.column}}}; if not, multiply it first'
            )
        is_any_echo = signal.is_any_echo and curves == 1
        if isinstance(pulses, int) and self.told.pulses is None and (is_any_echo or signal.has_strange_number):
            raise unclear_count(signal)
        if signal.has_strange_words and "signal" not in named:
            self.remarks.append(f"{_name(signal)} is read as the signal")

        # Decays usually include a free decay or an echo, and several points of a train. Photons and row numbers do not.
        look_like_trains = min(counts) <= 1 and len(set(counts)) < len(counts)
        is_count = isinstance(pulses, Heading) and pulses.quantity is Quantity.COUNT
        if is_count and not (look_like_trains or "pulses" in named):
            raise ValueError(
                f"a column of counts from {min(counts):g} to {max(counts):g} may count π pulses, or else photons, "
                "scans or rows. Head it 'pulses' if it counts those; if not, add such a column, or pass pulses=…"
            )


def _curves(block: Block, headings: list[Heading], told: Told) -> list[Curve]:
    """`assign_columns`. Its refusal lists the columns, and shows the call to make without guessing at it."""
    try:
        return assign_columns(headings, told)
    except Unclear as doubt:
        cause, *roles = doubt.args
    found = ", ".join(f"{heading.cell.column}: {heading.cell.text[:40]!r}" for heading in headings)
    blanks = ", ".join(f'"{role}": …' for role in dict.fromkeys([*roles, "time", "signal"]))
    one_count = ", or pulses=… if all the rows have one count" if "pulses" in roles else ""
    raise ValueError(
        f"line {block.line}: {cause}. The columns are {found}. Name them by heading or number, as in "
        f"load_decays(path, columns={{{blanks}}}){one_count}. The time must be that of the whole train: if the table "
        "has only the spacing τ or a loop counter, first add a column with the total"
    )


def _remarks_on_columns(headings: list[Heading], curves: list[Curve], told: Told) -> list[str]:
    unused = unused_among(headings, curves)
    has_unused_errors = not curves[0].sigma and any(heading.quantity is Quantity.SIGMA for heading in unused)
    remarks = []
    shared = curves[0].sigma
    if shared and shared is curves[-1].sigma and len(curves) > 1 and shared.cell.column < curves[-1].signal.cell.column:
        remarks.append(f"{_name(shared)} is read as the error of every curve")
    if unused and not {"time", "signal"} <= told.columns.keys():
        rule = "; errors are used only if every curve has one column of them, such as 'error' straight after it"
        remarks.append(f"the cells under {', '.join(map(_name, unused))} are not used{rule * has_unused_errors}")
    return remarks


def _reading(curve: Curve) -> str:
    """Which column became what."""
    time, signal, sigma, pulses = curve
    count = f"{pulses} π pulses" if isinstance(pulses, int) else f"the π pulses of {_name(pulses)}"
    error = f", with the sigma {_name(sigma)}" if sigma else ""
    return f"{_name(signal)} is the signal{error}, after {count} in the total time {_name(time)}."


def _parse(text: str, told: Told) -> tuple[Decays, list[str]]:
    """The decays in a table, and remarks on what was left out or might have been misread."""
    text, told = from_topspin(text, told)
    blocks, remarks, delimiter = read_blocks(text, told)
    headings = [list(map(Heading._make, block.columns())) for block in blocks]
    layouts = [_curves(block, own, told) for block, own in zip(blocks, headings, strict=True)]
    if not all(curve.sigma for curves in layouts for curve in curves):
        layouts = [[curve._replace(sigma=None) for curve in curves] for curves in layouts]
    every_curve = [curve for curves in layouts for curve in curves]
    require_one_signal_unit(every_curve)

    texts = [cell.number for curve in every_curve for column in curve.columns for cell in column.cells.values()]
    reader = _PointReader(NumberReader(texts, delimiter), told)
    points = []
    for block, own, curves in zip(blocks, headings, layouts, strict=True):
        remarks += _remarks_on_columns(own, curves, told)
        points += reader.read_block(block, curves)
    if not points:
        raise ValueError(f"every row under the headings of line {blocks[0].line} lacks its signal or its error")
    lines = sorted(reader.incomplete_lines)
    if lines:
        more = f" and {len(lines) - _LISTED_LINES} more" * (len(lines) > _LISTED_LINES)
        listed = ", ".join(map(str, lines[:_LISTED_LINES]))
        reader.remarks.append(f"points with no signal or no error are left out: line {listed}{more}")

    _, counts, durations, signals, *sigma = np.transpose(points)
    decays = checked(counts, durations, signals, *sigma)
    decays.reading = " ".join(dict.fromkeys(map(_reading, every_curve)))
    return decays, list(dict.fromkeys(remarks + reader.remarks))


def _told(columns: Mapping[str, Any] | None, pulses: int | None, time_unit: str | None) -> Told:
    given = {} if columns is None else check.instance("columns", columns, Mapping)  # type: ignore[type-abstract]
    check.known_keys(given, ROLES, "role")
    by_role = {}
    for role, names in given.items():
        listed = [name for name in (names if isinstance(names, list | tuple) else [names]) if name is not None]
        by_role[role] = [
            name if isinstance(name, str) else check.integer(f"columns[{role!r}]", name) for name in listed
        ]
    if time_unit is not None and not seconds_in(check.instance("time_unit", time_unit, str)):
        raise check.refuse("time_unit", "s, ms, us, ns or min", time_unit)
    return Told(by_role, None if pulses is None else check.integer("pulses", pulses), time_unit)


def load_decays(
    path: Any,
    *,
    columns: Mapping[str, Any] | None = None,
    pulses: int | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> Decays:
    """Read measured decays from a table, ready for ``fit_noise(*load_decays(path))``.

    A table may have a row for each point, and headings such as ``pulses``, ``time (ms)``, ``signal`` and ``sigma``. Or
    it may have a column for each curve, headed such as ``FID``, ``echo`` or ``CPMG 4``. If the headings leave a doubt,
    it is refused, and `columns` settles it. docs/decay-tables.md has the rules.

    The time is the total time of the train, not the spacing of its pulses.

    Parameters
    ----------
    path : str, os.PathLike or data frame
        A text file, such as a CSV file or TopSpin's ct1t2.txt, of at most 2 MB and 10,000 points. Or a data frame of
        pandas or Polars.
    columns : mapping, optional
        The column of any of "time", "signal", "sigma" and "pulses", by its heading or its number from 0. For several
        curves, give a list. ``"sigma": None`` leaves the errors out.
    pulses : int, optional
        The number of π pulses of every point, if the table does not give it.
    time_unit : {"s", "ms", "us", "ns", "min"}, optional
        The unit of the times, if the table does not give it.
    encoding : str, optional
        The file's code page. By default Unicode is recognised, and any other file is read as Windows-1252.

    Returns
    -------
    Decays
        A named tuple of arrays of shape (points,): ``counts`` of π pulses, ``durations`` in seconds, and ``signals``
        with their standard deviations ``sigma``, both in the table's own unit. ``sigma`` is None unless the table
        gives one for every curve. Its ``reading`` says which column became what. In a cell it shows a table and a plot.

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
    told = _told(columns, pulses, time_unit)
    is_frame = hasattr(path, "to_csv") or hasattr(path, "write_csv")
    source = "the data frame" if is_frame else path
    with place(source):
        if is_frame:
            text = path.to_csv(index=any(path.index.names)) if hasattr(path, "to_csv") else path.write_csv()
        else:
            text = read_text(path, MAX_MEGABYTES, WHAT_WE_READ, encoding)
        decays, remarks = _parse(text.replace("\r", ""), told)
    for remark in remarks:
        warnings.warn(f"{source}: {remark}", stacklevel=2)
    return decays
