"""Molecules as the tables that NMR papers print. docs/formats.md lists the forms."""

from __future__ import annotations

from dfs_control.data.label_nuclei import infer_nuclei
from dfs_control.data.text import place
from dfs_control.lab.files.cell_numbers import Numbers, is_number
from dfs_control.lab.files.table_cells import Cell, Row, read_grid, text_of
from dfs_control.lab.files.table_layout import UNNAMED, Entry, Layout
from dfs_control.lab.files.table_lifetimes import lifetimes, number_in
from dfs_control.lab.files.table_words import heading_unit, holds_numbers, other_unit, shifts_said_in_hz
from dfs_control.model.nuclei import nucleus_named, nucleus_of_label
from dfs_control.model.spins import MOST_SPINS, SpinSystem

_NAME_THE_SHIFTS = "shifts that stand in their own row, column or block need a heading such as 'shift (Hz)'"


def _require_hz(layout: Layout) -> None:
    notes, headings = [row for row in layout.notes if row], [entry.top for entry in layout.shifts]
    known = any(shifts_said_in_hz(text_of(row)) for row in notes)
    units = [(row[0], other_unit(text_of(row), known_in_hz=known)) for row in notes]
    units += [(heading, heading_unit(heading.text, known_in_hz=known)) for heading in headings]
    values = (entry.value for entry in layout.shifts + layout.couplings)
    units += [(cell, cell.unit) for cell in values]
    for cell, unit in units:
        if unit:
            raise ValueError(
                f"line {cell.line}: this gives the unit {unit}, but a table is read in Hz and has no field; "
                "convert it and say Hz, or for ppm use TOML with [shifts_ppm] and spectrometer_mhz"
            )


def _skipped(layout: Layout) -> list[Row]:
    """The notes that hold numbers which might be data."""

    def holds_data(row: Row) -> bool:
        values = [cell for cell in row if cell.is_value]
        return len(values) > 1 or any(is_number(cell.text) for cell in values) or holds_numbers(text_of(row))

    return sorted(filter(holds_data, layout.notes), key=lambda row: row[0].line)


def _labels(layout: Layout) -> list[Cell]:
    """The spins in the order of the top, unless only the list of shifts has them all."""
    for cells in (layout.top, layout.side):
        seen = set()
        for cell in cells:
            if cell.key in seen:
                where = cell.place if cells is layout.top and layout.grid.labels else f"line {cell.line}"
                raise ValueError(f"{where}: the label {cell.text!r} is repeated")
            seen.add(cell.key)
    listed = list({entry.side.key: entry.side for entry in layout.shifts}.values())
    labels = listed if len(listed) > len(layout.top) else layout.top
    if not labels or (not layout.couplings and layout.shifts and all(e.top is UNNAMED for e in layout.shifts)):
        raise ValueError(
            "found no table of shifts and couplings; we read a square table in Hz, divided by commas, semicolons, "
            "tabs, bars or spaces, and our own TOML (see docs/formats.md)"
        )
    if len(labels) > MOST_SPINS:
        raise ValueError(f"line {labels[0].line}: a molecule may have at most {MOST_SPINS} spins, got {len(labels)}")
    coupled = [cell for entry in layout.couplings for cell in (entry.side, entry.top)]
    keys = {label.key for label in labels} & {cell.key for cell in [*(layout.top or labels), *coupled]}
    for cell in layout.side + layout.top + listed + coupled:
        if cell.key not in keys:
            names = ", ".join(label.text for label in labels if label.key in keys)
            raise ValueError(f"line {cell.line}: unknown label {cell.text!r}; the labels are {names}")
    for label in labels:
        if label.key not in {cell.key for cell in layout.side + listed}:
            raise ValueError(
                f"after line {layout.side[-1].line}: there is no row for {label.text!r}; if that is no spin, remove "
                f"its column; {_NAME_THE_SHIFTS}"
            )
    return labels


class _Table:
    """The numbers of a layout, by the positions of their spins."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.labels = layout, _labels(layout)
        self.spin = {label.key: k for k, label in enumerate(self.labels)}
        entries = layout.shifts + layout.couplings + layout.lifetimes
        self.numbers = Numbers((number_in(entry.value.text) for entry in entries), layout.grid.delimiter)

    def _hz(self, entry: Entry) -> float:
        with place(entry.value.place):
            return self.numbers(entry.value.text)

    def shifts(self) -> list[float]:
        diagonal = [entry for entry in self.layout.couplings if entry.side.key == entry.top.key]
        if self.layout.shifts:
            diagonal = list(filter(self._hz, diagonal))  # zeros are padding
        found: dict[str, Entry] = {}
        for entry in self.layout.shifts + diagonal:
            first = found.setdefault(entry.side.key, entry)
            if self._hz(first) != self._hz(entry):
                raise ValueError(
                    f"{entry.value.place}: {entry.side.text} has the shift {entry.value.text} here "
                    f"but {first.value.text} at {first.value.place}"
                )
        for label in self.layout.side + self.labels:
            if label.key not in found:
                where = "" if self.layout.shifts else f", on the diagonal, is missing; {_NAME_THE_SHIFTS}"
                raise ValueError(f"line {label.line}: the shift of {label.text}{where or ' is missing'}")
        return [self._hz(found[label.key]) for label in self.labels]

    def couplings(self) -> dict[tuple[int, int], float]:
        placed = [((self.spin[e.side.key], self.spin[e.top.key]), e) for e in self.layout.couplings]
        upper = [((a, b), entry) for (a, b), entry in placed if a < b]
        lower = [((b, a), entry) for (a, b), entry in placed if a > b]
        found: dict[tuple[int, int], Entry] = {}
        for triangle in (upper, lower):
            if not any([self._hz(entry) for _, entry in triangle]):  # noqa: C419 (every cell must be a number)
                continue  # a triangle of zeros is padding
            for (a, b), entry in triangle:
                first = found.setdefault((a, b), entry)
                if self._hz(first) != self._hz(entry):
                    raise ValueError(
                        f"{entry.value.place}: the triangles disagree: {self.labels[a].text}-{self.labels[b].text} is "
                        f"{self._hz(entry)} here but {self._hz(first)} at {first.value.place}"
                    )
        return {pair: self._hz(entry) for pair, entry in found.items()}


def _nuclei(layout: Layout, labels: list[Cell]) -> tuple[list[str] | None, list[str]]:
    if not layout.nuclei:
        return infer_nuclei([label.text for label in labels], "add a column headed 'nucleus'")
    named = {entry.side.key: nucleus_named(entry.value.place, entry.value.text) for entry in layout.nuclei}
    texts = [named.get(label.key) or nucleus_of_label(label.text) for label in labels]
    return [nucleus_named(f"the nucleus of {label.text}", text) for label, text in zip(labels, texts, strict=True)], []


def _numbered_corner(layout: Layout) -> bool:
    """Whether a table without labels begins with 0, 1, 2, ..., which are surely labels beside a corner."""
    first_row = [e.value.text for e in layout.couplings if e.side is layout.side[0]]
    counting = [str(k) for k in range(len(first_row))]
    return not layout.grid.labels and len(first_row) > 2 and first_row[1:] in (counting[1:], counting[:-1])


def parse_csv(text: str, name: str) -> tuple[SpinSystem, list[str]]:
    """The molecule, and a remark on each thing with numbers that was left out."""
    layout = Layout(read_grid(text))
    _require_hz(layout)
    table, skipped = _Table(layout), _skipped(layout)
    shifts = table.shifts()
    if layout.side and layout.side[0].text == "S0" and _numbered_corner(layout):
        raise ValueError(f"line {layout.side[0].line}: if these numbers are labels, leave the corner empty")
    if skipped and len(shifts) > 1 and not any(shifts):
        raise ValueError(f"line {skipped[0][0].line}: this holds numbers, and all shifts are 0; {_NAME_THE_SHIFTS}")
    remarks = [f"line {row[0].line} holds numbers, but was skipped as a note: {text_of(row)[:80]!r}" for row in skipped]
    if layout.left_out:
        remarks.append(
            f"the numbers under {', '.join(dict.fromkeys(repr(c.text) for c in layout.left_out))} are not used"
        )
    labels = [label.text for label in table.labels]
    if layout.grid.labels and all(map(str.isdigit, labels)) and max(map(int, labels)) > 2 * len(labels):
        remarks.append(f"the numbers {', '.join(labels)} were taken for labels, as they stand on both sides")
    (t1, t2), assumed = lifetimes(layout.lifetimes, list(table.spin), table.numbers)
    nuclei, inferred = _nuclei(layout, table.labels)
    system = SpinSystem(shifts, table.couplings(), labels=labels, name=name, t1=t1, t2=t2, nuclei=nuclei)
    return system.centred(), remarks + assumed + inferred
