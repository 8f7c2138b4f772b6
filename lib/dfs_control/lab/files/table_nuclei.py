"""The nuclei of a molecule's table, from its cells or its labels, and the Larmor frequencies that it may give."""

from __future__ import annotations

import re

from dfs_control.data.label_nuclei import infer_nuclei, isotope_of_label, require_spin_half
from dfs_control.data.text import place
from dfs_control.lab.files.cell_numbers import NumberReader
from dfs_control.lab.files.table_cells import Cell, Row, keys_of
from dfs_control.lab.files.table_layout import Entry, Layout
from dfs_control.lab.files.table_words import HERTZ
from dfs_control.nmr.nuclei import nucleus_named, nucleus_of_label, require_one_field
from dfs_control.nmr.spins import SpinSystem

_HOW_TO_NAME = "add a column headed 'nucleus'"
_WIDEST_SPECTRUM_HZ = 2e6  # more than the range of shifts of any nucleus that we know, at any field


def _stated_nuclei(layout: Layout, labels: Row) -> list[str]:
    """The nuclei under the heading 'nucleus'. Where a cell is empty, the label must name the nucleus."""
    stated: dict[str, str] = {}
    for entry in layout.nuclei:
        if entry.spin.key not in keys_of(labels):
            raise ValueError(f"{entry.value.place}: unknown label {entry.spin.text!r}")
        nucleus = nucleus_named(entry.value.place, entry.value.text)
        first = stated.setdefault(entry.spin.key, nucleus)
        if first != nucleus:
            raise ValueError(f"{entry.value.place}: {entry.spin.text} is {nucleus} here but {first} elsewhere")
    nuclei = []
    for label in labels:
        named = stated.get(label.key) or nucleus_of_label(label.text)
        if not named:
            raise ValueError(f"the nucleus of {label.text} is missing, and its label names no known one of spin ½")
        nuclei.append(named)
    return nuclei


def _nuclei_listed_in(cell: Cell) -> set[str]:
    """The nuclei in a cell that holds little else, such as "13C" or "spins: C1 H2". A sentence lists none."""
    words = re.split(r"[ ,;]+", cell.text)
    capitalised = [word for word in words if not word.islower() and not HERTZ.fullmatch(word)]
    found = [nucleus_of_label(word) or isotope_of_label(word) for word in capitalised]
    nuclei = [nucleus for nucleus in found if nucleus]
    return set(nuclei) if 2 * len(nuclei) > len(words) else set()


def _remarks_on_skipped_nuclei(layout: Layout, labels: Row, nuclei: list[str] | None) -> list[str]:
    """A remark if the text that was skipped lists several nuclei, and not just those that were read."""
    skipped = [cell for note in layout.notes for cell in note if cell.key not in keys_of(labels)]
    listed = {nucleus for cell in skipped for nucleus in _nuclei_listed_in(cell)}
    if len(listed) < 2 or listed <= set(nuclei or ()):
        return []
    return [f"text that names {', '.join(sorted(listed))} was skipped; if these are the spins' nuclei, {_HOW_TO_NAME}"]


def read_nuclei(layout: Layout, labels: Row) -> tuple[list[str] | None, list[str]]:
    """The nucleus of each spin, or None if they are unknown, and remarks on what was inferred."""
    if layout.nuclei:
        return _stated_nuclei(layout, labels), []
    names = [label.text for label in labels]
    require_spin_half(names, _HOW_TO_NAME)
    nuclei, remarks = infer_nuclei(names, _HOW_TO_NAME)
    return nuclei, remarks + _remarks_on_skipped_nuclei(layout, labels, nuclei)


def is_in_mhz(cell: Cell) -> bool:
    return cell.other_unit == "MHz"


def without_mhz(text: str) -> str:
    return text.removesuffix("MHz").strip()


def check_larmor_frequencies(
    entries: list[Entry], labels: Row, nuclei: list[str] | None, numbers: NumberReader
) -> None:
    """Refuse shifts in MHz, unless each is the only spin of its nucleus, which then sits on its carrier.

    The Larmor frequencies that papers print are too coarse to give the shift between like spins.
    """
    nucleus_of_key = dict(zip((label.key for label in labels), nuclei or (), strict=False))
    larmor_mhz = {}
    for entry in entries:
        nucleus = nucleus_of_key.get(entry.spin.key)
        with place(entry.value.place):
            if nucleus is None or list(nucleus_of_key.values()).count(nucleus) > 1:
                raise ValueError(
                    f"a frequency in MHz is read only for a spin that is alone of its nucleus, and {entry.spin.text} "
                    f"is not known to be; give the shifts of like spins in Hz or, if they are unlike, {_HOW_TO_NAME}"
                )
            larmor_mhz[nucleus] = abs(numbers.read(without_mhz(entry.value.text)))
            require_one_field(larmor_mhz)


def remarks_on_distant_shifts(centred: SpinSystem) -> list[str]:
    """A remark if like spins lie so far apart that their shifts must be the Larmor frequencies of unlike ones."""
    width_hz = 2 * max(centred.shifts_hz)
    if width_hz <= _WIDEST_SPECTRUM_HZ:
        return []
    return [f"spins {width_hz / 1e6:.4g} MHz apart are taken to be alike; if they are not, {_HOW_TO_NAME}"]
