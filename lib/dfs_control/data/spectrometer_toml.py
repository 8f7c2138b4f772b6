"""Spectrometers in TOML. Each field may be given under its own name, or as a data sheet has it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from dfs_control.data.shipped import SPECTROMETERS, locate
from dfs_control.data.text import PathLike, place, read_text
from dfs_control.data.toml_text import read_document
from dfs_control.model import checks as check
from dfs_control.model.spectrometer import Spectrometer

VERSION, MAX_MEGABYTES = 1, 1
_WHAT_WE_READ = "we read a spectrometer from our own TOML (see docs/spectrometer.md)"
_LONGEST = 0.1  # s; a longer ring time, dead time or step was surely meant in another unit

# For each field, the other sets of keys that give it, and how.
_WAYS: dict[str, dict[tuple[str, ...], Callable[..., float]]] = {
    "peak_hz": {("pulse_90_us",): lambda length: 1e6 / (4 * length)},
    "max_energy": {("spin_lock_hz", "spin_lock_ms"): lambda amplitude, length: amplitude**2 * length / 1e3},
    "ring_time": {("ring_time_us",): lambda t: t / 1e6, ("q", "frequency_mhz"): lambda q, f: q / (math.pi * 1e6 * f)},
    "dead_time": {("dead_time_us",): lambda t: t / 1e6},
    "clock": {("clock_ns",): lambda t: t / 1e9},
    "min_step": {("min_step_ns",): lambda t: t / 1e9},
    "amplitude_levels": {},
    "phase_step": {("phase_step_degrees",): math.radians},
}
_MAY_BE_ZERO = ("ring_time_us", "dead_time_us", "min_step_ns")
_KEYS = [
    *("format_version", "name", "gates_per_scan", "rf_scales", *_WAYS),
    *(key for ways in _WAYS.values() for keys in ways for key in keys),
]


def _field(document: dict[str, Any], name: str) -> Any:
    given = [keys for keys in [(name,), *_WAYS[name]] if any(key in document for key in keys)]
    if len(given) > 1:
        raise ValueError(f"{' with '.join(given[0])} and {' with '.join(given[1])} say the same thing; give one")
    if not given or given[0] == (name,):
        return document.get(name)
    if missing := [key for key in given[0] if key not in document]:
        raise ValueError(f"{missing[0]} is missing; {' and '.join(given[0])} go together")
    values = [(check.non_negative if key in _MAY_BE_ZERO else check.positive)(key, document[key]) for key in given[0]]
    return _WAYS[name][given[0]](*values)


def _profile(table: Any) -> dict[float, Any]:
    """TOML takes a bare key such as 0.96 for the key 96 in a table 0."""
    if not isinstance(table, dict):
        raise check.refuse("rf_scales", "a table, written [rf_scales], with lines such as 0.98 = 0.25", table)
    profile: dict[float, Any] = {}
    for whole, value in table.items():
        lines = {f"{whole}.{digits}": w for digits, w in value.items()} if isinstance(value, dict) else {whole: value}
        for key, weight in lines.items():
            if key.casefold() in _KEYS:
                raise ValueError(f"[rf_scales] {key}: this key belongs above the table")
            try:
                scale = float(key)
            except ValueError:
                raise check.refuse("each key of [rf_scales]", "a factor such as 0.98", key) from None
            if scale in profile or not 0 <= scale <= 2:
                cause = "this scale is repeated" if scale in profile else "a scale is a factor near 1, not a percentage"
                raise ValueError(f"[rf_scales] {key}: {cause}")
            profile[scale] = weight
    return profile


def _parse(text: str, default_name: str) -> Spectrometer:
    document = read_document(text, _KEYS, VERSION)
    fields = {name: value for name in _WAYS if (value := _field(document, name)) is not None}
    if "gates_per_scan" in document:
        if "spin_lock_hz" not in document:
            raise ValueError(
                "gates_per_scan shares out a spin lock's energy, so it needs spin_lock_hz and spin_lock_ms"
            )
        fields["max_energy"] /= check.integer("gates_per_scan", document["gates_per_scan"], 1)
    profile = _profile(document["rf_scales"]) if "rf_scales" in document else None
    spectrometer = Spectrometer(**fields, rf_scales=profile, name=document.get("name", default_name))
    for name in ("ring_time", "dead_time", "clock", "min_step"):
        if fields.get(name, 0) > _LONGEST:
            raise ValueError(f"{name} is {fields[name]:g} s, more than {_LONGEST} s; see {next(iter(_WAYS[name]))[0]}")
    return spectrometer


def load_spectrometer(spectrometer: PathLike) -> Spectrometer:
    """The shipped "reference" lab, or a spectrometer from a TOML file (see docs/spectrometer.md).

    >>> load_spectrometer("reference").peak_hz
    15000.0
    """
    with place(spectrometer):
        path = locate(spectrometer, SPECTROMETERS, "spectrometer")
        return _parse(read_text(path, MAX_MEGABYTES, _WHAT_WE_READ)[0], path.stem)
