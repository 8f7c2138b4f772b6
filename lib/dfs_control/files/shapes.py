"""Pulses to and from the spectrometer."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import AccuracyWarning, Array
from ..sequences import Pulse, Sequence
from ..spectrometer import Spectrometer, split_delays
from ..spins import SpinSystem
from ..waveforms import from_waveform, pulse_table, require_finite_pulses
from .shape_formats import WHAT_WE_READ, format_bruker, format_varian, is_bruker, parse_bruker, parse_varian
from .shape_grids import CONSOLES, MAX_POINTS, Grid, Loss, console_steps, grids, is_on_clock, on_grid
from .text import PathLike, as_path, place, read_text, write_atomically

MAX_MEGABYTES = 64
MAX_LOSS, _GOOD_LOSS = 1e-4, 1e-8
RISKY_ENERGY = 1e6  # Hz²·s; about where spectrometer software aborts to protect a probe


class _Settings(NamedTuple):
    duration: float
    peak_hz: float
    points: int
    loss: float


class Export(_Settings):
    """What to set on the spectrometer for a written shape, and the fidelity that it loses as played.

    It unpacks as (duration, peak_hz, points, loss). The delays around the shape are further attributes.
    """

    delay_before = delay_after = 0.0

    def __str__(self) -> str:
        ninety = f" (the power of a {0.25e6 / self.peak_hz:.6g} us hard 90 degree pulse)" if self.peak_hz else ""
        text = f"Set the duration to {self.duration * 1e6:.10g} us and full scale to {self.peak_hz:.10g} Hz{ninety}"
        if self.delay_before or self.delay_after:
            before, after = 1e6 * self.delay_before, 1e6 * self.delay_after
            text += f". Leave {before:.10g} us without RF before it and {after:.10g} us after"
        return text

    def __repr__(self) -> str:
        delays = "".join(f", {name}={value!r}" for name, value in vars(self).items())
        return f"{super().__repr__()[:-1]}{delays})"

    def _repr_html_(self) -> str:
        return f"<p>{self}.</p>"


class _Shape(NamedTuple):
    grid: Grid
    waveform: Array  # complex amplitudes in Hz; (points,)
    loss: float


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
    if is_on_clock(shape.grid.step, CONSOLES):
        return shape
    shape = shape._replace(loss=max(loss(shape.waveform, step) for step in console_steps(shape.grid.step)))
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
    grid, waveform, _ = _resampled(sequence, points, [lab], loss)
    played = lab.rounded(
        from_waveform(np.minimum(np.abs(waveform), lab.peak_hz or np.inf), np.angle(waveform), grid.step)
    )
    _refuse(replace(lab, dead_time=0).faults(played))
    _, amplitudes_hz, phases, _ = pulse_table(played)
    waveform = amplitudes_hz * np.exp(1j * phases)
    return _Shape(grid, waveform, loss(waveform, grid.step))


def write_shape(
    sequence: Sequence,
    path: PathLike,
    format: str = "bruker",
    *,
    system: SpinSystem | None = None,
    points: int | None = None,
    title: str | None = None,
    spectrometer: Spectrometer | None = None,
) -> Export:
    """Write a "bruker" or "varian" shape file, and return the duration and peak power to play it at.

    With a `spectrometer`, the shape is on its clock, at its full scale and rounded to its resolution. The delays at
    either end are left to the pulse program, and a sequence that breaks a limit is refused. Without one, the shape is
    on a clock of 50 ns if it can be, and comes with a warning if not, or if its energy is above 1e6 Hz²·s.

    A sequence that fits an even grid on the clock is written as it is. Any other is averaged onto a grid fine enough
    to lose under 1e-4 of fidelity, as simulated on `system` or else on probe spins out to at least ±25 kHz. A grid
    chosen with `points` warns if it loses more. The phase written is φ in H_rf = 2π a (X cos φ + Y sin φ), in degrees.
    """
    formatter = {"bruker": format_bruker, "varian": format_varian}[check.one_of("format", format, ("bruker", "varian"))]
    require_finite_pulses(check.instance("sequence", sequence, Sequence))
    title = as_path(path).name if title is None else check.instance("title", title, str)
    system = None if system is None else check.instance("system", system, SpinSystem)
    points, delays = None if points is None else check.integer("points", points, 1, MAX_POINTS), {}
    if spectrometer is None:
        shape = _for_any_console(sequence, points, Loss(sequence, system))
    else:
        on_any_grid = replace(check.instance("spectrometer", spectrometer, Spectrometer), clock=None, min_step=0)
        _refuse(on_any_grid.faults(sequence))
        if not sequence.peak_hz:
            raise ValueError("the sequence has no RF; program it as a delay")
        delays["delay_before"], sequence, delays["delay_after"] = split_delays(sequence)
        shape = _for_spectrometer(sequence, points, spectrometer, Loss(sequence, system))
    if shape.loss > MAX_LOSS and (spectrometer or is_on_clock(shape.grid.step, CONSOLES)):
        message = f"as played on {shape.grid.points} points, the shape loses {shape.loss:.1e} of fidelity"
        warnings.warn(f"{message}, more than {MAX_LOSS:g}", AccuracyWarning, stacklevel=2)
    amplitudes_hz, degrees = np.abs(shape.waveform), np.degrees(np.angle(shape.waveform)).round(6) % 360
    full_scale_hz = (spectrometer and spectrometer.peak_hz) or float(amplitudes_hz.max())
    duration = (
        sequence.duration
        if math.isclose(shape.grid.duration, sequence.duration, rel_tol=1e-12)
        else shape.grid.duration
    )
    export = Export(duration, full_scale_hz, shape.grid.points, shape.loss)
    vars(export).update(delays)
    write_atomically(path, formatter(amplitudes_hz / (full_scale_hz or 1), degrees, title, str(export)))
    return export


def read_shape(path: PathLike, duration: float, peak_hz: float) -> Sequence:
    """The pulse in a Bruker or Varian shape file, played for `duration` with full scale at `peak_hz`.

    Full scale is 100 in a Bruker file. In a Varian file it is 1023, unless a row of zero duration sets it.
    An amplitude past full scale, and a file that may be of another kind, come with a warning.
    """
    duration, peak_hz = check.positive("duration", duration), check.non_negative("peak_hz", peak_hz)
    with place(path):
        text, _ = read_text(path, MAX_MEGABYTES, WHAT_WE_READ)
        shape = parse_bruker(text) if is_bruker(text) else parse_varian(text, as_path(path).suffix)
    for doubt in shape.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    columns = shape.lengths * (duration / shape.lengths.sum()), shape.amplitudes * peak_hz, np.radians(shape.degrees)
    return Sequence(Pulse(*row) for row in np.transpose(columns).tolist())
