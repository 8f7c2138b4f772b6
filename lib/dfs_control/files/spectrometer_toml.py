"""Spectrometers in TOML. Each field may be given under its own name, or as a data sheet has it."""

import math
from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, create_model

from dfs_control.files.schema import Schema
from dfs_control.files.shipped import SPECTROMETERS, locate
from dfs_control.files.text import PathLike, place, read_text, without_repeats
from dfs_control.files.toml_text import Table, read_document, tidy_table
from dfs_control.nmr.spectrometer import Spectrometer

VERSION = 1  # of the format
MAX_MEGABYTES = 1  # far more than any spectrometer needs
_WHAT_WE_READ = "we read a spectrometer from our own TOML (see docs/spectrometer.md)"
_LONGEST_TIME = 0.1  # s; a longer ring time, dead time or step was surely meant in another unit
_TIMES = {"ring_time": "ring_time_us", "dead_time": "dead_time_us", "clock": "clock_ns", "min_step": "min_step_ns"}

# The keys of a data sheet, with the field of Spectrometer that they give and its formula.
_DATA_SHEET: dict[tuple[str, ...], Any] = {
    ("pulse_90_us",): ("peak_hz", lambda us: 1e6 / (4 * us)),
    ("spin_lock_hz", "spin_lock_ms"): ("max_energy", lambda hz, ms: hz**2 * ms / 1e3),
    ("ring_time_us",): ("ring_time", lambda us: us / 1e6),
    ("q", "frequency_mhz"): ("ring_time", lambda q, mhz: q / (math.pi * 1e6 * mhz)),
    ("dead_time_us",): ("dead_time", lambda us: us / 1e6),
    ("clock_ns",): ("clock", lambda ns: ns / 1e9),
    ("min_step_ns",): ("min_step", lambda ns: ns / 1e9),
    ("phase_step_degrees",): ("phase_step", math.radians),
}
# The type of each key, and its default. Spectrometer checks its own fields.
_KEYS: Table = {
    **dict.fromkeys(Spectrometer.__dataclass_fields__, (Any, None)),
    **{key: (PositiveFloat, None) for keys in _DATA_SHEET for key in keys},
    **dict.fromkeys(["ring_time_us", "dead_time_us", "min_step_ns"], (NonNegativeFloat, None)),
    **dict.fromkeys(["format_version", "gates_per_scan"], (PositiveInt, 1)),
}
_File = create_model("File", __base__=Schema, **_KEYS)


def _rf_profile(table: Any) -> dict[float, Any]:
    """Return the weight of each RF scale."""
    weights = tidy_table("rf_scales", table, _KEYS)
    with place("[rf_scales]"):
        profile = without_repeats((float(key), weights[key]) for key in weights)
        if max(profile, default=1) > 2:
            raise ValueError(f"a scale is a factor near 1, not a percentage such as {max(profile):g}")
    return profile


def _fields(document: Table) -> Table:
    """Return the fields of Spectrometer, from whichever keys give them."""
    sheet = _File.read(document)
    fields = {name: document[name] for name in Spectrometer.__dataclass_fields__ if name in document}
    for keys, (name, formula) in _DATA_SHEET.items():
        if document.keys().isdisjoint(keys):
            continue
        if name in fields:
            raise ValueError(f"{keys[0]} and another key for {name} say the same thing; give one")
        if missing := keys - document.keys():
            raise ValueError(f"{missing.pop()} is missing; {' and '.join(keys)} go together")
        fields[name] = formula(*map(document.get, keys))
    if "spin_lock_hz" in document:
        fields["max_energy"] /= sheet.gates_per_scan
    elif "gates_per_scan" in document:
        raise ValueError("gates_per_scan shares out a spin lock's energy, so it needs spin_lock_hz and spin_lock_ms")
    if "rf_scales" in fields:
        fields["rf_scales"] = _rf_profile(sheet.rf_scales)
    return fields


def load_spectrometer(spectrometer: PathLike) -> Spectrometer:
    """Load a shipped spectrometer by its name, or a spectrometer from a TOML file.

    docs/spectrometer.md describes the format.

    Parameters
    ----------
    spectrometer : str or path
        ``"reference"`` for the shipped reference lab, ``"ideal"``, or the path of a TOML file.

    Returns
    -------
    Spectrometer
        Its limits and response. Whatever the file leaves out is ideal.

    Raises
    ------
    ValueError
        If the file is missing or is no spectrometer. The message names the file, the place and the cause.

    Examples
    --------
    >>> load_spectrometer("reference").peak_hz
    15000.0
    """
    with place(spectrometer):
        path = locate(spectrometer, SPECTROMETERS, "spectrometer")
        document = read_document(read_text(path, MAX_MEGABYTES, _WHAT_WE_READ), VERSION)
        fields = _fields({"name": path.stem} | document)
        lab = Spectrometer(**fields)
        for name, key_with_unit in _TIMES.items():
            if fields.get(name, 0) > _LONGEST_TIME:
                raise ValueError(f"{name} is {fields[name]:g} s, more than {_LONGEST_TIME} s; see {key_with_unit}")
    return lab
