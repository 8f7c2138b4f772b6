"""Molecules in TOML."""

import math
import re
from typing import Any

from .. import _checks as check
from ..spins import SpinSystem
from .text import place
from .toml_text import read_document, tidy_table

VERSION = 2

_FIRST_KEYS = (  # those of version 1, which no label may be
    "format_version",
    "name",
    "source",
    "coupling",
    "carrier_hz",
    "spectrometer_mhz",
    "shifts_hz",
    "shifts_ppm",
    "couplings_hz",
)
_KEYS = (*_FIRST_KEYS, "t1", "t2")


def from_carrier(shifts: list[float], carrier: float | None = None) -> list[float]:
    carrier = (min(shifts) + max(shifts)) / 2 if carrier is None else carrier
    return [shift - carrier for shift in shifts]


def _shifts(document: dict[str, Any]) -> dict[str, float]:
    given = [key for key in ("shifts_hz", "shifts_ppm") if key in document]
    if len(given) != 1 or not document[given[0]]:
        raise ValueError("there must be one table of shifts, [shifts_hz] or [shifts_ppm], with a line for each spin")
    name, field = given[0], document.get("spectrometer_mhz")
    if name == "shifts_ppm" and field is None:
        raise ValueError("[shifts_ppm] needs spectrometer_mhz above it: the Larmor frequency of these nuclei")
    factor = 1.0 if field is None else check.positive("spectrometer_mhz", field)
    shifts = {}
    for label, value in tidy_table(name, document[name]).items():
        if label.casefold() in _FIRST_KEYS:
            raise ValueError(f"[{name}] {label}: this key belongs above the first table")
        shifts[label] = check.finite(f"[{name}] {label}", value) * (factor if name == "shifts_ppm" else 1)
    return shifts


def _pair(key: str, labels: list[str]) -> tuple[int, int]:
    folded = [label.casefold() for label in labels]
    splits = [(key[:i].strip(), key[i + 1 :].strip()) for i, letter in enumerate(key) if letter == "-"]
    found = [
        [folded.index(s.casefold()) for s in split] for split in splits if all(s.casefold() in folded for s in split)
    ]
    if len(found) > 1:
        raise ValueError("this can be read as more than one pair; use labels without hyphens")
    if not found:
        unknown = [s for split in splits[:1] for s in split if s.casefold() not in folded]
        cause = f"unknown label {unknown[0]!r}" if unknown else "a coupling is two labels joined by a hyphen"
        raise ValueError(f"{cause}; the labels are {', '.join(labels)}")
    if found[0][0] == found[0][1]:
        raise ValueError("a spin cannot couple to itself")
    return min(found[0]), max(found[0])


def _of_each_spin(document: dict[str, Any], name: str, labels: list[str], default: Any) -> list[Any] | None:
    """From a table by label, a list, or one value for all."""
    if name not in document or isinstance(document[name], list):
        return document.get(name)
    if not isinstance(document[name], dict):
        return [document[name]] * len(labels)
    given = {label.casefold(): value for label, value in tidy_table(name, document[name]).items()}
    with place(f"[{name}]"):
        check.known_keys(given, map(str.casefold, labels), "label")
    return [given.get(label.casefold(), default) for label in labels]


def parse_toml(text: str, default_name: str) -> SpinSystem:
    document = read_document(text, _KEYS, VERSION)
    shifts = _shifts(document)
    couplings: dict[tuple[int, int], float] = {}
    for key, value in tidy_table("couplings_hz", document.get("couplings_hz", {})).items():
        with place(f"[couplings_hz] {key}"):
            if key.casefold() in _KEYS:
                raise ValueError("this key belongs above the first table")
            pair, hz = _pair(key, list(shifts)), check.finite("the coupling", value)
            if couplings.setdefault(pair, hz) != hz:
                raise ValueError(f"{hz:g} disagrees with the {couplings[pair]:g} given earlier for these spins")
    carrier = check.finite("carrier_hz", document["carrier_hz"]) if "carrier_hz" in document else None
    return SpinSystem(
        from_carrier(list(shifts.values()), carrier),
        couplings,
        check.instance("coupling", document.get("coupling", "isotropic"), str).strip().casefold(),
        labels=list(shifts),
        name=document.get("name", default_name),
        source=document.get("source", ""),
        t1=_of_each_spin(document, "t1", list(shifts), math.inf),
        t2=_of_each_spin(document, "t2", list(shifts), math.inf),
    )


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\u{ord(match[0]):04x}", text) + '"'


def format_toml(system: SpinSystem) -> str:
    def line(key: str, value: float) -> str:
        return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _quoted(key)} = {value!r}"

    labels = system.labels
    lines = [
        f"format_version = {VERSION if system.relaxes else 1}",  # the oldest that holds it
        *(f"{key} = {_quoted(getattr(system, key))}" for key in ("name", "source", "coupling")),
        "carrier_hz = 0.0\n\n[shifts_hz]",
        *map(line, labels, system.shifts_hz),
        "\n[couplings_hz]",
        *(line(f"{labels[a]}-{labels[b]}", hz) for (a, b), hz in system.couplings_hz.items()),
    ]
    for name, times in (("t1", system.t1), ("t2", system.t2)):
        lines += [f"\n[{name}]", *map(line, labels, times)] if times else []
    return "\n".join(lines) + "\n"
