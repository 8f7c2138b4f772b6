"""Choosing the even time grid of a shape, and finding what the pulse loses on it as a console plays it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.nmr.waveforms import from_waveform, pulse_table, to_waveform
from dfs_control.solvers.noise_free import propagator

MAX_POINTS = 2**17  # the most steps in a written shape
FINEST_STEP = 50e-9  # s; of a grid that is on no clock

# The timing that suits every console. An Inova truncates each step to 50 ns, and aborts under 200 ns.
# docs/console.md has the sources of these facts.
_INOVA_CLOCK = 50e-9  # s
CONSOLES = Spectrometer(clock=_INOVA_CLOCK, min_step=200e-9)
_VNMRS_CLOCK = 12.5e-9  # s; VNMRS rounds each step to a multiple of it
_INOVA_LEVELS = 1023  # amplitudes have 10 bits
_INOVA_PHASE_STEP = math.radians(0.25)  # phases are rounded to a multiple of it

_FIRST_POINTS = 256  # of the coarsest grid that is tried, unless one fits the sequence exactly
_MIN_STEP_RATIO = 0.8  # a step may shrink to this share of the planned one, so that the grid ends nearer to the end
_MAX_STEP_RATIO = 4  # the last search tries steps of up to this many times the finest
_MAX_TICKS_SEARCHED = 1000  # neither search goes more clock ticks than this from the planned step
_TOLERANCE = 1e-9  # relative; values this close differ only by rounding

# Without a molecule, a shape is judged on single test spins.
_MIN_TEST_RANGE_HZ = 25e3  # their shifts reach at least this far to either side of the carrier
_TEST_SHIFTS = (-1, -0.43, 0, 0.37, 1)  # as fractions of that range
_TEST_MOLECULE_SPINS = 4  # the loss is that of so many spins, all at the worst of those shifts


class TimeGrid(NamedTuple):
    """Equal steps in time."""

    points: int
    step: float  # s

    @property
    def duration(self) -> float:
        return self.points * self.step


def _exact_points(sequence: Sequence) -> int | None:
    """Return the fewest equal steps that have every edge of the sequence on them, or None if that takes too many."""
    points = 1
    for duration in {step.duration for step in sequence.steps}:
        share = duration / sequence.duration
        fraction = Fraction(share).limit_denominator(MAX_POINTS)
        points = math.lcm(points, fraction.denominator)
        if abs(fraction - share) > 1e-13 * share or points > MAX_POINTS:
            return None
    return points


def is_on_clock(step: float, lab: Spectrometer) -> bool:
    """Whether a step, in s, is long enough for the spectrometer and a multiple of its clock."""
    return step >= lab.min_step * (1 - _TOLERANCE) and lab._is_on_clock(step)


def _most_points(duration: float, lab: Spectrometer) -> int:
    """Return the number of points of the finest grid. It is 0 if the spectrometer's shortest step does not fit."""
    points = int(duration / (lab.shortest_step or FINEST_STEP) + _TOLERANCE)
    if not lab.min_step:
        points = max(points, 1)
    return min(points, MAX_POINTS)


def _best_fitting(duration: float, steps: Array, lab: Spectrometer) -> Iterator[TimeGrid]:
    """Yield the grid of the first of these steps that ends nearest to the duration, if any can be played."""
    long_enough = (steps >= lab.shortest_step * (1 - _TOLERANCE)) & (steps * MAX_POINTS >= duration)
    steps = steps[long_enough & (steps < 2 * duration)]  # A longer step would round to no points.
    if len(steps):
        counts = np.round(duration / steps)
        misfits = np.abs(counts * steps - duration) / steps.min()
        best = np.argmin(misfits.round(6))  # so that floating-point noise does not decide a tie
        yield TimeGrid(int(counts[best]), float(steps[best]))


def _grids_on_clock(duration: float, counts: list[int], clock: float, lab: Spectrometer) -> Iterator[TimeGrid]:
    """Yield a grid of whole clock ticks near each of these numbers of points, and then one more near the last."""
    for points in counts:
        ticks = math.ceil(duration / points / clock - _TOLERANCE)
        too_few = max(int(_MIN_STEP_RATIO * ticks), ticks - _MAX_TICKS_SEARCHED)
        yield from _best_fitting(duration, clock * np.arange(ticks, too_few, -1), lab)
    # A step coarser than the finest may be the only one that fills the duration.
    too_many = min(_MAX_STEP_RATIO * ticks, ticks + _MAX_TICKS_SEARCHED)
    yield from _best_fitting(duration, clock * np.arange(max(1, ticks - 1), too_many), lab)


def candidate_grids(sequence: Sequence, lab: Spectrometer) -> Iterator[TimeGrid]:
    """Yield ever finer grids that the spectrometer can play, up to the limit on points."""
    duration = sequence.duration
    exact_points = _exact_points(sequence)
    most_points = _most_points(duration, lab)
    first_points = _FIRST_POINTS
    if exact_points and exact_points <= max(most_points, len(sequence)) and is_on_clock(duration / exact_points, lab):
        yield TimeGrid(exact_points, duration / exact_points)
        first_points = 2 * exact_points
    if not most_points:
        return
    # The points double up to the most.
    counts = [first_points << k for k in range(((most_points - 1) // first_points).bit_length())] + [most_points]
    if lab.clock:
        yield from _grids_on_clock(duration, counts, lab.clock, lab)
    else:
        yield from (TimeGrid(points, duration / points) for points in counts)


def on_grid(sequence: Sequence, grid: TimeGrid) -> Array:
    """Return the mean complex amplitude in Hz over each step, with shape (points,).

    If the grid is a little longer or shorter than the sequence, the amplitudes are scaled to keep the pulse's area.
    """
    return to_waveform(sequence, grid.points) * (sequence.duration / grid.duration)


def console_steps(step: float) -> list[float]:
    """Return the step, in s, that VNMRS plays in place of this one, and that of an Inova unless it aborts."""
    vnmrs_step = _VNMRS_CLOCK * round(step / _VNMRS_CLOCK)
    inova_step = _INOVA_CLOCK * math.floor(step / _INOVA_CLOCK + _TOLERANCE)
    if is_on_clock(inova_step, CONSOLES):
        return [vnmrs_step, inova_step]
    return [vnmrs_step]


def at_inova_resolution(waveform: Array, full_scale_hz: float) -> Array:
    """Return the waveform as an Inova plays it: each amplitude truncated to 10 bits, each phase rounded to 0.25°."""
    level_hz = (full_scale_hz or 1) / _INOVA_LEVELS
    amplitudes_hz = level_hz * np.floor(np.abs(waveform) / level_hz + _TOLERANCE * _INOVA_LEVELS)
    phases = _INOVA_PHASE_STEP * np.round(np.angle(waveform) / _INOVA_PHASE_STEP)
    return amplitudes_hz * np.exp(1j * phases)


class Loss:
    """A function that gives 1 - F between one sequence and a waveform that is played in its place.

    F is simulated on the driven spins of `system`. Without a system, it is simulated on single test spins, and the
    result is that of four spins at the worst of their shifts.
    """

    def __init__(self, sequence: Sequence, system: SpinSystem | None) -> None:
        self.sequence = sequence
        _, _, _, self.offsets_hz = pulse_table(sequence)
        if system:
            self.test_systems = [system.select(system.driven_spins)]
            self.copies = 1
        else:
            range_hz = max(_MIN_TEST_RANGE_HZ, sequence.peak_hz + np.abs(self.offsets_hz).max())
            self.test_systems = [SpinSystem([fraction * range_hz]) for fraction in _TEST_SHIFTS]
            self.copies = _TEST_MOLECULE_SPINS

    @cached_property
    def _intended(self) -> list[Encoding]:
        """What the sequence does to each test system."""
        return [Encoding(propagator(system, self.sequence)) for system in self.test_systems]

    def _is_exact(self, waveform: Array, step: float) -> bool:
        """Whether the waveform is the sequence itself, so that nothing needs to be simulated."""
        points = len(waveform)
        exact_points = _exact_points(self.sequence)
        if self.offsets_hz.any() or not exact_points or points % exact_points:
            return False
        exact_waveform = to_waveform(self.sequence, points)
        unchanged = np.allclose(waveform, exact_waveform, rtol=0, atol=_TOLERANCE * self.sequence.peak_hz)
        return unchanged and math.isclose(points * step, self.sequence.duration, rel_tol=1e-12)

    def __call__(self, waveform: Array, step: float) -> float:
        """Return the loss of complex amplitudes in Hz, with shape (points,), each played for `step` seconds."""
        if self._is_exact(waveform, step):
            return 0.0
        played = from_waveform(np.abs(waveform), np.angle(waveform), step)
        worst_fidelity = min(
            float(intended.overlaps(propagator(system, played)))
            for system, intended in zip(self.test_systems, self._intended, strict=True)
        )
        return 1 - min(1.0, worst_fidelity) ** self.copies
