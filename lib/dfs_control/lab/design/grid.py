"""The time grid of a gate, and the shaper on it."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from dfs_control.lab.design.bandwidth import smoothing_steps
from dfs_control.lab.design.lab_shaper import LabShaper, SmoothShaper
from dfs_control.lab.design.limits import least_duration
from dfs_control.lab.design.shaper import Shaper, Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.html import quantity
from dfs_control.model.sequences import Pulse, Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.solvers.shared.problem import TooLarge

MIN_STEPS, MAX_STEPS = 16, 4000
_USUAL_STEPS = 100, 1000  # the range of the default, which is two steps to a turn of the fastest spin
_FAR_TOO_FEW = 3  # times fewer steps than the bandwidth needs
_MAX_TURNS = 8  # of the RF within one step
_BAND_MARGIN = 0.7  # a smooth pulse reaches so many times its rms amplitude beyond the farthest spin
_STEPS_A_CYCLE, _FEWEST_SMOOTH = 4.5, 48  # of its highest frequency; in the whole pulse
_GENTLE = 0.1  # of that amplitude, to start a gate that needs no coupling: the shifts alone nearly make it
_LEEWAY = 0.1  # on their number, to find steps that fill the duration on the clock
_SAME = 1e-6  # of a tick


class Gridding(NamedTuple):
    """The user's choices. `first` is the pulse to start from, and `lab` is None without a spectrometer."""

    task: Task
    peak_hz: float
    bandwidth_hz: float | None
    steps: int | None
    first: Sequence | None
    lab: Spectrometer | None

    @property
    def _farthest_hz(self) -> float:
        return max(abs(self.task.system.shifts_hz[k]) for k in self.task.system.driven_spins)

    def _steps_for_bandwidth(self, length: float) -> int:
        """The fewest steps whose jumps can be smoothed away without narrowing the band that the spins can use."""
        if not (limit_hz := self.bandwidth_hz):
            return 0
        useful_hz = min(limit_hz, max(self.peak_hz, 2 * self._farthest_hz))
        enough = (n for n in range(1, MAX_STEPS) if smoothing_steps(length / n, limit_hz) * length * useful_hz <= n)
        return next(enough, MAX_STEPS)

    def _steps_of_first(self, length: float) -> int | None:
        """If it is on an even grid of about this length."""
        steps = [s.duration for s in self.first or () if not self.lab or isinstance(s, Pulse)]
        even = MIN_STEPS <= len(steps) <= MAX_STEPS and len(set(steps)) == 1
        return len(steps) if even and abs(sum(steps) - length) < steps[0] else None

    def _check_turns(self, step: float) -> None:
        if self.peak_hz * step * max(self.task.conditions.rf_scales) > _MAX_TURNS:
            raise TooLarge(
                f"the RF may turn the spins at most {_MAX_TURNS} times in a step, got {self.peak_hz * step:.3g}; "
                "lower duration or max_amplitude_hz, or raise steps"
            )

    def _windowed(self, steps: int, step: float) -> Shaper:
        self._check_turns(step)
        shaper, smooth = Shaper(steps, step, self.peak_hz, self.bandwidth_hz), self._steps_for_bandwidth(steps * step)
        if smooth > _FAR_TOO_FEW * steps:
            message = (
                f"to keep {steps} steps within bandwidth_hz, the pulse is smoothed to about "
                f"{1 / (shaper.half * step):.3g} Hz; steps={smooth} would let it use the whole band"
            )
            warnings.warn(message, stacklevel=4)
        return shaper

    def longest(self) -> float:
        """The longest duration whose steps each keep within the limit on turns, if their number is given."""
        turns_a_second = self.peak_hz * max(self.task.conditions.rf_scales)
        return _MAX_TURNS * (self.steps or MAX_STEPS) / turns_a_second

    def shortest(self) -> float:
        """The least duration that has room for the steps."""
        assert self.lab
        return 2 * self.lab.dead_time + (self.steps or MIN_STEPS) * self.lab.shortest_step

    def _on_clock(self, length: float, wanted: int, fixed: bool) -> tuple[int, float]:
        """About so many steps, or exactly, that fill as much of the length as the clock allows."""
        assert self.lab
        leeway, tick = 0 if fixed else int(_LEEWAY * wanted), self.lab.clock
        most = min(MAX_STEPS, int(length / (self.lab.shortest_step or length / MAX_STEPS) + _SAME))
        near = min(wanted, most)
        counts = sorted(range(max(MIN_STEPS, near - leeway), min(most, near + leeway) + 1), key=lambda n: abs(n - near))
        if not tick:
            return counts[0], length / counts[0]
        ticks = int(length / tick + _SAME)
        count = min(counts, key=lambda n: ticks % n)
        return count, float(f"{ticks // count * tick:.14g}")

    def _for_spectrometer(self, duration: float, lab: Spectrometer) -> LabShaper:
        length = duration - 2 * lab.dead_time
        if length <= 0 or duration < self.shortest() * (1 - 1e-12):
            raise ValueError(
                f"a duration of {quantity(duration, 's')} is too short for this spectrometer: the dead time at both "
                f"ends and {self.steps or MIN_STEPS} of its shortest steps take {quantity(self.shortest(), 's')}"
            )
        rms_hz = min(self.peak_hz, math.sqrt((lab.max_energy or math.inf) / length))
        band_hz = self._farthest_hz + _BAND_MARGIN * rms_hz
        given = self.steps or self._steps_of_first(length)
        usual = max(_FEWEST_SMOOTH, math.ceil(_STEPS_A_CYCLE * band_hz * length), self._steps_for_bandwidth(length))
        steps, step = self._on_clock(length, given or usual, fixed=bool(given))
        if self.bandwidth_hz:
            return LabShaper(self._windowed(steps, step), lab, duration)
        self._check_turns(step)
        first_rms_hz = rms_hz if least_duration(self.task) else _GENTLE * rms_hz
        return LabShaper(SmoothShaper(steps, step, self.peak_hz, band_hz, first_rms_hz), lab, duration)

    def shaper(self, duration: float) -> Shaping:
        if self.steps is not None:
            check.integer("steps", self.steps, MIN_STEPS, MAX_STEPS)
        if self.lab:
            return self._for_spectrometer(duration, self.lab)
        usual = int(np.clip(math.ceil(2 * max(self.peak_hz, self._farthest_hz) * duration - 1e-9), *_USUAL_STEPS))
        steps = self.steps or max(self._steps_for_bandwidth(duration), self._steps_of_first(duration) or usual)
        return self._windowed(steps, duration / steps)
