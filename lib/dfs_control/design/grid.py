"""The time grid of a gate, and the shaper on it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfs_control.design.bandwidth import smoothing_steps
from dfs_control.design.controls import Controls
from dfs_control.design.gate_cost import driven_dynamics
from dfs_control.design.limits import least_duration
from dfs_control.design.matrix_steps import linear_parts
from dfs_control.design.playback import Playback
from dfs_control.design.rf_strength import steps_for_rounding, useful_rms_hz
from dfs_control.design.shaper import Shaper
from dfs_control.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.quantities import quantity
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.targets import Target
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.solvers.shared.dynamics import Dynamics
from dfs_control.solvers.shared.linalg import dagger
from dfs_control.solvers.shared.problem import TooLarge

MIN_STEPS = 16  # of RF, whose two ramps take half of these
MAX_STEPS = 4000  # it bounds the memory and time of an iteration
_DEFAULT_STEPS = (32, 1000)  # the fewest and the most without a spectrometer; between them there are two to a turn
_FEWEST_OF_RF = 100  # steps, by default and without a spectrometer
_PER_TURN_WITH_PHASES = 5  # steps, for a System with two quadratures; a π pulse in each step would trap the search
_MOST_FOR_PHASES = 150  # steps that this rule asks for
_FAR_TOO_FEW = 3  # a warning comes if the bandwidth needs more than so many times the steps
_MAX_TURNS = 8  # within one step; more would need long tables or quadratures
_BAND_MARGIN = 0.7  # a smooth pulse's band reaches so many times its rms amplitude beyond the largest shift
_STEPS_PER_CYCLE = 4.5  # of a smooth pulse's highest frequency
_MOST_CREST = 4.0  # the peak of a designed pulse, over the rms amplitude that it may have
_FEWEST_SMOOTH = 48  # steps in a smooth pulse, by default
_STRONGEST_START = 0.6  # of the peak, as the rms of a smooth random pulse
_GENTLE_START = 0.1  # of the rms amplitude, for a gate that needs no coupling: the shifts alone nearly make it
_LEEWAY = 0.1  # the share by which the number of steps may change, so that they fill the duration on the clock
_SLACK = 1e-6  # of a tick or a step; a length that misses whole ones by less is taken to fill them


@dataclass(frozen=True)
class Gridding:
    """The user's choices that decide the time grid and the shaper, for any duration.

    In the methods, `duration` includes a spectrometer's dead times and `length` does not. Both are in seconds.
    """

    task: Task
    controls: Controls
    bandwidth_hz: float | None = None
    steps: int | None = None  # None if their number is to be chosen
    first: Sequence | None = None  # the pulse to start from
    lab: Spectrometer | None = None

    @property
    def peak_hz(self) -> float:
        return self.controls.peak_hz

    @cached_property
    def dynamics(self) -> Dynamics:
        return driven_dynamics(self.task, self.task.conditions.nominal(self.task.system)[0], self.controls)

    @cached_property
    def hamiltonians(self) -> Array:
        """The drift in rad/s, and what each Hz of each control adds, on the states that they can reach."""
        return linear_parts(self.dynamics, self.controls)[:, 0]

    @cached_property
    def target(self) -> Target:
        """The task's, on those states."""
        target = self.task.target
        start, end = (each._replace(states=each.states[self.dynamics.reached]) for each in (target.start, target.end))
        return target._replace(start=start, end=end)

    @cached_property
    def ranges_hz(self) -> list[float]:
        """The range of the eigenvalues of the drift, and of each control at its limit."""
        largest_hz = [1, *(np.abs(self.controls.middle_hz) + self.controls.span_hz)]
        return (np.ptp(np.linalg.eigvalsh(self.hamiltonians), axis=1) * largest_hz / (2 * np.pi)).tolist()

    @cached_property
    def _largest_shift_hz(self) -> float:
        """The fastest transition of the drift that the controls drive. For a molecule, couplings are left out of it."""
        system = self.task.system
        if self.task.is_on_molecule:
            return max(abs(system.shifts_hz[k]) for k in system.driven_spins)
        energies, vectors = np.linalg.eigh(self.hamiltonians[0])
        elements = np.abs(dagger(vectors) @ self.hamiltonians[1:] @ vectors).max(axis=0)
        driven = np.subtract.outer(energies, energies)[elements > _SLACK * elements.max()]
        return float(driven.max(initial=0)) / (2 * np.pi)

    @property
    def _turning_hz(self) -> float:
        """The rate by which the turns in a step are counted."""
        if self.task.is_on_molecule:
            return self.peak_hz * max(self.task.conditions.rf_scales)
        return self.ranges_hz[0] + max(self.ranges_hz[1:])

    @property
    def _fewest_steps(self) -> int:
        return MIN_STEPS if self.task.is_on_molecule or self.bandwidth_hz else 1

    def _steps_for_bandwidth(self, length: float) -> int:
        """The fewest steps whose jumps can be smoothed away without narrowing the band that the spins can use."""
        limit_hz = self.bandwidth_hz
        if not limit_hz:
            return 0
        useful_hz = min(limit_hz, max(self.peak_hz, 2 * self._largest_shift_hz))
        for steps in range(1, MAX_STEPS):
            if smoothing_steps(length / steps, limit_hz) * length * useful_hz <= steps:
                return steps
        return MAX_STEPS

    def _steps_of_first(self, length: float) -> int | None:
        """The number of steps of the starting pulse, if it is on an even grid of about this length."""
        if not self.first:
            return None
        # With a spectrometer, the delays are dead times and no part of the grid.
        durations = [step.duration for step in self.first if not self.lab or isinstance(step, Pulse)]
        is_even = self._fewest_steps <= len(durations) <= MAX_STEPS and len(set(durations)) == 1
        if is_even and abs(sum(durations) - length) < durations[0]:
            return len(durations)
        return None

    def _checked_shaper(self, steps: int, step: float, **options: Any) -> Shaper:
        """A `Shaper`, with a warning if it has so few steps that its window wastes most of the band."""
        if self._turning_hz * step > _MAX_TURNS:
            raise TooLarge(
                f"the Hamiltonian may make at most {_MAX_TURNS} turns in a step, got {self._turning_hz * step:.3g}; "
                "lower the duration or the amplitude's limit, raise steps, or give the system in a rotating frame"
            )
        shaper = Shaper(self.controls, steps, step, bandwidth_hz=self.bandwidth_hz, **options)
        needed = self._steps_for_bandwidth(steps * step)
        if needed > _FAR_TOO_FEW * steps:
            message = (
                f"to keep {steps} steps within bandwidth_hz, the pulse is smoothed to about "
                f"{1 / (shaper.half_window * step):.3g} Hz; steps={needed} would let it use the whole band"
            )
            warnings.warn(message, stacklevel=4)
        return shaper

    def longest(self) -> float:
        """The longest duration that keeps within the limit on turns in each step."""
        return _MAX_TURNS * (self.steps or MAX_STEPS) / self._turning_hz

    def shortest(self) -> float:
        """The least duration that has room for the dead times and the steps."""
        return 2 * self.lab.dead_time + (self.steps or MIN_STEPS) * self.lab.shortest_step if self.lab else 0.0

    def delay(self, duration: float) -> Sequence:
        """No RF for this long. On a spectrometer it is a blank shape between the dead times, so that it exports."""
        if not self.lab:
            return Sequence([Delay(duration)])
        duration = max(duration, self.shortest())
        steps, step = self._on_clock(duration - 2 * self.lab.dead_time, self.steps or MIN_STEPS, fixed=True)
        return Playback(self.lab, steps, step, duration).between_delays(Sequence([Pulse(step, 0)]) * steps)

    def _on_clock(self, length: float, wanted: int, fixed: bool) -> tuple[int, float]:
        """The number and length of the steps that fill as much of `length` as the clock allows.

        The number is near to `wanted`. If it is `fixed`, it differs only where so many steps do not fit.
        """
        assert self.lab
        shortest_step = self.lab.shortest_step or length / MAX_STEPS
        most = min(MAX_STEPS, int(length / shortest_step + _SLACK))
        preferred = min(wanted, most)
        leeway = 0 if fixed else int(_LEEWAY * wanted)
        allowed = range(max(MIN_STEPS, preferred - leeway), min(most, preferred + leeway) + 1)
        nearest_first = sorted(allowed, key=lambda count: abs(count - preferred))
        tick = self.lab.clock
        if not tick:
            return nearest_first[0], length / nearest_first[0]
        ticks = int(length / tick + _SLACK)
        steps = min(nearest_first, key=lambda count: ticks % count)  # It leaves the fewest ticks over.
        step = ticks // steps * tick
        return steps, float(f"{step:.14g}")  # without the product's rounding error

    def _for_spectrometer(self, duration: float, lab: Spectrometer) -> Shaper:
        length = duration - 2 * lab.dead_time
        if length <= 0 or duration < self.shortest() * (1 - _SLACK):
            raise ValueError(
                f"a duration of {quantity(duration, 's')} is too short for this spectrometer: the dead time at both "
                f"ends and {self.steps or MIN_STEPS} of its shortest steps take {quantity(self.shortest(), 's')}"
            )
        if self.first is None:  # A given pulse keeps its strength.
            return self._gentler(length, lab)._on_its_grid(duration, length)
        return self._on_its_grid(duration, length)

    def _gentler(self, length: float, lab: Spectrometer) -> Gridding:
        """This gridding, with its limits on energy and amplitude lowered to what a pulse of this length can use."""
        max_energy = min(lab._most_energy, useful_rms_hz(self.task, length, self._largest_shift_hz) ** 2 * length)
        peak_hz = min(self.peak_hz, max(_MOST_CREST * math.sqrt(max_energy / length), lab.amplitude_step))
        return replace(self, controls=self.controls.with_peak(peak_hz), lab=replace(lab, max_energy=max_energy))

    def _on_its_grid(self, duration: float, length: float) -> Shaper:
        lab = self.lab
        assert lab
        rms_hz = min(self.peak_hz, math.sqrt(lab._most_energy / length))
        band_hz = self._largest_shift_hz + _BAND_MARGIN * rms_hz
        given = self.steps or self._steps_of_first(length)
        for_the_band = math.ceil(_STEPS_PER_CYCLE * band_hz * length)
        for_rounding = steps_for_rounding(self.task, length)
        default = max(_FEWEST_SMOOTH, for_the_band, for_rounding, self._steps_for_bandwidth(length))
        steps, step = self._on_clock(length, given or default, fixed=bool(given))
        playback = Playback(lab, steps, step, duration)
        if self.bandwidth_hz:
            return self._checked_shaper(steps, step, playback=playback)
        random_rms_hz = rms_hz if least_duration(self.task) else _GENTLE_START * rms_hz
        strength = min(_STRONGEST_START, random_rms_hz / self.peak_hz)
        return self._checked_shaper(steps, step, playback=playback, cosines_up_to_hz=band_hz, strength=strength)

    def shaper(self, duration: float) -> Shaper:
        """The shaper for a gate of this duration."""
        if self.steps is not None:
            check.integer("steps", self.steps, self._fewest_steps, MAX_STEPS)
        if self.lab:
            return self._for_spectrometer(duration, self.lab)
        is_rf = self.task.is_on_molecule
        fastest_hz = max(self.peak_hz if is_rf else max(self.ranges_hz[1:]), self._largest_shift_hz)
        two_per_turn = int(np.clip(math.ceil(2 * fastest_hz * duration - _SLACK), *_DEFAULT_STEPS))
        within_the_turns = min(MAX_STEPS, math.ceil(self._turning_hz * duration / _MAX_TURNS + _SLACK))
        has_phases = len(set(self.controls.groups.tolist())) < len(self.controls.names)
        for_phases = min(_MOST_FOR_PHASES, math.ceil(_PER_TURN_WITH_PHASES * fastest_hz * duration - _SLACK))
        default = max(two_per_turn, within_the_turns, _FEWEST_OF_RF if is_rf else has_phases * for_phases)
        steps = self.steps or max(self._steps_for_bandwidth(duration), self._steps_of_first(duration) or default)
        return self._checked_shaper(steps, duration / steps)
