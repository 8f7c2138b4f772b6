"""The molecules, spectrometers and pulses that come with the package.

The reader of sequences is imported only where it is needed: it takes pydantic, which would slow loading a molecule.
"""

from pathlib import Path

from dfs_control.design.report import Design
from dfs_control.files.text import MissingFile, PathLike, as_path
from dfs_control.model import checks as check
from dfs_control.model.sequences import Sequence

_DATA = Path(__file__).parents[1] / "data"
MOLECULES = _DATA / "molecules"  # a TOML file for each
SPECTROMETERS = _DATA / "spectrometers"  # a TOML file for each
PULSES = _DATA / "pulses"  # folders of designs in JSON
SCAN = "scan"  # a folder of pulses that are data for a figure, and have no public names


def names_in(folder: Path) -> list[str]:
    """Return the names of the shipped molecules or spectrometers."""
    return sorted(path.stem for path in folder.glob("*.toml"))


def locate(name: PathLike, folder: Path, kind: str) -> Path:
    """Return the shipped file of this name, or else the user's file at this path."""
    path = folder / f"{name}.toml" if name in names_in(folder) else as_path(name)
    if not path.exists():
        shipped = ", ".join(names_in(folder))
        raise MissingFile(
            f"no such file, and no shipped {kind}; those are {shipped}. It was sought in {path.resolve().parent}"
        )
    return path


def pulse_names() -> list[str]:
    """Return the names that `shipped_sequence` takes."""
    return sorted(f"{path.parent.name}/{path.stem}" for path in PULSES.glob("*/*.json") if path.parent.name != SCAN)


def shipped_sequence(name: str) -> Sequence:
    """Load the sequence of a design that comes with the package.

    Parameters
    ----------
    name : str
        The design's name, such as ``"crotonic-acid/cz"``. docs/gates.md lists them.

    Returns
    -------
    Sequence
        The stored sequence.

    Raises
    ------
    ValueError
        If there is no design of this name.

    Examples
    --------
    >>> shipped_sequence("crotonic-acid/cz").peak_hz <= 20e3
    True
    """
    from dfs_control.files.sequence_json import load_sequence

    check.one_of("name", name, pulse_names())
    return load_sequence(PULSES / f"{name}.json")


def scanned_designs() -> list[Design]:
    """Return the reference lab's x90-1, as designed for other durations and energy limits."""
    from dfs_control.files.sequence_json import load_design

    return [load_design(path) for path in sorted((PULSES / SCAN).glob("*.json"))]
