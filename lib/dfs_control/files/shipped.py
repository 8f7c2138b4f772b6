"""The molecules and pulses that come with the package."""

from pathlib import Path

from .. import _checks as check
from ..sequences import Sequence
from .sequence_json import load_sequence

MOLECULES = Path(__file__).parent.parent / "data" / "molecules"
PULSES = MOLECULES.parent / "pulses"


def molecule_names() -> list[str]:
    return sorted(path.stem for path in MOLECULES.glob("*.toml"))


def pulse_names() -> list[str]:
    return sorted(f"{path.parent.name}/{path.stem}" for path in PULSES.glob("*/*.json"))


def shipped_sequence(name: str) -> Sequence:
    """A stored design by its name; docs/gates.md lists them.

    >>> shipped_sequence("crotonic-acid/cz").peak_hz <= 20e3
    True
    """
    return load_sequence(PULSES / f"{check.one_of('name', name, pulse_names())}.json")
