"""Choosing the even time grid of a shape, and finding what the pulse loses on it as a console plays it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.model.waveforms import from_waveform, pulse_table, to_waveform
from dfs_control.solvers.unitary import propagator

MAX_POINTS = 2**17
FINEST_STEP = 50e-9  # of a grid that is on no clock
# Inova truncates each step to 50 ns and aborts under 200 ns; VNMRS rounds it to 12.5 ns. See docs/console.md.
CONSOLES, _VNMRS_CLOCK = Spectrometer(clock=50e-9, min_step=200e-9), 12.5e-9
_INOVA_LEVELS = 1023
_INOVA_PHASE_STEP = math.radians(0.25)

_FIRST_POINTS = 256
_NEARBY = 0.8  # a step may be so much shorter than planned, to make the grid end nearer to the sequence's end
_COARSER = 4  # times the finest step
_PROBE_REACH_HZ, _PROBE_SHARES, _PROBE_SPINS = 25e3, (-1, -0.43, 0, 0.37, 1), 4
_SAME = 1e-9  # relative


class Grid(NamedTuple):
    points: int
    step: float

    @property
    def duration(self) -> float:
        return self.points * self.step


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


def is_on_clock(step: float, lab: Spectrometer) -> bool:
    return step >= lab.min_step * (1 - _SAME) and abs(math.remainder(step, lab.clock or step)) <= _SAME * step


def _best_fitting(duration: float, steps: Array, lab: Spectrometer) -> Iterator[Grid]:
    """The first of these steps whose grid ends nearest to the duration, if any can be played."""
    steps = steps[
        (steps >= lab.shortest_step * (1 - _SAME)) & (steps * MAX_POINTS >= duration) & (steps < 2 * duration)
    ]
    if len(steps):
        counts = np.round(duration / steps)
        best = np.argmin((np.abs(counts * steps - duration) / steps.min()).round(6))
        yield Grid(int(counts[best]), float(steps[best]))


def grids(sequence: Sequence, lab: Spectrometer) -> Iterator[Grid]:
    """Ever finer grids that the spectrometer can play, up to the limit on points."""
    duration, exact, points = sequence.duration, _exact_points(sequence), _FIRST_POINTS
    finest = min(MAX_POINTS, max(int(duration / (lab.shortest_step or FINEST_STEP) + _SAME), not lab.min_step))
    if exact and exact <= max(finest, len(sequence)) and is_on_clock(duration / exact, lab):
        yield Grid(exact, duration / exact)
        points = 2 * exact
    ladder = [*takewhile(lambda n: n < finest, (points << k for k in count())), finest] if finest else []
    if not lab.clock:
        yield from (Grid(n, duration / n) for n in ladder)
        return
    for n in ladder:
        ticks = math.ceil(duration / n / lab.clock - _SAME)
        yield from _best_fitting(
            duration, lab.clock * np.arange(ticks, max(int(_NEARBY * ticks), ticks - 1000), -1), lab
        )
    if finest:  # A coarser step may be the only one that fills the duration.
        yield from _best_fitting(
            duration, lab.clock * np.arange(max(1, ticks - 1), min(_COARSER * ticks, ticks + 1000)), lab
        )


def on_grid(sequence: Sequence, grid: Grid) -> Array:
    """The mean of the complex amplitude over each step. A grid that is a little longer or shorter stretches them."""
    return to_waveform(sequence, grid.points) * (sequence.duration / grid.duration)


def console_steps(step: float) -> list[float]:
    """What the consoles that do not abort make of a step."""
    inova = [CONSOLES.clock * math.floor(step / CONSOLES.clock + _SAME)] if CONSOLES.clock else []
    return [_VNMRS_CLOCK * round(step / _VNMRS_CLOCK), *(t for t in inova if is_on_clock(t, CONSOLES))]


def at_inova_resolution(waveform: Array, full_scale_hz: float) -> Array:
    """An Inova truncates each amplitude to 10 bits, and rounds each phase to 0.25°."""
    level_hz = (full_scale_hz or 1) / _INOVA_LEVELS
    amplitudes_hz = level_hz * np.floor(np.abs(waveform) / level_hz + _SAME * _INOVA_LEVELS)
    phases = _INOVA_PHASE_STEP * np.round(np.angle(waveform) / _INOVA_PHASE_STEP)
    return amplitudes_hz * np.exp(1j * phases)


class Loss:
    """1 - F between a sequence and what is played: on the system, or else as on four spins at the worst probe."""

    def __init__(self, sequence: Sequence, system: SpinSystem | None) -> None:
        self.sequence, self.spins = sequence, 1 if system else _PROBE_SPINS
        self.offsets_hz = pulse_table(sequence)[3]
        reach = max(_PROBE_REACH_HZ, sequence.peak_hz + np.abs(self.offsets_hz).max())
        self.probes = (
            [system.select(system.driven_spins)] if system else [SpinSystem([share * reach]) for share in _PROBE_SHARES]
        )

    @cached_property
    def _intended(self) -> list[Encoding]:
        """What the sequence does to each probe."""
        return [Encoding(propagator(probe, self.sequence)) for probe in self.probes]

    def _is_exact(self, waveform: Array, step: float) -> bool:
        points, coarsest = len(waveform), _exact_points(self.sequence)
        if self.offsets_hz.any() or not coarsest or points % coarsest:
            return False
        unchanged = np.allclose(waveform, to_waveform(self.sequence, points), 0, _SAME * self.sequence.peak_hz)
        return unchanged and math.isclose(points * step, self.sequence.duration, rel_tol=1e-12)

    def __call__(self, waveform: Array, step: float) -> float:
        if self._is_exact(waveform, step):
            return 0.0
        played = from_waveform(np.abs(waveform), np.angle(waveform), step)
        worst = min(
            float(intended.overlaps(propagator(probe, played)))
            for probe, intended in zip(self.probes, self._intended, strict=True)
        )
        return 1 - min(1.0, worst) ** self.spins
