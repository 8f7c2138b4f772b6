"""Which lines of a file of decays are its headings, and what its other lines say."""

from __future__ import annotations

import re

from dfs_control.lab.files.cell_numbers import is_number
from dfs_control.lab.files.decay_columns import Told, is_called
from dfs_control.lab.files.decay_headings import WHOLE_NUMBER, Quantity, is_unit, read_heading
from dfs_control.lab.files.table_cells import Row, text_of
from dfs_control.lab.files.table_columns import Block
from dfs_control.lab.files.table_words import holds_numbers

_TIMES = {Quantity.TIME, Quantity.SPACING}
_QUOTED_LENGTH = 80  # characters of a line that a message quotes
_TOPSPIN_REGION = re.compile(r"(?m)^ *\d+ points for ((?:Peak|Integral) \d+)")
_TOPSPIN_TABLE = re.compile(r"(?im)^ *(?:point +)?tau +\S+ .*\n\s*?(?:^ *[\d.]+[mnus]? .*\n?)+")


def _quantities(*rows: Row) -> set[Quantity]:
    return {read_heading(cell).quantity for row in rows for cell in row}


def _has_called_columns(rows: list[Row], told: Told) -> bool:
    """Whether the user has named columns by their headings, and these rows have them all."""
    names = [name for names in told.columns.values() for name in names if isinstance(name, str)]
    headings = [read_heading(cell) for row in rows for cell in row]
    return bool(names) and all(any(is_called(heading, name) for heading in headings) for name in names)


def may_head(told: Told, row: Row) -> bool:
    """Whether a row names a time beside other columns. Numbers in it must be whole, as counts of pulses are."""
    numbers = [cell.text for cell in row if is_number(cell.text)]
    if len(row) < 2 or is_number(row[0].text):
        return False
    if numbers and not (len(row) > 2 and all(map(WHOLE_NUMBER.fullmatch, numbers))):
        return False
    return bool(_quantities(row) & _TIMES) or _has_called_columns([row], told)


def headers_among(told: Told, rows: list[Row]) -> list[Row]:
    """The last of these rows that names a time, with those that continue it; none unless they name a signal too."""
    candidates = [row for row in rows if may_head(told, row)]
    if not candidates:
        return []
    with_unit = [row for row in candidates if any(read_heading(cell).time_units for cell in row)]
    main = (with_unit or candidates)[-1]
    place = rows.index(main)
    above = [row for row in rows[:place] if row[0].column > main[-1].column]  # pandas puts the index's names last
    below = [
        row
        for row in rows[place + 1 :]
        if any(is_unit(cell) or (read_heading(cell).is_curve and row[-1].column) for cell in row)
    ]
    headers = [*above, main, *below]
    has_counts = sum(is_number(cell.text) for cell in main) > 1
    has_signal = Quantity.SIGNAL in _quantities(*headers) or has_counts
    return headers if has_signal or _has_called_columns(headers, told) else []


def _quoted(row: Row) -> str:
    return repr(text_of(row)[:_QUOTED_LENGTH])


def _refuse_partial_header(note: Row, block: Block) -> None:
    """Refuse a note between a block's rows that would give the rows under it another unit or meaning."""
    has_pulse_column = bool(_quantities(*block.headers) & {Quantity.PULSES, Quantity.COUNT})
    names_curve = any(read_heading(cell).is_curve for cell in note)
    heads_time = len(note) > 1 and _quantities(note) & _TIMES
    if heads_time or any(map(is_unit, note)) or (names_curve and not has_pulse_column):
        raise ValueError(
            f"line {note[0].line}: {_quoted(note)} seems to start a new block, "
            "which needs a whole row of headings, such as: time (ms), echo"
        )


def remarks_on_notes(blocks: list[Block], notes: list[Row]) -> list[str]:
    """A remark on each note that stands within the table, or holds numbers."""
    remarks = []
    for note in notes:
        line = note[0].line
        for block in blocks:
            lines = [row[0].line for row in block.body]
            if lines[0] < line < lines[-1] and line not in lines:
                _refuse_partial_header(note, block)
        if holds_numbers(text_of(note)):
            remarks.append(f"line {line} holds numbers, but was skipped as a note: {_quoted(note)}")
        elif blocks[0].line < line < blocks[-1].body[-1][0].line:
            remarks.append(f"line {line} is within the table, but was skipped as a note: {_quoted(note)}")
    return remarks


def from_topspin(text: str, told: Told) -> tuple[str, Told]:
    """Of TopSpin's ct1t2.txt, the table of one peak, on its own lines, with the roles of its columns.

    Any other text is returned as it is.
    """
    parts = _TOPSPIN_REGION.split(text)
    regions = parts[1::2]
    if not regions:
        return text, told
    asked = told.columns.get("signal", [""])[0]
    if len(regions) > 1 and asked not in regions:
        raise ValueError(f'this holds {", ".join(regions)}; choose one, as with columns={{"signal": "{regions[0]}"}}')
    start = list(_TOPSPIN_REGION.finditer(text))[regions.index(str(asked)) if asked in regions else 0].start()
    table = _TOPSPIN_TABLE.search(text, start)
    if not table:
        raise ValueError("this is a report of TopSpin, but it has no table of times")
    fitted = "intensity" if "INTENSITY" in parts[0] else "integral"
    own: dict[str, list[str | int]] = {"time": ["tau"], "signal": ["expt" if "Expt" in table[0] else fitted]}
    columns = own | {role: names for role, names in told.columns.items() if not set(names) & set(regions)}
    lines = table[0].replace(" ppm ", " position ")  # or it would be taken for the unit of the times
    return "\n" * text.count("\n", 0, table.start()) + lines, told._replace(columns=columns)
