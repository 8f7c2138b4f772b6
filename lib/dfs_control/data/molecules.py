"""Loading and saving molecules."""

from __future__ import annotations

import re
import warnings

from dfs_control.data.molecule_toml import format_toml, parse_toml
from dfs_control.data.shipped import MOLECULES, locate
from dfs_control.data.text import PathLike, place, read_text, write_atomically
from dfs_control.model import checks as check
from dfs_control.model.spins import SpinSystem

MAX_MEGABYTES = 1
_WHAT_WE_READ = "we read a molecule from our own TOML, or from a table in Hz such as a CSV file (see docs/formats.md)"


def _parse_table(text: str, name: str) -> tuple[SpinSystem, list[str]]:
    from dfs_control.lab.files.molecule_csv import parse_csv  # only now, as the shipped molecules need none of it

    return parse_csv(text, name)


def load_molecule(molecule: PathLike, *, encoding: str | None = None) -> SpinSystem:
    """A shipped molecule by its name, or one from a TOML file or a table (see docs/formats.md).

    Unicode files are recognised. Any other is read as Windows-1252 unless `encoding` names its code page.

    >>> load_molecule("crotonic-acid").couplings_hz[0, 1]
    72.27
    """
    with place(molecule):
        path = locate(molecule, MOLECULES, "molecule")
        text, guessed = read_text(path, MAX_MEGABYTES, _WHAT_WE_READ, encoding)
        is_toml = path.suffix.lower() == ".toml" or re.search(r"(?im)^[ \t]*\[[ \t]*(shifts|couplings)_", text)
        system, remarks = (parse_toml if is_toml else _parse_table)(text, path.stem)
    for remark in remarks:
        warnings.warn(f"{molecule}: {remark}", stacklevel=2)
    read = "".join(system.labels) + (system.name + system.source if is_toml else "")
    if guessed and not read.isascii():
        warnings.warn(
            f"{molecule} is not Unicode, so its names were read as Windows-1252; if they look wrong, pass encoding=",
            UnicodeWarning,
            stacklevel=2,
        )
    return system


def save_molecule(system: SpinSystem, path: PathLike) -> None:
    """Write a spin system as TOML, so that it loads back exactly."""
    text = format_toml(check.instance("system", system, SpinSystem))
    with place(f"{path}: these labels cannot be saved"):
        if parse_toml(text, "")[0].labels != system.labels:
            raise ValueError("they hold typographic dashes or invisible characters")
    write_atomically(path, text)
