"""The nuclei of a molecule's table, from its cells or its labels, and the Larmor frequencies that it may give."""

from __future__ import annotations

import re

from dfs_control.files.label_nuclei import infer_nuclei, isotope_of_label, require_clear_labels
from dfs_control.files.text import place
from dfs_control.nmr.nuclei import nucleus_named, nucleus_of_label, require_one_field
from dfs_control.workbench.tables.molecule_layout import Entry, Layout, agreed
from dfs_control.workbench.tables.table_cells import Cell, Row, keys_of
from dfs_control.workbench.tables.table_words import HERTZ

HOW_TO_NAME = "add a column headed 'nucleus'"


def _stated_nuclei(layout: Layout, labels: Row) -> list[str]:
    """The nuclei under the heading 'nucleus'. Where a cell is empty, the label must name the nucleus."""
    conflict = "{spin} is {here} here but {there} elsewhere"
    stated = agreed(layout.entries["nucleus"], lambda entry: nucleus_named("this", entry.value.text), conflict)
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


def read_nuclei(layout: Layout, labels: Row) -> tuple[list[str] | None, list[str]]:
    """The nucleus of each spin, or None if they are unknown, and remarks on what was inferred."""
    if layout.entries["nucleus"]:
        return _stated_nuclei(layout, labels), []
    names = [label.text for label in labels]
    require_clear_labels(names, HOW_TO_NAME)
    nuclei, remarks = infer_nuclei(names, HOW_TO_NAME)
    unread = [cell for note in layout.notes for cell in note if cell.key not in keys_of(labels)]
    listed = {nucleus for cell in unread for nucleus in _nuclei_listed_in(cell)}
    if len(listed) > 1 and not listed <= set(nuclei or ()):
        raise ValueError(
            f"text beside the table names {', '.join(sorted(listed))}; to say which spin is which, {HOW_TO_NAME}"
        )
    return nuclei, remarks


def check_larmor_frequencies(entries: list[Entry], alone: dict[str, str], shifts_hz: dict[str, float]) -> None:
    """Refuse shifts in MHz, unless each is that of a spin `alone` of its nucleus, which then sits on its carrier.

    The Larmor frequencies that papers print are too coarse to give the shift between like spins.
    """
    larmor_mhz = {}
    for spin, _, value in entries:
        with place(value.place):
            if spin.key not in alone:
                raise ValueError(
                    f"a frequency in MHz is read only for a spin that is alone of its nucleus, and {spin.text} "
                    f"is not known to be; give the shifts of like spins in Hz or, if they are unlike, {HOW_TO_NAME}"
                )
            larmor_mhz[alone[spin.key]] = abs(shifts_hz[spin.key]) / 1e6
            require_one_field(larmor_mhz)
