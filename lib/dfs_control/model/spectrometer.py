"""What a spectrometer can play, and how finely."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import takewhile

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import Distribution
from dfs_control.model.html import quantity
from dfs_control.model.sequences import Delay, Pulse, Sequence

_SLACK = 1e-9  # relative; a value this close to its limit is within it


def split_delays(sequence: Sequence) -> tuple[float, Sequence, float]:
    """The length of the delays at the start, what lies between, and the length of those at the end."""
    before, after = (list(takewhile(lambda s: isinstance(s, Delay), sequence.steps[::way])) for way in (1, -1))
    inner = Sequence(sequence.steps[len(before) : len(sequence) - len(after)])
    return math.fsum(s.duration for s in before), inner, math.fsum(s.duration for s in after)


@dataclass(frozen=True)
class Spectrometer:
    """The limits and the response of one RF channel. What is left out is ideal.

    A pulse's amplitude is rounded to a multiple of peak_hz / amplitude_levels and its phase to one of phase_step.
    Times the RF scale, that is x(t). The spins feel y(t), where ring_time dy/dt = x - y and y(0) = 0.

    >>> Spectrometer(peak_hz=15e3, dead_time=4e-6).faults(Sequence([Delay(4e-6), Pulse(1e-3, 2e4), Delay(4e-6)]))
    ['its RF reaches 20 kHz, above the peak of 15 kHz']
    """

    _: KW_ONLY
    peak_hz: float | None = None  # also the full scale of a shape
    max_energy: float | None = None  # ∫ a² dt of one gate, in Hz²·s
    ring_time: float = 0.0  # Q / (π f₀)
    dead_time: float = 0.0  # without RF, before and after a shape
    clock: float | None = None  # the length of a step is a multiple of it
    min_step: float = 0.0
    amplitude_levels: int | None = None
    phase_step: float | None = None  # in radians
    rf_scales: Distribution = None  # the RF profile over the sample
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for name in ("peak_hz", "max_energy", "clock", "phase_step"):
            if (value := getattr(self, name)) is not None:
                check.assign(self, **{name: check.positive(name, value)})
        for name in ("ring_time", "dead_time", "min_step"):
            check.assign(self, **{name: check.non_negative(name, getattr(self, name))})
        if self.amplitude_levels is not None:
            check.assign(self, amplitude_levels=check.integer("amplitude_levels", self.amplitude_levels, 1))
            if self.peak_hz is None:
                raise ValueError("amplitude_levels needs peak_hz, the full scale that they divide")
        if self.phase_step and self.phase_step > math.pi:
            raise check.refuse("phase_step", "in radians, and at most π", self.phase_step)
        if self.rf_scales is not None:
            scales = check.weights("rf_scales", self.rf_scales)
            check.non_negative("each key of rf_scales", min(scales))
            check.assign(self, rf_scales=check.FrozenTable(scales))
        check.instance("name", self.name, str)

    @property
    def shortest_step(self) -> float:
        """The least multiple of the clock that is no shorter than `min_step`."""
        return self.clock * max(1, math.ceil(self.min_step / self.clock - _SLACK)) if self.clock else self.min_step

    @property
    def amplitude_step(self) -> float:
        """The smallest amplitude that can be set, in Hz; 0 if any can."""
        return self.peak_hz / self.amplitude_levels if self.peak_hz and self.amplitude_levels else 0.0

    def rounded(self, sequence: Sequence) -> Sequence:
        """The sequence with each finite pulse's amplitude and phase at the nearest value that can be set."""
        if not (self.amplitude_levels or self.phase_step):
            return sequence

        def nearest(pulse: Pulse) -> Pulse:
            amplitude_hz, phase = pulse.amplitude_hz, pulse.phase
            if self.amplitude_levels and self.peak_hz:
                level = round(amplitude_hz / self.peak_hz * self.amplitude_levels)
                amplitude_hz = self.peak_hz * (level / self.amplitude_levels)
            if self.phase_step:
                phase = self.phase_step * round(phase / self.phase_step)
            return replace(pulse, amplitude_hz=amplitude_hz, phase=phase)

        made = {step: nearest(step) for step in set(sequence.steps) if isinstance(step, Pulse)}
        return Sequence(made[step] if isinstance(step, Pulse) else step for step in sequence.steps)

    def faults(self, sequence: Sequence) -> list[str]:
        """Each limit that the sequence breaks, in words. It can be played as it stands if there is none."""
        check.instance("sequence", sequence, Sequence)
        return [*self._power_faults(sequence), *self._timing_faults(sequence)]

    def _power_faults(self, sequence: Sequence) -> Iterator[str]:
        """Those that no other time grid would mend."""
        if self.peak_hz and sequence.peak_hz > self.peak_hz * (1 + _SLACK):
            yield f"its RF reaches {quantity(sequence.peak_hz, 'Hz')}, above the peak of {quantity(self.peak_hz, 'Hz')}"
        if self.max_energy and sequence.energy > self.max_energy * (1 + _SLACK):
            yield f"its RF energy is {sequence.energy:.4g} Hz²·s, above the limit of {self.max_energy:.4g}"
        before, _, after = split_delays(sequence)
        if sequence.peak_hz and min(before, after) < self.dead_time * (1 - _SLACK):
            yield f"it does not begin and end with a Delay of the dead time, {quantity(self.dead_time, 's')}"

    def _timing_faults(self, sequence: Sequence) -> Iterator[str]:
        lengths = sorted({step.duration for step in sequence.steps if isinstance(step, Pulse) and step.duration})
        if lengths and lengths[0] < self.min_step * (1 - _SLACK):
            yield f"a step of {quantity(lengths[0], 's')} is under the shortest, {quantity(self.min_step, 's')}"
        if self.clock and (odd := [t for t in lengths if abs(math.remainder(t, self.clock)) > _SLACK * t]):
            yield f"a step of {1e6 * odd[0]:.9g} µs is not a multiple of the clock, {quantity(self.clock, 's')}"

    def _repr_html_(self) -> str:
        profile = ", ".join(f"{scale:g}: {weight:g}" for scale, weight in (self.rf_scales or {}).items())
        rows = {
            "peak RF": self.peak_hz and quantity(self.peak_hz, "Hz"),
            "RF energy": self.max_energy and f"{self.max_energy:.3g} Hz²·s",
            "ring time": self.ring_time and quantity(self.ring_time, "s"),
            "dead time": self.dead_time and quantity(self.dead_time, "s"),
            "clock": self.clock and quantity(self.clock, "s"),
            "shortest step": self.min_step and quantity(self.min_step, "s"),
            "amplitude levels": self.amplitude_levels and str(self.amplitude_levels),
            "phase step": self.phase_step and f"{math.degrees(self.phase_step):.3g}°",
            "RF profile": profile,
        }
        return html.summary_html(self.name or "Spectrometer", {k: str(v or "ideal") for k, v in rows.items()})
