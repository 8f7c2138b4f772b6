"""Which lines of a file of decays are its headings, and what its other lines say."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

from dfs_control.workbench.fitting.decays import MAX_POINTS
from dfs_control.workbench.tables.cell_numbers import is_number
from dfs_control.workbench.tables.decay_columns import Told, is_called
from dfs_control.workbench.tables.decay_headings import WHOLE_NUMBER, Heading, Quantity, is_unit
from dfs_control.workbench.tables.table_cells import (
    MAX_ROWS,
    SPACES,
    Row,
    counts_up,
    renumbered,
    shifted,
    split_by_each_delimiter,
    text_of,
)
from dfs_control.workbench.tables.table_columns import (
    Block,
    find_blocks,
    fit,
    notes_beside,
    quoted,
    skipped,
    without_margin,
)
from dfs_control.workbench.tables.table_words import holds_numbers

_TIMES = {Quantity.TIME, Quantity.SPACING}
# What NumPy, pandas, R, TopSpin and spreadsheets write for a missing number: "nan", "<NA>", "#N/A" or "#DIV/0!".
MISSING = re.compile(r"[+-]?nan|<?n/?a>?|none|null|eliminated|#n/a|#nv|#[\w/]+[!?]", re.IGNORECASE)
_COMMENT = re.compile(r"#(?: |$|\d*\.)")
_TOPSPIN_REGION = re.compile(r"(?m)^ *\d+ points for ((?:Peak|Integral) \d+)")
_TOPSPIN_TABLE = re.compile(r"(?im)^ *(?:point +)?tau +\S+ .*\n\s*?(?:^ *[\d.]+[mnus]? .*\n?)+")


def _quantities(*rows: Row) -> set[Quantity]:
    return {Heading.of(cell).quantity for row in rows for cell in row}


def _has_called_columns(rows: list[Row], told: Told) -> bool:
    """Whether the user has named columns by their headings, and these rows have them all."""
    names = [name for names in told.columns.values() for name in names if isinstance(name, str)]
    headings = [Heading.of(cell) for row in rows for cell in row]
    return bool(names) and all(any(is_called(heading, name) for heading in headings) for name in names)


def _may_head(told: Told, row: Row) -> bool:
    """Whether a row names a time beside other columns. Numbers in it must be whole, as counts of pulses are."""
    numbers = [cell.text for cell in row if is_number(cell.text)]
    if len(row) < 2 or is_number(row[0].text):
        return False
    if numbers and not (len(row) > 2 and all(map(WHOLE_NUMBER.fullmatch, numbers))):
        return False
    return bool(_quantities(row) & _TIMES) or _has_called_columns([row], told)


def _opening(told: Told, rows: list[Row]) -> tuple[Row, list[Row]]:
    """No title, and the last row that names a time, with those that continue it; none unless they name a signal too."""
    candidates = [row for row in rows if _may_head(told, row)]
    if not candidates:
        return [], []
    with_unit = [row for row in candidates if any(Heading.of(cell).time_units for cell in row)]
    main = (with_unit or candidates)[-1]
    place = rows.index(main)
    above = [row for row in rows[:place] if row[0].column > main[-1].column]  # pandas puts the index's names last
    below = [
        row
        for row in rows[place + 1 :]
        if any(is_unit(cell) or (Heading.of(cell).is_curve and row[-1].column) for cell in row)
    ]
    headers = [*above, main, *below]
    has_counts = sum(is_number(cell.text) for cell in main) > 1
    has_signal = Quantity.SIGNAL in _quantities(*headers) or has_counts
    return [], headers if has_signal or _has_called_columns(headers, told) else []


def _refuse_partial_header(note: Row, block: Block) -> None:
    """Refuse a note between a block's rows that would give the rows under it another unit or meaning."""
    has_pulse_column = bool(_quantities(*block.headers) & {Quantity.PULSES, Quantity.COUNT})
    names_curve = any(Heading.of(cell).is_curve for cell in note)
    heads_time = len(note) > 1 and _quantities(note) & _TIMES
    if heads_time or any(map(is_unit, note)) or (names_curve and not has_pulse_column):
        raise ValueError(
            f"line {note[0].line}: {quoted(note)} seems to start a new block, "
            "which needs a whole row of headings, such as: time (ms), echo"
        )


def _holds_data(row: Row) -> bool:
    is_comment = row[0].column == 0 and _COMMENT.match(row[0].text)
    return not is_comment and (
        any(cell.is_numeric for cell in row) or all(MISSING.fullmatch(cell.text) for cell in row)
    )


def _aligned(block: Block, first_line: str) -> Block:
    """Match headings to columns by counting them, where the delimiter cannot show which belongs to which."""
    headers = [renumbered(row[1:]) if row[0].text == "#" else row for row in block.headers]
    width = headers[0][-1].column + 1
    is_numbered = counts_up([row[0] for row in block.body])
    has_index = is_numbered and first_line.startswith((" ", "#")) and len(block.body[0]) == width + 1
    for row in headers[1:]:
        if len(row) != width:
            raise ValueError(f"line {row[0].line}: give a unit or a - for each of the {width} headings")
    for row in block.body:
        if len(row) != width + has_index:
            for_gaps = "write - in each empty cell and, between spaces, write each heading as one word, such as time_ms"
            advice = "give each column a heading" if len(row) > width else for_gaps
            raise ValueError(f"line {row[0].line} has {len(row)} cells, but line {block.line} heads {width}; {advice}")
    return block._replace(headers=[shifted(row, has_index) for row in headers])


def _blocks(rows: list[Row], told: Told) -> list[Block]:
    """Those that have headings of decays, or else the longest run of numbers, headed by the line above it."""

    def is_data(row: Row) -> bool:
        return _holds_data(row) and not _may_head(told, row)

    headed = [block for block in find_blocks(rows, is_data, partial(_opening, told)) if block.headers]
    if headed:
        return headed
    runs = find_blocks(rows, is_data, lambda above: (above[-1], above[-1:] if len(above[-1]) > 1 else []))
    if not runs:
        raise ValueError("there are no rows of numbers" + "".join(f" under line {row[0].line}" for row in rows[-1:]))
    return [max(runs, key=lambda run: len(run.body))]


def _remarks_on_notes(blocks: list[Block], notes: list[Row]) -> Iterator[str]:
    """A remark on each note that stands within the table, or holds numbers."""
    for note in sorted(notes, key=lambda note: note[0].line):
        line = note[0].line
        for block in blocks:
            lines = [row[0].line for row in block.body]
            if lines[0] < line < lines[-1] and line not in lines:
                _refuse_partial_header(note, block)
        if holds_numbers(text_of(note)):
            yield skipped(note)
        elif blocks[0].line < line < blocks[-1].body[-1][0].line:
            yield skipped(note, "is within the table")


def read_blocks(text: str, told: Told) -> tuple[list[Block], list[str], str]:
    """The blocks of a table of decays, remarks on its notes, and its delimiter."""
    tables = list(split_by_each_delimiter(text, MAX_POINTS + MAX_ROWS))
    rows, delimiter = max(tables, key=fit)
    # np.savetxt may write headings that have another delimiter than the numbers.
    doubtful = {row[0].line for row in rows if not _holds_data(row) and not _may_head(told, row)}
    readings = (row for table in reversed(tables) for row in table.rows if row[0].line in doubtful)
    foreign = {row[0].line: row for row in readings if _may_head(told, row)}
    blocks = _blocks([foreign.get(row[0].line, row) for row in rows], told)
    notes = notes_beside(rows, blocks)
    for k, block in enumerate(blocks):
        if block.headers and (delimiter == SPACES or block.line in foreign):
            blocks[k] = _aligned(block, text.split("\n")[block.line - 1])
        elif block.headers:
            blocks[k] = without_margin(block, notes)
    return blocks, list(_remarks_on_notes(blocks, notes)), delimiter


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
