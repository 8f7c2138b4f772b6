"""Sequences and designs as versioned JSON. docs/formats.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import MISSING, asdict, fields
from itertools import groupby
from typing import Any

from dfs_control.data.text import PathLike, check_version, place, read_text, write_atomically
from dfs_control.model import checks as check
from dfs_control.model.design import Design, Report
from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence, Step

FORMAT, VERSION = "dfs-control sequence", 1
MAX_MEGABYTES = 1024

_WHAT_WE_READ = "we read a sequence from our own JSON, and read_shape reads Bruker and Varian shapes"
_KINDS = {"delay": Delay, "rotation": Rotation, "pulse": Pulse}


def _entries(sequence: Sequence) -> Iterator[dict[str, Any]]:
    """One entry a step, but one "shape" for a run of pulses of equal length."""
    for length, group in groupby(
        sequence.steps, lambda s: s.duration if isinstance(s, Pulse) and not s.offset_hz else None
    ):
        steps = [vars(step) | {"type": type(step).__name__.lower()} for step in group]
        if length is not None and len(steps) > 3:
            yield {"type": "shape", "step": length} | {
                key: [s[key] for s in steps] for key in ("amplitude_hz", "phase")
            }
        else:
            yield from ({"type": step["type"]} | step for step in steps)


def _build(kind: Any, values: Any) -> Any:
    check.known_keys(check.instance("the entry", values, dict), (f.name for f in fields(kind)))
    if missing := [f.name for f in fields(kind) if f.default is MISSING and f.name not in values]:
        raise ValueError(f"{missing[0]!r} is missing")
    return kind(**values)


def _steps(entry: Any) -> list[Step]:
    values = dict(check.instance("the entry", entry, dict))
    kind = check.one_of("type", values.pop("type", None), [*_KINDS, "shape"])
    if kind != "shape":
        return [_build(_KINDS[kind], values)]
    check.known_keys(values, ("step", "amplitude_hz", "phase"))
    step = check.non_negative("step", values.get("step"))
    amplitudes, phases = (check.finite_tuple(key, values.get(key)) for key in ("amplitude_hz", "phase"))
    if len(amplitudes) != len(phases):
        raise ValueError(f"there are {len(amplitudes)} amplitudes but {len(phases)} phases")
    return [Pulse(step, amplitude, phase) for amplitude, phase in zip(amplitudes, phases, strict=True)]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is repeated")
        table[key] = value
    return table


def _read(path: PathLike) -> tuple[Sequence, Any]:
    try:
        document = json.loads(read_text(path, MAX_MEGABYTES, _WHAT_WE_READ)[0], object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}; {_WHAT_WE_READ}"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'this is not a sequence file: it lacks "format": "{FORMAT}"; {_WHAT_WE_READ}')
    check_version(document.get("format_version"), VERSION)
    check.known_keys(document, ("format", "format_version", "report", "steps"))
    steps = []
    for i, entry in enumerate(check.instance("steps", document.get("steps"), list)):
        with place(f"steps[{i}]"):
            steps += _steps(entry)
    return Sequence(steps), document.get("report")


def save_sequence(sequence: Sequence | Design, path: PathLike) -> None:
    """Write a sequence, or a design with its report and settings, so that it loads back bit for bit."""
    head: dict[str, Any] = {"format": FORMAT, "format_version": VERSION}
    if isinstance(sequence, Design):
        head["report"], sequence = asdict(sequence.report), sequence.sequence
    entries = _entries(check.instance("sequence", sequence, Sequence))
    lines = "".join(f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)},\n" for key, value in head.items())
    steps = ",\n".join(json.dumps(entry, separators=(",", ":")) for entry in entries)
    write_atomically(path, f'{{\n{lines}"steps": [\n{steps}\n]\n}}\n')


def load_sequence(path: PathLike) -> Sequence:
    """The sequence in a file that `save_sequence` wrote."""
    with place(path):
        return _read(path)[0]


def load_design(path: PathLike) -> Design:
    """The sequence and the stored report of a saved design."""
    with place(path):
        sequence, report = _read(path)
        if report is None:
            raise ValueError("the file holds a sequence without a report; use load_sequence")
        with place("report"):
            return Design(sequence, _build(Report, report))
