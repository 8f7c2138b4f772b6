"""What one scan must show if a study's shapes are played rightly, and what it shows if their phases are mirrored."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import Noise
from dfs_control.model.sequences import Delay, Pulse, Rotation, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.model.waveforms import from_waveform
from dfs_control.solvers.spectrum import Spectrum, nmr_spectrum

_SIGMA_TIMES_GAP = 0.6  # a Gaussian of this σ × gap excites exp(-2π² 0.6²) = 0.1 % at that gap from its centre
_SIGMAS = 6  # in the pulse's length; it is cut off at 1 % of its peak
_GAP_IN_HALF_WIDTHS = 4.0  # the least gap at which that Gaussian still covers its own multiplet
_LEAST_GAP_HZ = 50.0  # a narrower gap needs a pulse of over 70 ms
_STEPS_A_TURN = 16  # of the phase
_FEWEST_STEPS = 64
_MOST_STEPS = 4096
_TOL = 1e-4  # far under what a figure shows


class SelectivePulse(NamedTuple):
    """A Gaussian 90° pulse on one spin."""

    spin: int
    carrier_move_hz: float  # 0, unless the sense can only be told with the carrier elsewhere
    system: SpinSystem  # as seen from that carrier
    sequence: Sequence
    spectrometer: Spectrometer  # with its full scale at the pulse's peak


class Scans(NamedTuple):
    """The spectra that one scan gives."""

    hard: Spectrum  # after an ideal 90° pulse
    right: Spectrum
    mirrored: Spectrum

    def signal(self, lines: Spectrum, spin: int | None = None) -> float:
        """The norm of all line amplitudes, or of those in one spin's multiplet, as a share of a hard pulse's."""
        system = lines._system
        chosen = np.full(len(lines.amplitudes), True)
        if spin is not None:
            shifts_hz = np.array([system.shifts_hz[k] for k in system.driven_spins])
            nearest_hz = np.abs(lines.frequencies_hz[:, None] - shifts_hz).min(axis=1)
            distance_hz = np.abs(lines.frequencies_hz - system.shifts_hz[spin])
            chosen = distance_hz <= np.maximum(nearest_hz, _half_widths_hz(system)[spin])
        return float(np.linalg.norm(lines.amplitudes[chosen]) / np.linalg.norm(self.hard.amplitudes[chosen]))

    @property
    def contrast(self) -> float:
        """How much the heights of the lines differ between the two senses, on the same scale."""
        difference = np.abs(self.right.amplitudes) - np.abs(self.mirrored.amplitudes)
        return float(np.linalg.norm(difference) / np.linalg.norm(self.hard.amplitudes))


def mirrored(sequence: Sequence) -> Sequence:
    """What a console plays if it counts phase in the opposite sense."""
    negated = sequence.with_pulses(lambda rotation: replace(rotation, phase=-rotation.phase))
    return Sequence(
        replace(step, phase=-step.phase, offset_hz=-step.offset_hz) if isinstance(step, Pulse) else step
        for step in negated
    )


def scans(system: SpinSystem, sequence: Sequence, noise: Noise, spectrometer: Spectrometer) -> Scans:
    return Scans(
        hard=nmr_spectrum(system, Sequence([Rotation(math.pi / 2, math.pi / 2)])),
        right=nmr_spectrum(system, sequence, noise, spectrometer=spectrometer, tol=_TOL),
        mirrored=nmr_spectrum(system, mirrored(sequence), noise, spectrometer=spectrometer, tol=_TOL),
    )


def _half_widths_hz(system: SpinSystem) -> Array:
    """Of each spin's multiplet."""
    half_widths = np.zeros(system.spins)
    for a, b, hz, _ in system.acting_couplings():
        half_widths[[a, b]] += abs(hz) / 2
    return half_widths


def _target(system: SpinSystem) -> tuple[int, float, float]:
    """The spin to excite, the gap in Hz from it to the nearest line that must stay dark, and the carrier's move.

    A mirrored pulse lands at minus the spin's shift, so the spin's own mirror image counts as such a line.
    """
    shifts_hz, half_widths_hz, driven = system.shifts_hz, _half_widths_hz(system), system.driven_spins
    gaps_hz = {}
    for k in driven:
        to_others = [abs(shifts_hz[k] - shifts_hz[other]) - half_widths_hz[other] for other in driven if other != k]
        gaps_hz[k] = min([2 * abs(shifts_hz[k]) - half_widths_hz[k], *to_others])
    resolved = [k for k in driven if gaps_hz[k] >= max(_LEAST_GAP_HZ, _GAP_IN_HALF_WIDTHS * half_widths_hz[k])]
    if resolved:
        spin = max(resolved, key=gaps_hz.__getitem__)
        return spin, gaps_hz[spin], 0.0
    # No multiplet stands alone. With the carrier below all of them, the mirror image lands where there is no line.
    spin = min(driven, key=shifts_hz.__getitem__)
    gap_hz = max(10 * _LEAST_GAP_HZ, 2 * _GAP_IN_HALF_WIDTHS * half_widths_hz[list(driven)].max())
    return spin, gap_hz, float(round(shifts_hz[spin] - gap_hz))


def selective_pulse(system: SpinSystem, lab: Spectrometer) -> SelectivePulse:
    """The shortest such pulse that leaves the other multiplets alone and keeps the spectrometer's limits."""
    spin, gap_hz, move_hz = _target(system)
    moved = [hz - move_hz * (k in system.driven_spins) for k, hz in enumerate(system.shifts_hz)]
    # A Gaussian with an area of a quarter turn peaks at 0.0997 / σ and has the energy 0.0176 / σ. The limits are
    # held at half, which leaves room for the grid.
    sigma = max(_SIGMA_TIMES_GAP / gap_hz, 0.2 / (lab.peak_hz or math.inf), 0.036 / (lab.max_energy or math.inf))
    duration = _SIGMAS * sigma
    steps = np.clip(_STEPS_A_TURN * abs(moved[spin]) * duration, _FEWEST_STEPS, _MOST_STEPS)
    step = max(float(f"{duration / steps:.2g}"), lab.shortest_step)
    if lab.clock:
        step = lab.clock * round(step / lab.clock)
    count = math.ceil(duration / step)
    times = step * (np.arange(count) - (count - 1) / 2)
    envelope = np.exp(-0.5 * (times / sigma) ** 2)
    amplitudes_hz = envelope / (4 * step * envelope.sum())
    shape = from_waveform(amplitudes_hz, 2 * np.pi * moved[spin] * times, step)
    soft = replace(lab, peak_hz=shape.peak_hz)
    sequence = soft.rounded(Sequence([Delay(lab.dead_time), shape, Delay(lab.dead_time)]))
    return SelectivePulse(spin, move_hz, replace(system, shifts_hz=tuple(moved)), sequence, soft)
