"""Loading and saving molecules."""

import re
import warnings

from .. import _checks as check
from ..spins import SpinSystem
from .molecule_csv import parse_csv
from .molecule_toml import format_toml, parse_toml
from .shipped import MOLECULES, locate
from .text import PathLike, place, read_text, write_atomically

MAX_MEGABYTES = 1
_WHAT_WE_READ = "we read a molecule from our own TOML, or from a table in Hz such as a CSV file (see docs/formats.md)"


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
        system, remarks = (parse_toml if is_toml else parse_csv)(text, path.stem)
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
