"""The time grid of a gate, and the shaper on it."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfs_control.lab.design.bandwidth import smoothing_steps
from dfs_control.lab.design.gentleness import steps_for_rounding, useful_rms_hz
from dfs_control.lab.design.lab_shaper import LabShaper, SmoothShaper
from dfs_control.lab.design.limits import least_duration
from dfs_control.lab.design.shaper import Shaper, Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.html import quantity
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.solvers.shared.problem import TooLarge

MIN_STEPS = 16  # the two ramps take half of these
MAX_STEPS = 4000  # it bounds the memory and time of an iteration
_FEWEST_BY_DEFAULT = 100  # steps, without a spectrometer
_MOST_BY_DEFAULT = 1000  # steps, without a spectrometer; up to here there are two to a turn of the fastest spin
_FAR_TOO_FEW = 3  # a warning comes if the bandwidth needs more than so many times the steps
_MAX_TURNS = 8  # of the RF within one step; more would need long Chebyshev tables
_BAND_MARGIN = 0.7  # a smooth pulse's band reaches so many times its rms amplitude beyond the largest shift
_STEPS_PER_CYCLE = 4.5  # of a smooth pulse's highest frequency
_MOST_CREST = 4.0  # the peak of a designed pulse, over the rms amplitude that it may have
_FEWEST_SMOOTH = 48  # steps in a smooth pulse, by default
_GENTLE_START = 0.1  # of the rms amplitude, for a gate that needs no coupling: the shifts alone nearly make it
_LEEWAY = 0.1  # the share by which the number of steps may change, so that they fill the duration on the clock
_TICK_SLACK = 1e-6  # of a tick; a length that falls short of whole ticks by less is taken to fill them
_STEP_SLACK = 1e-9  # keeps a rounding error from adding a step
_SAME_TIME = 1e-12  # of the duration; a smaller difference between times is a rounding error


class Gridding(NamedTuple):
    """The user's choices that decide the time grid and the shaper, for any duration.

    In the methods, `duration` includes a spectrometer's dead times and `length` does not. Both are in seconds.
    """

    task: Task
    peak_hz: float
    bandwidth_hz: float | None
    steps: int | None  # None if their number is to be chosen
    first: Sequence | None  # the pulse to start from
    lab: Spectrometer | None

    @property
    def _largest_shift_hz(self) -> float:
        system = self.task.system
        return max(abs(system.shifts_hz[k]) for k in system.driven_spins)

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
        is_even = MIN_STEPS <= len(durations) <= MAX_STEPS and len(set(durations)) == 1
        if is_even and abs(sum(durations) - length) < durations[0]:
            return len(durations)
        return None

    def _check_turns(self, step: float) -> None:
        if self.peak_hz * step * max(self.task.conditions.rf_scales) > _MAX_TURNS:
            raise TooLarge(
                f"the RF may turn the spins at most {_MAX_TURNS} times in a step, got {self.peak_hz * step:.3g}; "
                "lower duration or max_amplitude_hz, or raise steps"
            )

    def _windowed(self, steps: int, step: float) -> Shaper:
        """A `Shaper`, with a warning if it has so few steps that its window wastes most of the band."""
        self._check_turns(step)
        shaper = Shaper(steps, step, self.peak_hz, self.bandwidth_hz)
        needed = self._steps_for_bandwidth(steps * step)
        if needed > _FAR_TOO_FEW * steps:
            message = (
                f"to keep {steps} steps within bandwidth_hz, the pulse is smoothed to about "
                f"{1 / (shaper.half_window * step):.3g} Hz; steps={needed} would let it use the whole band"
            )
            warnings.warn(message, stacklevel=4)
        return shaper

    def longest(self) -> float:
        """The longest duration at which the RF keeps within the limit on turns in each step."""
        turns_per_second = self.peak_hz * max(self.task.conditions.rf_scales)
        return _MAX_TURNS * (self.steps or MAX_STEPS) / turns_per_second

    def shortest(self) -> float:
        """The least duration that has room for the dead times and the steps."""
        assert self.lab
        return 2 * self.lab.dead_time + (self.steps or MIN_STEPS) * self.lab.shortest_step

    def _on_clock(self, length: float, wanted: int, fixed: bool) -> tuple[int, float]:
        """The number and length of the steps that fill as much of `length` as the clock allows.

        The number is near to `wanted`. If it is `fixed`, it differs only where so many steps do not fit.
        """
        assert self.lab
        shortest_step = self.lab.shortest_step or length / MAX_STEPS
        most = min(MAX_STEPS, int(length / shortest_step + _TICK_SLACK))
        preferred = min(wanted, most)
        leeway = 0 if fixed else int(_LEEWAY * wanted)
        allowed = range(max(MIN_STEPS, preferred - leeway), min(most, preferred + leeway) + 1)
        nearest_first = sorted(allowed, key=lambda count: abs(count - preferred))
        tick = self.lab.clock
        if not tick:
            return nearest_first[0], length / nearest_first[0]
        ticks = int(length / tick + _TICK_SLACK)
        steps = min(nearest_first, key=lambda count: ticks % count)  # It leaves the fewest ticks over.
        step = ticks // steps * tick
        return steps, float(f"{step:.14g}")  # without the product's rounding error

    def _for_spectrometer(self, duration: float, lab: Spectrometer) -> LabShaper:
        length = duration - 2 * lab.dead_time
        if length <= 0 or duration < self.shortest() * (1 - _SAME_TIME):
            raise ValueError(
                f"a duration of {quantity(duration, 's')} is too short for this spectrometer: the dead time at both "
                f"ends and {self.steps or MIN_STEPS} of its shortest steps take {quantity(self.shortest(), 's')}"
            )
        if self.first is None:  # A given pulse keeps its strength.
            return self._gentler(length, lab)._on_its_grid(duration, length)
        return self._on_its_grid(duration, length)

    def _gentler(self, length: float, lab: Spectrometer) -> Gridding:
        """This gridding, with its limits on energy and amplitude lowered to what a pulse of this length can use."""
        max_energy = min(lab.max_energy or math.inf, useful_rms_hz(self.task, length) ** 2 * length)
        peak_hz = min(self.peak_hz, max(_MOST_CREST * math.sqrt(max_energy / length), lab.amplitude_step))
        return self._replace(peak_hz=peak_hz, lab=replace(lab, max_energy=max_energy))

    def _on_its_grid(self, duration: float, length: float) -> LabShaper:
        lab = self.lab
        assert lab
        rms_hz = min(self.peak_hz, math.sqrt((lab.max_energy or math.inf) / length))
        band_hz = self._largest_shift_hz + _BAND_MARGIN * rms_hz
        given = self.steps or self._steps_of_first(length)
        for_the_band = math.ceil(_STEPS_PER_CYCLE * band_hz * length)
        for_rounding = steps_for_rounding(self.task, length)
        default = max(_FEWEST_SMOOTH, for_the_band, for_rounding, self._steps_for_bandwidth(length))
        steps, step = self._on_clock(length, given or default, fixed=bool(given))
        if self.bandwidth_hz:
            return LabShaper(self._windowed(steps, step), lab, duration)
        self._check_turns(step)
        needs_couplings = bool(least_duration(self.task))
        random_rms_hz = rms_hz if needs_couplings else _GENTLE_START * rms_hz
        return LabShaper(SmoothShaper(steps, step, self.peak_hz, band_hz, random_rms_hz), lab, duration)

    def shaper(self, duration: float) -> Shaping:
        """The shaper for a gate of this duration."""
        if self.steps is not None:
            check.integer("steps", self.steps, MIN_STEPS, MAX_STEPS)
        if self.lab:
            return self._for_spectrometer(duration, self.lab)
        fastest_hz = max(self.peak_hz, self._largest_shift_hz)
        two_per_turn = math.ceil(2 * fastest_hz * duration - _STEP_SLACK)
        default = int(np.clip(two_per_turn, _FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT))
        steps = self.steps or max(self._steps_for_bandwidth(duration), self._steps_of_first(duration) or default)
        return self._windowed(steps, duration / steps)
