"""Molecules as the table that NMR papers print: shifts on the diagonal, couplings off it."""

import csv
import io
import re
from typing import NamedTuple

from ..operators import MAX_SPINS
from ..spins import SpinSystem
from .cell_numbers import Numbers, is_number
from .molecule_toml import from_carrier, tidy
from .text import place

_BLANK = ("", "-", "--")
_TITLE_ROWS = 50


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def first(self) -> int:
        return next(i for i, cell in enumerate(self.cells) if cell)

    @property
    def label(self) -> str:
        return self.cells[self.first].casefold()


class _Layout(NamedTuple):
    score: tuple[int, bool]  # labels that stand both along the top and down the side; whether the top has no numbers
    delimiter: str
    rows: list[_Row]
    header: int


def _rows(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row.cells)]


def _layout(text: str) -> _Layout:
    """The delimiter and header row under which the most labels along the top recur down the side."""
    layouts = []
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for i, row in enumerate(rows[:_TITLE_ROWS]):
            top = {cell.casefold() for cell in row.cells}
            below = [r for r in rows[i + 1 : i + 100] if r.label in top or any(map(is_number, r.cells[r.first + 1 :]))]
            # A row with a number in the corner is data, even where a symmetric table repeats it down the side.
            if below and rows[i + 1] is below[0] and not any(map(is_number, row.cells[: below[0].first + 1])):
                matches = len(top & {r.label for r in below})
                layouts.append(_Layout((matches, not any(map(is_number, row.cells))), delimiter, rows, i))
    if not layouts or max(layout.score for layout in layouts) == (0, False):
        raise ValueError(
            "found no table with labels along the top and down the side, in cells divided by commas, semicolons or tabs"
        )
    return max(layouts, key=lambda layout: layout.score)


def _columns(header: _Row, body: list[_Row]) -> dict[int, str]:
    """The labels along the top, by column."""
    side, cells = body[0].first, header.cells
    top = [cell.casefold() for cell in cells]
    if side < len(top) and top.count(top[side]) == 1 and top[side] in {row.label for row in body}:
        cells = ["", *cells]  # the empty corner was left out
    columns: dict[int, str] = {}
    for i, label in enumerate(cells):
        if label and i > side:
            if label.casefold() in map(str.casefold, columns.values()):
                raise ValueError(f"line {header.line}, column {i + 1}: the label {label!r} is repeated")
            columns[i] = label
    if not 0 < len(columns) <= MAX_SPINS:
        raise ValueError(f"line {header.line}: there must be 1 to {MAX_SPINS} labels along the top, got {len(columns)}")
    return columns


def _entries(body: list[_Row], columns: dict[int, str], delimiter: str) -> dict[tuple[int, int], tuple[float, str]]:
    """Each number by its two spins, with the place where it stands."""
    labels = list(columns.values())
    number = Numbers((cell for row in body for cell in row.cells[row.first + 1 :]), delimiter)
    entries, seen = {}, set()
    for row in body:
        label = row.cells[row.first]
        spin = next((k for k, top in enumerate(labels) if top.casefold() == row.label), None)
        if spin is None:
            raise ValueError(f"line {row.line}: unknown label {label!r}; those along the top are {', '.join(labels)}")
        if spin in seen:
            raise ValueError(f"line {row.line}: the label {label!r} is repeated")
        seen.add(spin)
        for i, cell in enumerate(row.cells):
            if i > row.first and cell not in _BLANK:
                with place(where := f"line {row.line}, column {i + 1}"):
                    if i not in columns:
                        raise ValueError(f"{cell!r} stands under no label; is a decimal comma dividing a cell?")
                    entries[spin, labels.index(columns[i])] = number(cell), where
        if (spin, spin) not in entries:
            raise ValueError(f"line {row.line}: the shift of {label}, on the diagonal, is missing")
    if missing := [label for k, label in enumerate(labels) if k not in seen]:
        raise ValueError(f"after line {body[-1].line}: there is no row for {missing[0]!r}")
    return entries


def parse_csv(text: str, name: str) -> SpinSystem:
    _, delimiter, rows, header = _layout(text)
    for row in rows:
        if unit := re.search(r"(?i)(?<![a-z])(ppm|khz)(?![a-z])", " ".join(row.cells)):
            raise ValueError(
                f"line {row.line}: this mentions {unit[0]}, but a table is read in Hz and has no field; "
                "convert it, or use TOML with [shifts_ppm] and spectrometer_mhz"
            )
    body = rows[header + 1 :]
    top = {cell.casefold() for cell in rows[header].cells if cell}
    while not any(is_number(cell) or cell.casefold() in top for cell in body[-1].cells):
        body.pop()  # a note under the table
    columns = _columns(rows[header], body)
    labels, entries = list(columns.values()), _entries(body, columns, delimiter)
    couplings: dict[tuple[int, int], tuple[float, str]] = {}
    for triangle in (
        {k: v for k, v in entries.items() if k[0] < k[1]},
        {k[::-1]: v for k, v in entries.items() if k[0] > k[1]},
    ):
        if any(hz for hz, _ in triangle.values()):  # a triangle of zeros is padding
            for (a, b), (hz, where) in triangle.items():
                other, elsewhere = couplings.setdefault((a, b), (hz, where))
                if other != hz:
                    raise ValueError(
                        f"{where}: the triangles disagree: {labels[a]}-{labels[b]} is {hz} here "
                        f"but {other} at {elsewhere}"
                    )
    shifts = from_carrier([entries[k, k][0] for k in range(len(labels))])
    return SpinSystem(shifts, {pair: hz for pair, (hz, _) in couplings.items()}, labels=labels, name=name)
