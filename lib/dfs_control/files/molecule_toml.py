"""Reading and writing molecules in TOML. docs/formats.md describes the format."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dfs_control.files.label_nuclei import infer_nuclei, require_clear_labels
from dfs_control.files.text import place
from dfs_control.files.toml_text import read_document, tidy_table
from dfs_control.model import checks as check
from dfs_control.nmr.nuclei import frequency_ratio, nucleus_named, nucleus_of_label, require_one_field, without_markup
from dfs_control.nmr.spins import SpinSystem

VERSION = 3  # of the format; version 2 has no singlet lifetimes, and version 1 has one nucleus and no relaxation

_VERSION_1_KEYS = (  # No label may be one of these. The later keys may be labels, since T1 was a valid one.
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
_KEYS = (*_VERSION_1_KEYS, "t1", "t2", "nuclei", "driven", "decoupled", "singlet_times")  # at the top level
_PROTON_MHZ_PER_TESLA = 42.577
_STRONGEST_TESLA = 31.0  # that of 1.3 GHz for protons
_NEAR_A_MAGNET = 3e-3  # relative; the protons of a "500" are at 499.6 or 500.13 MHz, but the ¹³C of an "800" at 201.2
_ALIKE = "alike"  # the value of `nuclei` that makes all spins one unnamed nucleus, whatever their labels


def _shifts(document: dict[str, Any]) -> dict[str, float]:
    """Return the shift of each label, in the file's unit: Hz or ppm."""
    given = [key for key in ("shifts_hz", "shifts_ppm") if key in document]
    if len(given) != 1 or not document[given[0]]:
        raise ValueError("there must be one table of shifts, [shifts_hz] or [shifts_ppm], with a line for each spin")
    name = given[0]
    if name == "shifts_ppm" and "spectrometer_mhz" not in document:
        raise ValueError("[shifts_ppm] needs spectrometer_mhz above it: the Larmor frequency of these nuclei")
    shifts = {}
    for label, value in tidy_table(name, document[name]).items():
        if label.casefold() in _VERSION_1_KEYS:
            raise ValueError(f"[{name}] {label}: this key belongs above the first table")
        shifts[label] = check.finite(f"[{name}] {label}", value)
    return shifts


def _coupled_pair(key: str, labels: list[str]) -> tuple[int, int]:
    """Return the two spins that a key such as C1-C2 names, lower first. Labels may hold hyphens too."""
    folded = [label.casefold() for label in labels]
    splits = [(key[:i].strip(), key[i + 1 :].strip()) for i, character in enumerate(key) if character == "-"]
    readings = [split for split in splits if all(side.casefold() in folded for side in split)]
    if len(readings) > 1:
        raise ValueError("this can be read as more than one pair; use labels without hyphens")
    if not readings:
        if splits:
            unknown = next(side for side in splits[0] if side.casefold() not in folded)
            cause = f"unknown label {unknown!r}"
        else:
            cause = "a coupling is two labels joined by a hyphen"
        raise ValueError(f"{cause}; the labels are {', '.join(labels)}")
    first, second = sorted(folded.index(side.casefold()) for side in readings[0])
    if first == second:
        raise ValueError("a spin cannot couple to itself")
    return first, second


def _per_pair(document: dict[str, Any], name: str, labels: list[str]) -> dict[tuple[int, int], float]:
    """Return the table of couplings, or that of singlet lifetimes."""
    values: dict[tuple[int, int], float] = {}
    for key, given in tidy_table(name, document.get(name, {})).items():
        with place(f"[{name}] {key}"):
            if key.casefold() in _KEYS:
                raise ValueError("this key belongs above the first table")
            pair = _coupled_pair(key, labels)
            is_coupling = name == "couplings_hz"
            value = check.finite("the coupling", given) if is_coupling else check.lifetime("the lifetime", given)
            earlier = values.setdefault(pair, value)
            if earlier != value:
                raise ValueError(f"{value:g} disagrees with the {earlier:g} given earlier for these spins")
    return values


def _per_spin(document: dict[str, Any], name: str, labels: list[str], default: Any) -> list[Any] | None:
    """Return a value for each spin from a list, one value for all, or a table by label. None if the key is absent."""
    if name not in document:
        return None
    entry = document[name]
    if isinstance(entry, list):
        if len(entry) != len(labels):
            raise ValueError(f"{name} has {len(entry)} entries, but there are {len(labels)} spins")
        return entry
    if not isinstance(entry, dict):
        return [entry] * len(labels)
    given = {label.casefold(): value for label, value in tidy_table(name, entry).items()}
    with place(f"[{name}]"):
        check.known_keys(given, map(str.casefold, labels), "label")
    return [given.get(label.casefold(), default) for label in labels]


def _per_nucleus(document: dict[str, Any], name: str, system: SpinSystem) -> dict[str | None, float]:
    """Return the numbers in a table by nucleus. A single number belongs to the driven nucleus."""
    entry = document.get(name, {})
    if not isinstance(entry, dict):
        return {system.driven: check.finite(name, entry)}
    table: dict[str | None, float] = {}
    for key, value in entry.items():
        nucleus = nucleus_named(f"each key of [{name}]", key)
        if nucleus in table:
            raise ValueError(f"[{name}] {key}: {nucleus} is repeated")
        table[nucleus] = check.finite(f"[{name}] {key}", value)
    names_the_field = name == "spectrometer_mhz" and system.nuclei  # as a magnet is known by its protons' frequency
    check.known_keys(
        map(str, table), dict.fromkeys([*(system.nuclei or ()), *["1H"] * bool(names_the_field)]), "nucleus"
    )
    return table


def _nuclei(document: dict[str, Any], labels: list[str]) -> tuple[list[Any] | None, list[str]]:
    """Return the nuclei that the file names, or else those that its labels imply, and remarks.

    A file of version 1 has one nucleus, whatever its labels. A file that states its version may have been saved by
    a release that took any label, so there a label such as 2H or CH3 gets a remark and is not refused.
    """
    if document.get("nuclei") == _ALIKE:
        return None, []
    named = _per_spin(document, "nuclei", labels, default=None)
    if named:
        return [nucleus or nucleus_of_label(label) for nucleus, label in zip(named, labels, strict=True)], []
    how_to_name = f'name them under [nuclei], or write nuclei = "{_ALIKE}"'
    if "format_version" not in document:
        require_clear_labels(labels, how_to_name)
    nuclei, remarks = infer_nuclei(labels, how_to_name)
    are_several = len(set(nuclei or ())) > 1
    if are_several and document.get("format_version") == 1:
        return None, ["its labels suggest several nuclei, but format_version 1 has one; write 2 to tell them apart"]
    if are_several and "format_version" in document and list(map(without_markup, labels)) != labels:
        # A release that did not read typeset labels may have saved these spins as alike.
        return nuclei, remarks or [f"its typeset labels are read as several nuclei; if that is wrong, {how_to_name}"]
    return nuclei, remarks


def _nucleus_of_each_spin(system: SpinSystem) -> tuple[str | None, ...]:
    return system.nuclei or (None,) * system.spins


def _refuse_the_magnets_name(nucleus: str | None, mhz: float, *, is_named: bool) -> None:
    """Refuse a Larmor frequency that is, or may well be, that of the protons in place of this nucleus's own."""
    as_protons = f"if that is the frequency of protons, write spectrometer_mhz = {{1H = {mhz:g}}}"
    tesla = mhz / abs(frequency_ratio(nucleus or "1H", "1H")) / _PROTON_MHZ_PER_TESLA
    if tesla > _STRONGEST_TESLA:
        raise ValueError(
            f"{nucleus or 'a spin'} at {mhz:g} MHz needs {tesla:.0f} T, more than any spectrometer has; {as_protons}"
        )
    names_a_magnet = mhz > 190 and abs(math.remainder(mhz, 50)) < _NEAR_A_MAGNET * mhz  # 200, 250, 300 and so on
    if names_a_magnet and not is_named and nucleus not in (None, "1H"):
        raise ValueError(
            f"spectrometer_mhz = {mhz:g} may be the frequency of {nucleus}, or name the magnet; {as_protons}, and "
            f"otherwise {{{nucleus} = {mhz:g}}}"
        )


def _with_shifts_in_hz(document: dict[str, Any], system: SpinSystem) -> tuple[SpinSystem, list[str]]:
    """Convert the shifts if the file has them in ppm, with a remark on each Larmor frequency that was inferred."""
    given_mhz = _per_nucleus(document, "spectrometer_mhz", system)
    larmor_mhz = {nucleus: check.positive("spectrometer_mhz", mhz) for nucleus, mhz in given_mhz.items()}
    if "shifts_ppm" not in document:
        return system, []
    if not larmor_mhz:
        raise ValueError("[spectrometer_mhz] is empty")
    if len(larmor_mhz) > 1:
        with place("spectrometer_mhz"):
            require_one_field({str(nucleus): mhz for nucleus, mhz in larmor_mhz.items()})

    nuclei = _nucleus_of_each_spin(system)
    known, known_mhz = next(iter(larmor_mhz.items()))
    remarks = []
    _refuse_the_magnets_name(known, known_mhz, is_named=isinstance(document["spectrometer_mhz"], dict))
    for other in sorted({nucleus for nucleus in nuclei if nucleus and nucleus not in larmor_mhz}):
        larmor_mhz[other] = known_mhz * abs(frequency_ratio(other, str(known)))
        remarks.append(f"{known_mhz:g} MHz is taken for {known}, which puts {other} at {larmor_mhz[other]:.6g} MHz")
    shifts_hz = tuple(larmor_mhz[nucleus] * ppm for nucleus, ppm in zip(nuclei, system.shifts_hz, strict=True))
    return replace(system, shifts_hz=shifts_hz), remarks


def _relative_to_carriers(document: dict[str, Any], system: SpinSystem) -> SpinSystem:
    """Measure each shift from the carrier of its nucleus. A carrier that the file does not give is centred."""
    carriers_hz = _per_nucleus(document, "carrier_hz", system)
    shifts_hz = list(system.centred().shifts_hz)
    for spin, nucleus in enumerate(_nucleus_of_each_spin(system)):
        if nucleus in carriers_hz:
            shifts_hz[spin] = system.shifts_hz[spin] - carriers_hz[nucleus]
    return replace(system, shifts_hz=tuple(shifts_hz))


def parse_toml(text: str, default_name: str) -> tuple[SpinSystem, list[str]]:
    """Return the molecule, and a remark on each thing that was inferred."""
    document = read_document(text, _KEYS, VERSION)
    shifts = _shifts(document)
    labels = list(shifts)
    couplings_hz = _per_pair(document, "couplings_hz", labels)
    nuclei, remarks_on_nuclei = _nuclei(document, labels)
    coupling = check.instance("coupling", document.get("coupling", "isotropic"), str)
    system = SpinSystem(
        shifts.values(),  # still in the file's unit
        couplings_hz,
        coupling.strip().casefold(),
        labels=labels,
        name=document.get("name", default_name),
        source=document.get("source", ""),
        t1=_per_spin(document, "t1", labels, default=math.inf),
        t2=_per_spin(document, "t2", labels, default=math.inf),
        nuclei=nuclei,
        driven=document.get("driven"),
        decoupled=document.get("decoupled", ()),
        singlet_times=_per_pair(document, "singlet_times", labels),
    )
    system, remarks_on_field = _with_shifts_in_hz(document, system)
    return _relative_to_carriers(document, system), remarks_on_nuclei + remarks_on_field


def _quoted(text: str) -> str:
    """Return a TOML string, with quotes, backslashes and control characters escaped."""
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\u{ord(match[0]):04x}", text)
    return f'"{escaped}"'


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _quoted(text)


def _nuclei_lines(system: SpinSystem) -> list[str]:
    """Return the lines about the nuclei. There are none for one nucleus that the labels imply without a remark."""
    nuclei_line = f"nuclei = {json.dumps(system.nuclei or _ALIKE)}"
    if system.gamma_ratios:  # There are several nuclei.
        return [nuclei_line, f"driven = {json.dumps(system.driven)}", f"decoupled = {json.dumps(system.decoupled)}"]
    inferred, remarks = infer_nuclei(list(system.labels), how_to_name="")
    actual = list(system.nuclei) if system.nuclei else None
    if inferred == actual and not remarks:
        return []
    return [nuclei_line]


def _carrier_line(system: SpinSystem) -> str:
    """Put every carrier at zero, so that the shifts are not centred when they are read back."""
    if not system.gamma_ratios:
        return "carrier_hz = 0.0"
    carriers = ", ".join(f"{nucleus} = 0.0" for nucleus in dict.fromkeys(system.nuclei or ()))
    return "carrier_hz = {" + carriers + "}"


def format_toml(system: SpinSystem) -> str:
    """Return the text of a molecule's file, in the oldest version of the format that can hold it."""

    def by_pair(table: Mapping[tuple[int, int], float]) -> dict[str, float]:
        return {f"{system.labels[a]}-{system.labels[b]}": value for (a, b), value in table.items()}

    nuclei_lines = _nuclei_lines(system)
    version = 2 if system.relaxes or nuclei_lines else 1
    lines = [f"format_version = {3 if system.singlet_times else version}"]
    lines += [f"{name} = {_quoted(getattr(system, name))}" for name in ("name", "source", "coupling")]
    lines += [*nuclei_lines, _carrier_line(system)]
    for name in ("shifts_hz", "couplings_hz", "t1", "t2", "singlet_times"):
        values = getattr(system, name)
        if values or name == "couplings_hz":
            entries = by_pair(values) if isinstance(values, Mapping) else dict(zip(system.labels, values, strict=True))
            lines += ["", f"[{name}]", *(f"{_key(key)} = {value!r}" for key, value in entries.items())]
    return "\n".join(lines) + "\n"
