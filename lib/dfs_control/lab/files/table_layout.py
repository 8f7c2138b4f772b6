"""Giving each number of a table the heading of its row and of its column, whichever of them the table leaves out."""

from __future__ import annotations

import re
from itertools import count, pairwise
from typing import NamedTuple

from dfs_control.lab.files.table_cells import SPACES, Cell, Grid, Row, text_of
from dfs_control.lab.files.table_words import ASIDE, COUPLINGS, LIFETIME, NUCLEUS, RELAXATION, SHIFT_HEADING, SHIFTS
from dfs_control.lab.files.time_units import split_heading

UNNAMED = Cell("shift", 0, 0)  # the heading of shifts that are known only by their place

Placed = list[tuple[Cell | None, Cell]]  # the cells of a row, each with its heading if it has one


class Entry(NamedTuple):
    side: Cell
    top: Cell
    value: Cell


class Block(NamedTuple):
    """Rows of numbers, under a title that says what they are and a row of headings. Either may be empty."""

    title: Row
    header: Row
    body: list[Row]


def _values(row: Row) -> Row:
    return [cell for cell in row if cell.is_value]


class Layout:
    """Every cell ends up in one of these lists, so no number is dropped unseen.

    `top` and `side` are the spins' labels as they stand around the square table. `couplings` are that table's entries,
    diagonal included, and those of a list of pairs. `shifts`, `lifetimes` and `nuclei` stand apart; their `top` is
    their heading. `left_out` are the headings of other numbers, such as line widths, and `notes` is all the rest.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.top: Row = []
        self.side: Row = []
        self.couplings: list[Entry] = []
        self.shifts: list[Entry] = []
        self.lifetimes: list[Entry] = []
        self.nuclei: list[Entry] = []
        self.left_out: Row = []
        self.notes: list[Row] = []
        blocks = self._blocks()
        rows = (row for block in blocks for row in block.body)
        firsts = (row[0] for row in rows if not any(c.key in grid.labels and not c.is_value for c in row))
        self.named = grid.labels | {c.key for c in firsts if not (c.is_value or self._is_special(c))}
        square = self._square(blocks)
        others = self._read_square(square) if square else []
        for block in blocks:
            for row in others if block is square else block.body:
                self._read_list(row, block)
            if block is not square:
                self.notes.append([c for c in block.header if c.key not in self.named and not self._is_special(c)])

    def _is_shift(self, cell: Cell) -> bool:
        return cell.key not in self.grid.labels and bool(SHIFT_HEADING.match(cell.text))

    def _is_aside(self, cell: Cell) -> bool:
        return cell.key not in self.grid.labels and bool(ASIDE.match(cell.text))

    def _is_property(self, cell: Cell) -> bool:
        """T₁, T₂ or the nucleus."""
        return self._is_aside(cell) and bool(
            LIFETIME.fullmatch(split_heading(cell.text)[0]) or NUCLEUS.fullmatch(cell.text)
        )

    def _is_special(self, cell: Cell) -> bool:
        return self._is_shift(cell) or self._is_aside(cell)

    # Blocks

    def _blocks(self) -> list[Block]:
        grid, blocks = self.grid, [Block([], [], [])]
        for row, following in pairwise([*grid.rows, []]):
            last, labels = blocks[-1], {cell.key for cell in row} & grid.labels
            spins_row = last.header is grid.header and labels == {row[0].key}  # even if it has no number
            with_units = self._is_property(row[0]) and any(cell.text[0].isdigit() for cell in row[1:])  # 4 ms, or 13C
            if row is not grid.header and (spins_row or with_units or _values(row)):
                last.body.append(row)
            elif row is grid.header or self._heads(row, following):
                blocks.append(Block([] if last.body else last.title, row, []))
            else:
                self.notes.append(row)
                names_a_block = any(words.search(text_of(row)) for words in (SHIFTS, COUPLINGS, RELAXATION))
                if names_a_block and (last.body or not last.header):  # not a row of units under the headings
                    blocks.append(Block(row, [], []))
        self.notes += [block.header for block in blocks if not block.body]
        return [block for block in blocks if block.body]

    def _heads(self, row: Row, following: Row) -> bool:
        """Whether a row of text holds headings for the numbers under it, rather than a title."""
        if len(row) < 2 or not _values(following):
            return False
        if len({cell.key for cell in row} & self.grid.labels) > 1:
            return True
        if self.grid.delimiter == SPACES and re.search(r"(?i)\b(?:in|of|at|and|for|the)\b", text_of(row)):
            return False
        return self.grid.header is None or any(map(self._is_special, row[1:]))

    def _square(self, blocks: list[Block]) -> Block | None:
        """The block with labels on both sides, or else the largest that is more than one row or column."""
        if self.grid.header:
            return next((block for block in blocks if block.header is self.grid.header), None)
        wide = [block for block in blocks if len(block.body) > 1 and any(len(_values(row)) > 1 for row in block.body)]
        return max(wide, key=lambda block: sum(len(_values(row)) for row in block.body), default=None)

    # The square table

    def _read_square(self, block: Block) -> list[Row]:
        """Returns the block's rows that are not a spin's."""
        others = [row for row in block.body if self._is_special(row[0]) or self._pair(row)]
        rows = [row for row in block.body if row not in others]
        if not rows:
            return others
        labels = self._side_labels(rows)
        rows = [[cell for cell in row if cell not in labels] for row in rows]
        headings = self._headings(block.header, labels, rows)
        self.top = [cell for cell in headings if not self._is_special(cell)]
        if not labels and len(rows) != len(self.top):
            raise ValueError(
                f"line {rows[0][0].line}: a table without labels down the side needs a row for each of its "
                f"{len(self.top)} labels, {', '.join(cell.text for cell in self.top)}, but has {len(rows)}"
            )
        self.side = labels or [top._replace(line=row[0].line) for top, row in zip(self.top, rows, strict=True)]
        self.named |= {cell.key for cell in self.top}
        by_column = {cell.column: cell for cell in headings}
        placed: list[Placed] = [[(by_column.get(cell.column), cell) for cell in row] for row in rows]
        if self.grid.delimiter == SPACES:
            placed = self._by_count(headings, rows)
        for label, cells in zip(self.side, placed, strict=True):
            for heading, cell in cells:
                self._place(label, heading, cell)
        return others

    def _side_labels(self, rows: list[Row]) -> Row:
        """They stand in the column where a label from the top recurs, or else first. Empty if there are none."""
        recurring = (c for row in rows for c in row if c.key in self.grid.labels and (c is row[0] or not c.is_value))
        if (column := next((cell.column for cell in recurring), None)) is None:
            labels = [None if row[0].is_value or row[0].is_blank else row[0] for row in rows]
        else:
            labels = [next((cell for cell in row if cell.column == column), None) for row in rows]
        if any(labels) and None in labels:
            line = rows[labels.index(None)][0].line
            raise ValueError(f"line {line}: this row has no label; a row of shifts needs one such as 'shift (Hz)'")
        return [label for label in labels if label]

    def _headings(self, header: Row, labels: Row, rows: list[Row]) -> Row:
        """The headings of the columns of numbers. Those of the spins are made up if the table has none."""
        side = labels[0].column if labels else -1
        keys = [cell.key for cell in header]
        if header and header[0].column == side and keys.count(keys[0]) == 1 and keys[0] in self.grid.labels:
            header = [cell._replace(column=cell.column + 1) for cell in header]  # the empty corner was left out

        def heads_numbers(heading: Cell) -> bool:
            if self.grid.delimiter == SPACES:
                return self._is_special(heading) or heading.key in self.named or not labels
            below = [cell for row in rows for cell in row if cell.column == heading.column and not cell.is_blank]
            may_be_a_spin = not below and heading.column > side and not COUPLINGS.match(heading.text)
            return heading.column != side and bool(
                heading.key in self.named or _values(below) or may_be_a_spin or self._is_property(heading)
            )

        headings = list(filter(heads_numbers, header))
        spins = [cell for cell in headings if not self._is_special(cell)]
        if not self.grid.labels and (labels or not spins):
            headings = [cell for cell in headings if cell not in spins]
            if len(spins) == len(labels) and any(a.key not in b.key for a, b in zip(labels, spins, strict=True)):
                raise ValueError(f"line {header[0].line}: the labels along the top are not those down the side")
            first = side + 1 if labels else min(row[0].column for row in rows)
            free = (column for column in count(first) if column not in {cell.column for cell in headings})
            names = labels or [Cell(f"S{k}", row[0].line, 0) for k, row in enumerate(rows)]
            headings = sorted(
                [*headings, *(name._replace(column=next(free)) for name in names)], key=lambda c: c.column
            )
        self.notes.append([cell for cell in header if cell not in headings])
        return headings

    def _by_count(self, headings: Row, rows: list[Row]) -> list[Placed]:
        """Spaces do not show an empty cell, so the number of cells in each row must show a square or a triangle."""
        words = [[cell for cell in row if not (cell.is_value or cell.is_blank)] for row in rows]
        rows = [[cell for cell in row if cell not in text] for row, text in zip(rows, words, strict=True)]
        self.notes += words
        numeric = [c for c in headings if self._is_shift(c) or (self._is_aside(c) and RELAXATION.match(c.text))]
        before = [cell for cell in numeric if not self.top or cell.column < self.top[0].column]
        after, counts = numeric[len(before) :], [len(row) - len(numeric) for row in rows]
        changes = {b - a for a, b in pairwise(counts)}
        square = set(counts) in ({0}, {len(self.top)})
        if not (square or changes in ({1}, {-1})) or not 0 <= min(counts) <= max(counts) <= len(self.top):
            raise ValueError(
                f"line {self.side[0].line}: the rows have {', '.join(str(len(row)) for row in rows)} numbers, which "
                "is neither a square nor a triangle; spaces cannot show an empty cell, so write 0 or - in each"
            )
        spins = [self.top[len(self.top) - n :] if changes == {-1} else self.top[:n] for n in counts]
        return [list(zip(before + some + after, row, strict=True)) for some, row in zip(spins, rows, strict=True)]

    def _place(self, label: Cell, heading: Cell | None, cell: Cell) -> None:
        if cell.is_blank:
            return
        if heading and self._is_property(heading):
            (self.nuclei if NUCLEUS.fullmatch(heading.text) else self.lifetimes).append(Entry(label, heading, cell))
        elif heading is None or self._is_aside(heading):
            if not cell.is_value:
                self.notes.append([cell])
            elif heading is None:
                raise ValueError(
                    f"{cell.place}: {cell.text!r} stands under no label; is a decimal comma dividing a cell?"
                )
            else:
                self.left_out.append(heading)
        else:
            (self.shifts if self._is_shift(heading) else self.couplings).append(Entry(label, heading, cell))

    # Rows outside it

    def _pair(self, row: Row) -> Entry | None:
        """A row such as `Ca-Cb, 54`, `Ca, Cb, 54` or `J(Ca, Cb), 54`."""
        if len(row) < 2 or _values(row) != row[-1:] or text_of(row[:-1]).casefold() in self.grid.labels:
            return None
        name = text_of(row[:-1]).rstrip(" =:")
        for bare in (name, re.sub(r"^J[ _(\[]*|[)\]]$", "", name)):
            for gap in re.finditer(r"[-,/ ]+", bare):
                a, b = (row[0]._replace(text=text) for text in (bare[: gap.start()], bare[gap.end() :]))
                if a.key != b.key and {a.key, b.key} <= self.named:
                    return Entry(a, b, row[-1])
        return None

    def _spins_above(self, cells: Row, spins: Row) -> Row:
        """The spin of each cell, by their order if each has a cell, and else by their columns. Empty if in doubt."""
        if len(cells) == len(spins):
            return spins
        by_column = {} if self.grid.delimiter == SPACES else {spin.column: spin for spin in spins}
        return [by_column[c.column] for c in cells] if all(c.column in by_column for c in cells) else []

    def _read_list(self, row: Row, block: Block) -> None:
        """A pair's coupling, a row of shifts, or one spin's shift. Anything else is a note."""
        label, values = row[0], _values(row)
        on_top = [cell for cell in block.header if cell.key in self.named]
        spins = on_top if len(on_top) > 1 else self.top
        titled = [cell for cell in block.title + block.header[:1] if SHIFTS.search(cell.text)]
        heading = next(filter(self._is_shift, [label, *block.header, *block.title]), UNNAMED)
        is_spin = label.key in {cell.key for cell in self.top + self.side} or (not label.is_value and not self.top)
        other_title = any(words.search(text_of(block.title)) for words in (RELAXATION, COUPLINGS)) and not titled
        if pair := self._pair(row):
            self.couplings.append(pair)
        elif self._is_property(label) and (owners := self._spins_above(row[1:], spins)):
            for spin, cell in zip(owners, row[1:], strict=True):
                self._place(spin, label, cell)
        elif (
            len(block.title) == 1
            and self._is_property(block.title[0])
            and not block.header
            and is_spin
            and len(row) == 2
        ):
            self._place(label, block.title[0], row[1])
        elif self._is_aside(label) and len(values) == len(spins):
            self.left_out.append(label)
        elif (self._is_special(label) and len(values) < 2) or (other_title and heading is UNNAMED):
            self.notes.append(row)
        elif self._is_shift(label) or (label.is_value and not is_spin and (titled or spins is on_top)):
            if len(values) != len(spins):
                raise ValueError(f"line {label.line}: there are {len(values)} shifts for {len(spins)} spins")
            self.shifts += [Entry(spin, heading, value) for spin, value in zip(spins, values, strict=True)]
            self.notes.append([cell for cell in row[1:] if not cell.is_value])
        elif is_spin and any(map(self._is_special, block.header)):
            under = block.header[len(block.header) - len(row) + 1 :] if self.grid.delimiter == SPACES else []
            headings = dict(enumerate(under, 1)) or {cell.column: cell for cell in block.header}
            for cell in row[1:]:
                above = headings.get(cell.column)
                if above and self._is_special(above):
                    self._place(label, above, cell)
                else:
                    self.notes.append([cell])
        elif is_spin and len(own := _values(row[1:])) == 1:
            self.shifts.append(Entry(label, heading, own[0]))
            self.notes.append([cell for cell in row[1:] if not cell.is_value])
        else:
            self.notes.append(row)
