"""What one scan must show if a study's shapes are played rightly, and what it shows if their phases are mirrored."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.model.noise import Noise
from dfs_control.model.quantities import rounded
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr.molecule import moved
from dfs_control.nmr.neighbours import multiplet_widths_hz
from dfs_control.nmr.pulses import Pulse, Rotation
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spectrum import Spectrum, nmr_spectrum
from dfs_control.nmr.spins import SpinSystem
from dfs_control.nmr.waveforms import from_waveform

_SIGMA_TIMES_GAP = 0.6  # a Gaussian of this σ × gap excites exp(-2π² 0.6²) = 0.1 % at that gap from its centre
_SIGMAS = 6  # in the pulse's length; it is cut off at 1 % of its peak
_GAP_IN_HALF_WIDTHS = 4.0  # the least gap at which that Gaussian still covers its own multiplet
_LEAST_GAP_HZ = 50.0  # a narrower gap needs a pulse of over 70 ms
_UNRESOLVED_GAP_HZ = 10 * _LEAST_GAP_HZ  # the least distance of a moved carrier from the lowest shift
# A Gaussian with an area of a quarter turn peaks at 0.0997 / σ and has the energy 0.0176 / σ. Each is doubled here,
# which holds the pulse to half of each limit and leaves room for the grid.
_SIGMA_TIMES_PEAK = 0.2
_SIGMA_TIMES_ENERGY = 0.036
_STEPS_A_TURN = 16  # of the phase, which turns at the spin's shift
_FEWEST_STEPS = 64  # keeps the envelope smooth
_MOST_STEPS = 4096  # keeps the file small and the simulation short
_TOL = 1e-4  # of the spectra; far under what a figure shows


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
    right: Spectrum  # after the sequence as it was designed
    mirrored: Spectrum  # after the sequence with its phases negated

    def signal(self, lines: Spectrum, spin: int | None = None) -> float:
        """The norm of all line amplitudes, or of those in one spin's multiplet, as a share of a hard pulse's."""
        system = lines._system
        chosen = np.full(len(lines.amplitudes), True)
        if spin is not None:
            # A line belongs to the spin if no other shift is nearer, or if it lies within the multiplet's width.
            shifts_hz = np.array([system.shifts_hz[k] for k in system.driven_spins])
            nearest_hz = np.abs(lines.frequencies_hz[:, None] - shifts_hz).min(axis=1)
            distance_hz = np.abs(lines.frequencies_hz - system.shifts_hz[spin])
            chosen = distance_hz <= np.maximum(nearest_hz, multiplet_widths_hz(system)[spin] / 2)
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
    """Simulate the spectra after a hard pulse, after the sequence, and after its mirror image."""
    return Scans(
        hard=nmr_spectrum(system, Sequence([Rotation(math.pi / 2, math.pi / 2)])),
        right=nmr_spectrum(system, sequence, noise, spectrometer=spectrometer, tol=_TOL),
        mirrored=nmr_spectrum(system, mirrored(sequence), noise, spectrometer=spectrometer, tol=_TOL),
    )


def _choose_spin(system: SpinSystem) -> tuple[int, float, float]:
    """Return the spin to excite, its gap in Hz to the nearest line that must not be excited, and the carrier's move.

    A mirrored pulse lands at minus the spin's shift, so the spin's own mirror image counts as such a line.
    """
    shifts_hz = system.shifts_hz
    half_widths_hz = multiplet_widths_hz(system) / 2
    driven = system.driven_spins
    gaps_hz = {}
    for k in driven:
        to_mirror_image = 2 * abs(shifts_hz[k]) - half_widths_hz[k]
        to_others = [abs(shifts_hz[k] - shifts_hz[other]) - half_widths_hz[other] for other in driven if other != k]
        gaps_hz[k] = min([to_mirror_image, *to_others])
    resolved = [k for k in driven if gaps_hz[k] >= max(_LEAST_GAP_HZ, _GAP_IN_HALF_WIDTHS * half_widths_hz[k])]
    if resolved:
        spin = max(resolved, key=lambda k: gaps_hz[k])
        return spin, gaps_hz[spin], 0.0
    # No multiplet stands alone. With the carrier below all of them, the mirror image lands where there is no line.
    spin = min(driven, key=lambda k: shifts_hz[k])
    gap_hz = max(_UNRESOLVED_GAP_HZ, 2 * _GAP_IN_HALF_WIDTHS * half_widths_hz[list(driven)].max())
    return spin, gap_hz, float(round(shifts_hz[spin] - gap_hz))


def _gaussian_90(sigma: float, offset_hz: float, lab: Spectrometer) -> Sequence:
    """Return a Gaussian 90° pulse of width `sigma` in s, at an offset from the carrier, on the spectrometer's clock."""
    duration = _SIGMAS * sigma
    wanted_steps = np.clip(_STEPS_A_TURN * abs(offset_hz) * duration, _FEWEST_STEPS, _MOST_STEPS)
    step = max(rounded(duration / wanted_steps, 2), lab.shortest_step)
    if lab.clock:
        step = lab.clock * round(step / lab.clock)
    count = math.ceil(duration / step)
    times = step * (np.arange(count) - (count - 1) / 2)  # from the pulse's centre
    envelope = np.exp(-0.5 * (times / sigma) ** 2)
    amplitudes_hz = envelope / (4 * step * envelope.sum())  # The area is a quarter turn.
    return from_waveform(amplitudes_hz, 2 * np.pi * offset_hz * times, step)


def selective_pulse(system: SpinSystem, lab: Spectrometer) -> SelectivePulse:
    """Return the shortest Gaussian 90° pulse that excites one multiplet alone and keeps the spectrometer's limits."""
    spin, gap_hz, carrier_move_hz = _choose_spin(system)
    system = moved(system, -carrier_move_hz, system.driven_spins)
    sigma = max(
        _SIGMA_TIMES_GAP / gap_hz,
        _SIGMA_TIMES_PEAK / lab._most_hz,
        _SIGMA_TIMES_ENERGY / lab._most_energy,
    )
    shape = _gaussian_90(sigma, system.shifts_hz[spin], lab)
    at_low_power = replace(lab, peak_hz=shape.peak_hz)
    sequence = at_low_power.rounded(Sequence([Delay(lab.dead_time), shape, Delay(lab.dead_time)]))
    return SelectivePulse(spin, carrier_move_hz, system, sequence, spectrometer=at_low_power)
