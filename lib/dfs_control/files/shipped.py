"""The molecules, spectrometers and pulses that come with the package."""

from pathlib import Path

from .. import _checks as check
from ..sequences import Sequence
from .sequence_json import load_sequence
from .text import MissingFile, PathLike, as_path

MOLECULES = Path(__file__).parent.parent / "data" / "molecules"
PULSES, SPECTROMETERS = MOLECULES.parent / "pulses", MOLECULES.parent / "spectrometers"


def names_in(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def locate(name: PathLike, folder: Path, kind: str) -> Path:
    """The shipped file of this name, or else the user's."""
    path = folder / f"{name}.toml" if name in names_in(folder) else as_path(name)
    if not path.exists():
        raise MissingFile(f"no such file, and no shipped {kind}; those are {', '.join(names_in(folder))}")
    return path


def pulse_names() -> list[str]:
    return sorted(f"{path.parent.name}/{path.stem}" for path in PULSES.glob("*/*.json"))


def shipped_sequence(name: str) -> Sequence:
    """A stored design by its name; docs/gates.md lists them.

    >>> shipped_sequence("crotonic-acid/cz").peak_hz <= 20e3
    True
    """
    return load_sequence(PULSES / f"{check.one_of('name', name, pulse_names())}.json")
