"""Sequences and designs as versioned JSON. docs/formats.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import MISSING, asdict, fields
from itertools import groupby
from typing import Any, cast

from dfs_control.design.report import Design, Report
from dfs_control.files.text import PathLike, check_version, place, read_text, write_atomically
from dfs_control.model import checks as check
from dfs_control.model.sequences import Delay, Drive, Sequence, Step, Unitary, as_sequence
from dfs_control.nmr.pulses import Gradient, Pulse, Rotation, ZRotation

FORMAT = "dfs-control sequence"  # the value of "format", which marks a file as ours
VERSION = 3  # the newest of the format; a file has the oldest version that can hold its steps
_STEPS_OF_VERSION_1 = ("delay", "rotation", "pulse")
MAX_MEGABYTES = 1024  # room for the longest sequence, of 10 million steps

_WHAT_WE_READ = "we read a sequence from our own JSON, and read_shape reads Bruker and Varian shapes"
_STEP_CLASSES = {cls.kind: cls for cls in (Delay, Rotation, ZRotation, Gradient, Pulse, Drive)}  # by an entry's "type"
_MIN_SHAPE_STEPS = 4  # a shorter run of pulses is written one pulse at a time


def _shape_step(step: Step) -> float | None:
    """Return the duration of a step that can be part of a "shape" entry, which is a pulse without an offset."""
    if isinstance(step, Pulse) and not step.offset_hz:
        return step.duration
    return None


def _entry(step: Step) -> dict[str, Any]:
    if isinstance(step, Unitary):
        return {"type": step.kind, "real": step.matrix.real.tolist(), "imag": step.matrix.imag.tolist()}
    if isinstance(step, Drive):
        return {"type": step.kind, "duration": step.duration, "amplitudes_hz": dict(step.amplitudes_hz)}
    if step == Gradient(strength=None):  # as in version 2, whose gradients were all spoilers
        return {"type": step.kind}
    return {"type": step.kind, **vars(step)}


def _oldest_version(step: Step) -> int:
    if isinstance(step, Gradient) and step.strength is not None:
        return 3
    has_labels = isinstance(step, Rotation) and any(isinstance(spin, str) for spin in step.spins or ())
    return 2 if has_labels or step.kind not in _STEPS_OF_VERSION_1 else 1


def _entries(sequence: Sequence) -> Iterator[dict[str, Any]]:
    """Yield one entry for each step, but a single "shape" entry for a run of pulses of equal duration."""
    for duration, group in groupby(sequence.steps, _shape_step):
        run = list(group)
        if duration is not None and len(run) >= _MIN_SHAPE_STEPS:
            pulses = cast(list[Pulse], run)
            yield {
                "type": "shape",
                "step": duration,
                "amplitude_hz": [pulse.amplitude_hz for pulse in pulses],
                "phase": [pulse.phase for pulse in pulses],
            }
        else:
            yield from map(_entry, run)


def _build_dataclass(cls: Any, values: Any) -> Any:
    """Call a dataclass with the values of a JSON object, naming any key that is unknown or missing."""
    check.instance("the entry", values, dict)
    check.known_keys(values, (field.name for field in fields(cls)))
    for field in fields(cls):
        if field.default is MISSING and field.name not in values:
            raise ValueError(f"{field.name!r} is missing")
    return cls(**values)


def _unitary(values: dict[str, Any]) -> Unitary:
    check.known_keys(values, ("real", "imag"))
    parts = []
    for name in ("real", "imag"):
        rows = check.listed(name, values.get(name), "a list of rows")
        parts.append(check.square(name, [check.finite_tuple(f"{name}[{i}]", row) for i, row in enumerate(rows)]))
    real, imag = parts
    if real.shape != imag.shape:
        raise ValueError(f"real has shape {real.shape}, but imag has shape {imag.shape}")
    return Unitary(real + 1j * imag)


def _steps_of_entry(entry: Any) -> list[Step]:
    values = dict(check.instance("the entry", entry, dict))
    kind = check.one_of("type", values.pop("type", None), [*_STEP_CLASSES, "unitary", "shape"])
    if kind == "unitary":
        return [_unitary(values)]
    if kind == "gradient":
        values.setdefault("strength", None)
    if kind != "shape":
        return [_build_dataclass(_STEP_CLASSES[kind], values)]
    check.known_keys(values, ("step", "amplitude_hz", "phase"))
    duration = check.non_negative("step", values.get("step"))
    amplitudes = check.finite_tuple("amplitude_hz", values.get("amplitude_hz"))
    phases = check.finite_tuple("phase", values.get("phase"))
    if len(amplitudes) != len(phases):
        raise ValueError(f"there are {len(amplitudes)} amplitudes but {len(phases)} phases")
    return [Pulse(duration, amplitude, phase) for amplitude, phase in zip(amplitudes, phases, strict=True)]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a dict of a JSON object, refusing a repeated key where json would silently keep the last."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is repeated")
        table[key] = value
    return table


def _read_json(path: PathLike) -> Any:
    text, _ = read_text(path, MAX_MEGABYTES, _WHAT_WE_READ)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}; {_WHAT_WE_READ}"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _read(path: PathLike) -> tuple[Sequence, Any]:
    """Return the sequence in a file, and its report as unchecked JSON, or None if it has none."""
    document = _read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'this is not a sequence file: it lacks "format": "{FORMAT}"; {_WHAT_WE_READ}')
    check_version(document.get("format_version"), VERSION)
    check.known_keys(document, ("format", "format_version", "report", "steps"))
    steps = []
    for i, entry in enumerate(check.instance("steps", document.get("steps"), list)):
        with place(f"steps[{i}]"):
            steps += _steps_of_entry(entry)
    return Sequence(steps), document.get("report")


def save_sequence(sequence: Sequence | Design, path: PathLike) -> None:
    """Write a sequence, or a design with its report and settings, as JSON that loads back bit for bit.

    Parameters
    ----------
    sequence : Sequence or Design
        What to save.
    path : str or path
        The file to write. Its folder must exist. An existing file is replaced atomically.

    Examples
    --------
    >>> import tempfile
    >>> sequence = Sequence([Delay(1e-3), Pulse(25e-6, 10e3)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_sequence(sequence, f"{folder}/sequence.json")
    ...     load_sequence(f"{folder}/sequence.json") == sequence
    True
    """
    header: dict[str, Any] = {"format": FORMAT, "format_version": 1}
    if isinstance(sequence, Design):
        header["report"] = asdict(sequence.report)
    sequence = as_sequence(sequence)
    header["format_version"] = max((_oldest_version(step) for step, _ in sequence._counts), default=1)
    # Each key of the header and each entry gets one line, which keeps the file both short and readable.
    header_lines = "".join(
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)},\n" for key, value in header.items()
    )
    step_lines = ",\n".join(json.dumps(entry, separators=(",", ":")) for entry in _entries(sequence))
    write_atomically(path, f'{{\n{header_lines}"steps": [\n{step_lines}\n]\n}}\n')


def load_sequence(path: PathLike) -> Sequence:
    """Load the sequence in a file that `save_sequence` wrote.

    Parameters
    ----------
    path : str or path
        The JSON file of a sequence or of a design.

    Returns
    -------
    Sequence
        The sequence, exactly as it was saved.

    Raises
    ------
    ValueError
        If the file is missing or is no sequence. The message names the file, the place and the cause.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_sequence(Sequence([Delay(1e-3)]), f"{folder}/delay.json")
    ...     load_sequence(f"{folder}/delay.json").duration
    0.001
    """
    with place(path):
        sequence, _ = _read(path)
    return sequence


def load_design(path: PathLike) -> Design:
    """Load a design that `save_sequence` wrote.

    Parameters
    ----------
    path : str or path
        The JSON file of a design.

    Returns
    -------
    Design
        The sequence and its stored report. Nothing is simulated again.

    Raises
    ------
    ValueError
        If the file is missing, is no sequence, or holds a sequence without a report.

    Examples
    --------
    The shipped pulses are stored as such files.

    >>> from dfs_control.files.shipped import PULSES
    >>> sequence, report = load_design(PULSES / "two-spin" / "smp-y90.json")
    >>> report.error < 0.01
    True
    """
    with place(path):
        sequence, report = _read(path)
        if report is None:
            raise ValueError("the file holds a sequence without a report; use load_sequence")
        with place("report"):
            return Design(sequence, _build_dataclass(Report, report))
