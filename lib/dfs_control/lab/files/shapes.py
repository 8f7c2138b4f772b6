"""Pulses to and from the spectrometer."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.data.text import PathLike, as_path, place, read_text, write_atomically
from dfs_control.lab.files import shape_formats as formats
from dfs_control.lab.files.export import Export
from dfs_control.lab.files.shape_grids import (
    CONSOLES,
    MAX_POINTS,
    Grid,
    Loss,
    at_inova_resolution,
    console_steps,
    grids,
    is_on_clock,
    on_grid,
)
from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spectrometer import Spectrometer, split_delays
from dfs_control.model.spins import SpinSystem
from dfs_control.model.waveforms import from_waveform, pulse_table, require_finite_pulses

MAX_MEGABYTES = 64
MAX_LOSS, _GOOD_LOSS = 1e-4, 1e-8
RISKY_ENERGY = 1e6  # Hz²·s; about where spectrometer software aborts to protect a probe
_MIRRORED = (
    "an earlier release of dfs-control wrote this file with its phases in the wrong sense. It is read as the pulse "
    "that was designed, but a Bruker console would play it mirrored: export it again with write_shape"
)


class _Shape(NamedTuple):
    grid: Grid
    waveform: Array  # complex amplitudes in Hz; (points,)
    loss: float
    rounded_loss: float | None = None  # at an Inova's resolution, if `loss` leaves the resolution out


def _best(sequence: Sequence, candidates: Iterable[Grid], loss: Loss) -> _Shape | None:
    """On the first grid that loses next to nothing, or else on the one that loses least."""
    shapes = []
    for grid in dict.fromkeys(candidates):
        waveform = on_grid(sequence, grid)
        shapes.append(_Shape(grid, waveform, loss(waveform, grid.step)))
        if shapes[-1].loss <= _GOOD_LOSS:
            break
    return min(shapes, key=lambda shape: shape.loss, default=None)


def _resampled(sequence: Sequence, points: int | None, labs: list[Spectrometer], loss: Loss) -> _Shape:
    """On `points` equal steps, or else on the clock of the first of these spectrometers that has a good grid."""
    shape = None
    for lab in labs:
        shape = _best(sequence, [Grid(points, sequence.duration / points)] if points else grids(sequence, lab), loss)
        if shape and (points or shape.loss <= MAX_LOSS):
            return shape
    if shape is None:
        raise ValueError("the sequence is shorter than the spectrometer's shortest step")
    raise ValueError(
        f"a grid of {shape.grid.points} points loses {shape.loss:.1e} of fidelity, more than {MAX_LOSS:g}, and no "
        "finer one is allowed; export the pulses singly and program the delays, or design the pulse with spectrometer="
    )


def _for_any_console(sequence: Sequence, points: int | None, loss: Loss) -> _Shape:
    shape = _resampled(sequence, points, [CONSOLES, Spectrometer()], loss)
    if sequence.energy > RISKY_ENERGY:
        message = f"the RF energy is {sequence.energy:.2g} Hz²·s; above {RISKY_ENERGY:g} it may harm a probe"
        warnings.warn(f"{message}, so check it against yours, or design with spectrometer=", stacklevel=3)
    steps = console_steps(shape.grid.step)
    rounded = at_inova_resolution(shape.waveform, np.abs(shape.waveform).max())
    shape = shape._replace(rounded_loss=max(loss(rounded, step) for step in set(steps)))
    if is_on_clock(shape.grid.step, CONSOLES):
        return shape
    shape = shape._replace(loss=max(loss(shape.waveform, step) for step in steps))
    cause = "the grid asked for is not on" if points else f"no grid that loses under {MAX_LOSS:g} is on"
    warnings.warn(
        f"{cause} the clock of a console (steps of at least 200 ns, in multiples of 50 ns): its steps of "
        f"{1e9 * shape.grid.step:.6g} ns may be refused, or changed unseen: it loses {shape.loss:.1e} of fidelity",
        AccuracyWarning if shape.loss > MAX_LOSS else UserWarning,
        stacklevel=3,
    )
    return shape


def _refuse(faults: list[str]) -> None:
    if faults:
        raise ValueError(f"the spectrometer cannot play this sequence: {'; '.join(faults)}")


def _for_spectrometer(sequence: Sequence, points: int | None, lab: Spectrometer, loss: Loss) -> _Shape:
    grid, waveform, *_ = _resampled(sequence, points, [lab], loss)
    played = lab.rounded(
        from_waveform(np.minimum(np.abs(waveform), lab.peak_hz or np.inf), np.angle(waveform), grid.step)
    )
    _refuse(replace(lab, dead_time=0).faults(played))
    _, amplitudes_hz, phases, _ = pulse_table(played)
    waveform = amplitudes_hz * np.exp(1j * phases)
    return _Shape(grid, waveform, loss(waveform, grid.step))


def _warn_if_too_long_for_inova(varian_text: str) -> None:
    rows = sum(not line.startswith("#") for line in varian_text.splitlines())
    if rows >= formats.INOVA_WORDS:
        warnings.warn(
            f"the shape has {rows:,} rows, but an Inova has {formats.INOVA_WORDS:,} words of waveform memory for all "
            "its shapes, and aborts past that; give fewer points=, or export the pulses singly",
            stacklevel=3,
        )


def write_shape(
    sequence: Sequence,
    path: PathLike,
    format: str = "bruker",
    *,
    system: SpinSystem | None = None,
    points: int | None = None,
    title: str | None = None,
    spectrometer: Spectrometer | None = None,
    negate_phases: bool = False,
) -> Export:
    """Write a "bruker" or "varian" shape file, and return what to set, with lines for a pulse program.

    Phases are written in the vendor's sense: φ of H_rf = 2π a (X cos φ + Y sin φ) for Varian, and -φ for Bruker.
    `negate_phases` reverses that, for a console that counts the other way. The file says which sense it holds.

    With a `spectrometer`, the shape is on its clock, at its full scale and rounded to its resolution. The delays at
    either end are left to the pulse program, and a sequence that breaks a limit is refused. Without one, the shape is
    on a clock of 50 ns if it can be, and comes with a warning if not, or if its energy is above 1e6 Hz²·s.

    A sequence that fits an even grid on the clock is written as it is. Any other is averaged onto a grid fine enough
    to lose under 1e-4 of fidelity, as simulated on `system` or else on probe spins out to at least ±25 kHz. A grid
    chosen with `points` warns if it loses more.
    """
    sense = formats.VENDOR_SENSE[check.one_of("format", format, formats.VENDOR_SENSE)]
    if check.instance("negate_phases", negate_phases, bool):
        sense = -sense
    require_finite_pulses(check.instance("sequence", sequence, Sequence))
    title = as_path(path).name if title is None else check.instance("title", title, str)
    system = None if system is None else check.instance("system", system, SpinSystem)
    points = None if points is None else check.integer("points", points, 1, MAX_POINTS)
    delay_before = delay_after = 0.0
    if spectrometer is None:
        shape = _for_any_console(sequence, points, Loss(sequence, system))
    else:
        on_any_grid = replace(check.instance("spectrometer", spectrometer, Spectrometer), clock=None, min_step=0)
        _refuse(on_any_grid.faults(sequence))
        if not sequence.peak_hz:
            raise ValueError("the sequence has no RF; program it as a delay")
        delay_before, sequence, delay_after = split_delays(sequence)
        shape = _for_spectrometer(sequence, points, spectrometer, Loss(sequence, system))
    if shape.loss > MAX_LOSS and (spectrometer or is_on_clock(shape.grid.step, CONSOLES)):
        message = f"as played on {shape.grid.points} points, the shape loses {shape.loss:.1e} of fidelity"
        warnings.warn(f"{message}, more than {MAX_LOSS:g}", AccuracyWarning, stacklevel=2)
    amplitudes_hz = np.abs(shape.waveform)
    degrees = np.degrees(sense * np.angle(shape.waveform)).round(6) % 360
    full_scale_hz = (spectrometer and spectrometer.peak_hz) or float(amplitudes_hz.max())
    duration = (
        sequence.duration
        if math.isclose(shape.grid.duration, sequence.duration, rel_tol=1e-12)
        else shape.grid.duration
    )
    export = Export(duration, full_scale_hz, shape.grid.points, shape.loss)
    export.delay_before = delay_before
    export.delay_after = delay_after
    export.loss_at_inova_resolution = shape.rounded_loss
    export.format = format
    export.file_name = as_path(path).name
    formatter = formats.format_bruker if format == "bruker" else formats.format_varian
    text = formatter(amplitudes_hz / (full_scale_hz or 1), degrees, sense, title, str(export))
    if format == "varian":
        _warn_if_too_long_for_inova(text)
    write_atomically(path, text)
    return export


def read_shape(path: PathLike, duration: float, peak_hz: float, *, negate_phases: bool = False) -> Sequence:
    """The pulse in a Bruker or Varian shape file, played for `duration` with full scale at `peak_hz`.

    Phases are read in the vendor's sense. They are read in the opposite sense if `negate_phases` is true, or if the
    file says that it holds that sense. A Bruker file from dfs-control 1.0 or 1.1 holds it without saying so. Such a
    file is read as the pulse that was designed, with a warning.

    Full scale is 100 in a Bruker file. In a Varian file it is 1023, unless a row of zero duration sets it.
    An amplitude past full scale, and a file that may be of another kind, come with a warning.
    """
    duration, peak_hz = check.positive("duration", duration), check.non_negative("peak_hz", peak_hz)
    check.instance("negate_phases", negate_phases, bool)
    with place(path):
        text, _ = read_text(path, MAX_MEGABYTES, formats.WHAT_WE_READ)
        vendor = "bruker" if formats.is_bruker(text) else "varian"
        shape = formats.parse_bruker(text) if vendor == "bruker" else formats.parse_varian(text, as_path(path).suffix)
    doubts = list(shape.doubts)
    if negate_phases:
        sense = -formats.VENDOR_SENSE[vendor]
    elif shape.stated_sense:
        sense = shape.stated_sense
    elif shape.origin.lower() == "dfs-control":
        sense = 1
        doubts.append(_MIRRORED)
    else:
        sense = formats.VENDOR_SENSE[vendor]
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    durations = shape.lengths * (duration / shape.lengths.sum())
    rows = np.transpose([durations, shape.amplitudes * peak_hz, sense * np.radians(shape.degrees)])
    return Sequence(Pulse(*row) for row in rows.tolist())
