"""Pulses to and from the spectrometer."""

import math
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import AccuracyWarning
from ..channel import overlaps
from ..sequences import Pulse, Sequence
from ..solvers.unitary import propagator
from ..spins import SpinSystem
from ..waveforms import from_waveform, pulse_table, require_finite_pulses, to_waveform
from .shape_formats import WHAT_WE_READ, format_bruker, format_varian, is_bruker, parse_bruker, parse_varian
from .text import PathLike, as_path, place, read_text, write_atomically

MAX_MEGABYTES = 64
MAX_POINTS = 2**17
SHORTEST_STEP = 50e-9
MAX_LOSS, _GOOD_LOSS = 1e-4, 1e-8


class Export(NamedTuple):
    """What to set on the spectrometer for a written shape, and the fidelity that its time grid loses."""

    duration: float
    peak_hz: float
    points: int
    loss: float

    def __str__(self) -> str:
        ninety = f" (the power of a {0.25e6 / self.peak_hz:.6g} us hard 90 degree pulse)" if self.peak_hz else ""
        return f"Set the duration to {self.duration * 1e6:.10g} us and full scale to {self.peak_hz:.10g} Hz{ninety}"

    def _repr_html_(self) -> str:
        return f"<p>{self}.</p>"


def _exact_points(sequence: Sequence) -> int | None:
    """The coarsest grid that has every step's ends on it."""
    points = 1
    for duration in {step.duration for step in sequence.steps}:
        share = duration / sequence.duration
        fraction = Fraction(share).limit_denominator(MAX_POINTS)
        points = math.lcm(points, fraction.denominator)
        if abs(fraction - share) > 1e-13 * share or points > MAX_POINTS:
            return None
    return points


def _grids(sequence: Sequence) -> Iterator[int]:
    """Ever finer grids, up to the limits on points and on the time step."""
    finest, exact = max(1, min(MAX_POINTS, int(sequence.duration / SHORTEST_STEP))), _exact_points(sequence)
    points = exact if exact and exact <= max(finest, len(sequence)) else min(256, finest)
    yield points
    while 2 * points <= finest:
        yield (points := 2 * points)
    if points < finest and not exact:
        yield finest


def _loss(sequence: Sequence, points: int, system: SpinSystem | None) -> float:
    """1 - F between the sequence and its resampled form: on the system, or as on four spins at the worst probe."""
    offsets = pulse_table(sequence)[3]
    if not offsets.any() and not points % (_exact_points(sequence) or points + 1):
        return 0.0
    waveform = to_waveform(sequence, points)
    resampled = from_waveform(np.abs(waveform), np.angle(waveform), sequence.duration / points)
    reach = max(25e3, sequence.peak_hz + np.abs(offsets).max())
    probes = [system] if system else [SpinSystem([share * reach]) for share in (-1, -0.43, 0, 0.37, 1)]
    worst = max(1 - float(overlaps(propagator(probe, resampled), propagator(probe, sequence))) for probe in probes)
    return max(0.0, worst if system else 4 * worst)


def write_shape(
    sequence: Sequence,
    path: PathLike,
    format: str = "bruker",
    *,
    system: SpinSystem | None = None,
    points: int | None = None,
    title: str | None = None,
) -> Export:
    """Write a "bruker" or "varian" shape file, and return the duration and peak power to play it at.

    A sequence that fits an even grid is written as it is. Any other is averaged onto a grid fine enough to lose
    under 1e-4 of fidelity, as simulated on `system` or else on probe spins out to at least ±25 kHz. A grid chosen
    with `points` warns if it loses more. The phase written is φ in H_rf = 2π a (X cos φ + Y sin φ), in degrees.
    """
    formatter = {"bruker": format_bruker, "varian": format_varian}[check.one_of("format", format, ("bruker", "varian"))]
    require_finite_pulses(check.instance("sequence", sequence, Sequence))
    title = as_path(path).name if title is None else check.instance("title", title, str)
    if system is not None:
        check.instance("system", system, SpinSystem)
    for count in _grids(sequence) if points is None else [check.integer("points", points, 1, MAX_POINTS)]:
        if (loss := _loss(sequence, count, system)) <= _GOOD_LOSS:
            break
    if loss > MAX_LOSS:
        message = f"a grid of {count} points loses {loss:.1e} of fidelity, more than {MAX_LOSS:g}"
        if points is None:
            raise ValueError(f"{message}, and no finer one is allowed; export the pulses singly and program the delays")
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    waveform = to_waveform(sequence, count)
    export = Export(sequence.duration, float(np.abs(waveform).max()), count, loss)
    degrees = np.degrees(np.angle(waveform)).round(6) % 360
    write_atomically(path, formatter(np.abs(waveform) / (export.peak_hz or 1), degrees, title, str(export)))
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
