"""Molecules in TOML."""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from typing import Any

from dfs_control.data.label_nuclei import infer_nuclei
from dfs_control.data.text import place
from dfs_control.data.toml_text import read_document, tidy_table
from dfs_control.model import checks as check
from dfs_control.model.nuclei import frequency_ratio, nucleus_named, nucleus_of_label
from dfs_control.model.spins import SpinSystem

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
_KEYS = (*_FIRST_KEYS, "t1", "t2", "nuclei", "driven", "decoupled")
_ALIKE = "alike"


def _shifts(document: dict[str, Any]) -> dict[str, float]:
    """In the file's unit."""
    given = [key for key in ("shifts_hz", "shifts_ppm") if key in document]
    if len(given) != 1 or not document[given[0]]:
        raise ValueError("there must be one table of shifts, [shifts_hz] or [shifts_ppm], with a line for each spin")
    if (name := given[0]) == "shifts_ppm" and "spectrometer_mhz" not in document:
        raise ValueError("[shifts_ppm] needs spectrometer_mhz above it: the Larmor frequency of these nuclei")
    shifts = {}
    for label, value in tidy_table(name, document[name]).items():
        if label.casefold() in _FIRST_KEYS:
            raise ValueError(f"[{name}] {label}: this key belongs above the first table")
        shifts[label] = check.finite(f"[{name}] {label}", value)
    return shifts


def _nuclei(document: dict[str, Any], labels: list[str]) -> tuple[list[Any] | None, list[str]]:
    """As named, or else as the labels make plain. A file of version 1 has one nucleus, whatever its labels."""
    if document.get("nuclei") == _ALIKE:
        return None, []
    if named := _of_each_spin(document, "nuclei", labels, None):
        return [nucleus or nucleus_of_label(label) for nucleus, label in zip(named, labels, strict=True)], []
    nuclei, remarks = infer_nuclei(labels, f'name them under [nuclei], or write nuclei = "{_ALIKE}"')
    if document.get("format_version") == 1 and len(set(nuclei or ())) > 1:
        return None, ["its labels suggest several nuclei, but format_version 1 has one; write 2 to tell them apart"]
    return nuclei, remarks


def _of_each_nucleus(document: dict[str, Any], name: str, system: SpinSystem) -> dict[str | None, float]:
    """From a table by nucleus, or one number for the driven one."""
    if not isinstance(value := document.get(name, {}), dict):
        return {system.driven: check.finite(name, value)}
    table = {
        nucleus_named(f"each key of [{name}]", key): check.finite(f"[{name}] {key}", v) for key, v in value.items()
    }
    check.known_keys(table, dict.fromkeys(system.nuclei or ()), "nucleus")
    return dict(table.items())


def _from_carriers(document: dict[str, Any], system: SpinSystem) -> tuple[SpinSystem, list[str]]:
    """The system with its shifts in Hz, each from the carrier of its nucleus."""
    nuclei, remarks = system.nuclei or (None,) * system.spins, []
    fields = {
        n: check.positive("spectrometer_mhz", f)
        for n, f in _of_each_nucleus(document, "spectrometer_mhz", system).items()
    }
    if "shifts_ppm" in document:
        if not fields:
            raise ValueError("[spectrometer_mhz] is empty")
        known = next(iter(fields))
        for other in sorted({n for n in nuclei if n and n not in fields}):
            fields[other] = fields[known] * abs(frequency_ratio(other, str(known)))
            remarks.append(f"{fields[known]:g} MHz is taken for {known}, which puts {other} at {fields[other]:.6g} MHz")
        system = replace(
            system, shifts_hz=tuple(fields[n] * ppm for n, ppm in zip(nuclei, system.shifts_hz, strict=True))
        )
    carriers, middles = _of_each_nucleus(document, "carrier_hz", system), system.centred().shifts_hz
    shifts = (
        hz - carriers[n] if n in carriers else middle
        for n, hz, middle in zip(nuclei, system.shifts_hz, middles, strict=True)
    )
    return replace(system, shifts_hz=tuple(shifts)), remarks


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
        if len(document.get(name, labels)) != len(labels):
            raise ValueError(f"{name} has {len(document[name])} entries, but there are {len(labels)} spins")
        return document.get(name)
    if not isinstance(document[name], dict):
        return [document[name]] * len(labels)
    given = {label.casefold(): value for label, value in tidy_table(name, document[name]).items()}
    with place(f"[{name}]"):
        check.known_keys(given, map(str.casefold, labels), "label")
    return [given.get(label.casefold(), default) for label in labels]


def parse_toml(text: str, default_name: str) -> tuple[SpinSystem, list[str]]:
    """The molecule, and a remark on each thing that was inferred."""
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
    nuclei, remarks = _nuclei(document, list(shifts))
    system = SpinSystem(
        shifts.values(),
        couplings,
        check.instance("coupling", document.get("coupling", "isotropic"), str).strip().casefold(),
        labels=list(shifts),
        name=document.get("name", default_name),
        source=document.get("source", ""),
        t1=_of_each_spin(document, "t1", list(shifts), math.inf),
        t2=_of_each_spin(document, "t2", list(shifts), math.inf),
        nuclei=nuclei,
        driven=document.get("driven"),
        decoupled=document.get("decoupled", ()),
    )
    system, more = _from_carriers(document, system)
    return system, remarks + more


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\u{ord(match[0]):04x}", text) + '"'


def format_toml(system: SpinSystem) -> str:
    def line(key: str, value: float) -> str:
        return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _quoted(key)} = {value!r}"

    labels, nuclei = system.labels, system.nuclei
    plain = not system.gamma_ratios and infer_nuclei(list(labels), "") == (nuclei and list(nuclei), [])
    about_nuclei = [] if plain else [f"nuclei = {json.dumps(nuclei or _ALIKE)}"]
    carriers = "0.0"
    if system.gamma_ratios:
        about_nuclei += [f"driven = {json.dumps(system.driven)}", f"decoupled = {json.dumps(system.decoupled)}"]
        carriers = "{" + ", ".join(f"{nucleus} = 0.0" for nucleus in dict.fromkeys(nuclei or ())) + "}"
    lines = [
        f"format_version = {VERSION if system.relaxes or about_nuclei else 1}",  # the oldest that holds it
        *(f"{key} = {_quoted(getattr(system, key))}" for key in ("name", "source", "coupling")),
        *about_nuclei,
        f"carrier_hz = {carriers}\n\n[shifts_hz]",
        *map(line, labels, system.shifts_hz),
        "\n[couplings_hz]",
        *(line(f"{labels[a]}-{labels[b]}", hz) for (a, b), hz in system.couplings_hz.items()),
    ]
    for name, times in (("t1", system.t1), ("t2", system.t2)):
        lines += [f"\n[{name}]", *map(line, labels, times)] if times else []
    return "\n".join(lines) + "\n"
