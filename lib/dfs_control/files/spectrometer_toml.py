"""Spectrometers in TOML. Each field may be given under its own name, or as a data sheet has it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from dfs_control.files.shipped import SPECTROMETERS, locate
from dfs_control.files.text import PathLike, place, read_text
from dfs_control.files.toml_text import read_document
from dfs_control.model import checks as check
from dfs_control.nmr.spectrometer import Spectrometer

VERSION = 1  # of the format
MAX_MEGABYTES = 1  # far more than any spectrometer needs
_WHAT_WE_READ = "we read a spectrometer from our own TOML (see docs/spectrometer.md)"
_LONGEST_TIME = 0.1  # s; a longer ring time, dead time or step was surely meant in another unit

# For each field of Spectrometer: the other sets of keys that can give it, each with its conversion.
_CONVERSIONS: dict[str, dict[tuple[str, ...], Callable[..., float]]] = {
    "peak_hz": {("pulse_90_us",): lambda us: 1e6 / (4 * us)},
    "max_energy": {("spin_lock_hz", "spin_lock_ms"): lambda hz, ms: hz**2 * ms / 1e3},
    "ring_time": {
        ("ring_time_us",): lambda us: us / 1e6,
        ("q", "frequency_mhz"): lambda q, mhz: q / (math.pi * 1e6 * mhz),
    },
    "dead_time": {("dead_time_us",): lambda us: us / 1e6},
    "clock": {("clock_ns",): lambda ns: ns / 1e9},
    "min_step": {("min_step_ns",): lambda ns: ns / 1e9},
    "amplitude_levels": {},
    "phase_step": {("phase_step_degrees",): math.radians},
}
_MAY_BE_ZERO = ("ring_time_us", "dead_time_us", "min_step_ns")  # the other converted keys must be positive
_KEYS = [  # all that may stand at the top level
    "format_version",
    "name",
    "gates_per_scan",
    "rf_scales",
    *_CONVERSIONS,
    *(key for conversions in _CONVERSIONS.values() for keys in conversions for key in keys),
]


def _field(document: dict[str, Any], name: str) -> Any:
    """Return a field of Spectrometer from whichever keys give it, or None if none does."""
    alternatives = [(name,), *_CONVERSIONS[name]]
    given = [keys for keys in alternatives if any(key in document for key in keys)]
    if not given:
        return None
    if len(given) > 1:
        raise ValueError(f"{' with '.join(given[0])} and {' with '.join(given[1])} say the same thing; give one")
    if name in document:
        return document[name]

    keys = given[0]
    missing = [key for key in keys if key not in document]
    if missing:
        raise ValueError(f"{missing[0]} is missing; {' and '.join(keys)} go together")
    values = []
    for key in keys:
        check_sign = check.non_negative if key in _MAY_BE_ZERO else check.positive
        values.append(check_sign(key, document[key]))
    convert = _CONVERSIONS[name][keys]
    return convert(*values)


def _rejoin_decimal_keys(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the keys as they were typed, with their values. TOML reads the key 0.96 as the key 96 in a table 0."""
    for key, value in table.items():
        if isinstance(value, dict):
            for decimals, inner_value in value.items():
                yield f"{key}.{decimals}", inner_value
        else:
            yield key, value


def _rf_profile(table: Any) -> dict[float, Any]:
    """Return the weight of each RF scale."""
    if not isinstance(table, dict):
        raise check.refuse("rf_scales", "a table, written [rf_scales], with lines such as 0.98 = 0.25", table)
    profile: dict[float, Any] = {}
    for key, weight in _rejoin_decimal_keys(table):
        if key.casefold() in _KEYS:
            raise ValueError(f"[rf_scales] {key}: this key belongs above the table")
        try:
            scale = float(key)
        except ValueError:
            raise check.refuse("each key of [rf_scales]", "a factor such as 0.98", key) from None
        if scale in profile:
            raise ValueError(f"[rf_scales] {key}: this scale is repeated")
        if not 0 <= scale <= 2:
            raise ValueError(f"[rf_scales] {key}: a scale is a factor near 1, not a percentage")
        profile[scale] = weight
    return profile


def _require_plausible_times(fields: dict[str, Any]) -> None:
    for name in ("ring_time", "dead_time", "clock", "min_step"):
        if fields.get(name, 0) > _LONGEST_TIME:
            keys_with_unit = next(iter(_CONVERSIONS[name]))
            raise ValueError(f"{name} is {fields[name]:g} s, more than {_LONGEST_TIME} s; see {keys_with_unit[0]}")


def _parse(text: str, default_name: str) -> Spectrometer:
    document = read_document(text, _KEYS, VERSION)
    fields = {}
    for name in _CONVERSIONS:
        value = _field(document, name)
        if value is not None:
            fields[name] = value
    if "gates_per_scan" in document:
        if "spin_lock_hz" not in document:
            raise ValueError(
                "gates_per_scan shares out a spin lock's energy, so it needs spin_lock_hz and spin_lock_ms"
            )
        fields["max_energy"] /= check.integer("gates_per_scan", document["gates_per_scan"], 1)
    profile = _rf_profile(document["rf_scales"]) if "rf_scales" in document else None
    spectrometer = Spectrometer(**fields, rf_scales=profile, name=document.get("name", default_name))
    _require_plausible_times(fields)  # only now, since Spectrometer has checked that they are numbers
    return spectrometer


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
        text, _ = read_text(path, MAX_MEGABYTES, _WHAT_WE_READ)
        return _parse(text, default_name=path.stem)
