"""The controls of a design, with their limits. A waveform holds their amplitudes in Hz, as (steps, controls)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay, Drive, Sequence, Step
from dfs_control.model.system import System
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.waveforms import from_waveform, to_waveform
from dfs_control.solvers.matrices import check_steps, controls_named

_DECIMALS = 5  # that are stored of a phase, and of an amplitude after the leading digit of the peak


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls of a `System`. Each group of them keeps within the distance `span_hz` of `middle_hz`."""

    names: tuple[str, ...]
    middle_hz: Array  # (controls,)
    span_hz: Array  # (controls,)
    groups: Array  # a label for each control

    @property
    def peak_hz(self) -> float:
        return float((np.abs(self.middle_hz) + self.span_hz).max())

    def with_peak(self, peak_hz: float) -> Controls:
        return replace(self, span_hz=self.span_hz / self.peak_hz * peak_hz)

    def step(self, duration: float, amplitudes_hz: Array) -> Step:
        return Drive(duration, dict(zip(self.names, amplitudes_hz.tolist(), strict=True)))

    def sequence(self, waveform: Array, step: float) -> Sequence:
        return Sequence(self.step(step, amplitudes_hz) for amplitudes_hz in waveform)

    def waveform(self, sequence: Sequence, steps: int) -> Array:
        """The mean amplitudes of a sequence over so many equal steps."""
        given = [getattr(step, "amplitudes_hz", {}) for step in sequence]
        durations = np.array([step.duration for step in sequence])
        areas = durations[:, None] * [[amplitudes.get(name, 0) for name in self.names] for amplitudes in given]
        edges = np.append(0, np.cumsum(durations))
        grid = np.linspace(0, edges[-1], steps + 1)
        integrals = [np.interp(grid, edges, np.append(0, np.cumsum(column))) for column in areas.T]
        return np.diff(integrals).T / grid[1]

    def check_start(self, system: System, start: Sequence) -> None:
        """Refuse a starting sequence that the search could not stand for."""
        for step in check_steps(system, start):
            if not isinstance(step, Drive | Delay):
                raise ValueError("start may hold only drives and delays, since a Unitary has no waveform")
            for name, hz in getattr(step, "amplitudes_hz", {}).items():
                if hz and name not in self.names:
                    raise ValueError(f"start drives {name!r}, which has no limit in limits_hz and so is off")


class RF(Controls):
    """The two quadratures of a molecule's RF."""

    def step(self, duration: float, amplitudes_hz: Array) -> Step:
        return Pulse(duration, math.hypot(*amplitudes_hz), math.atan2(*amplitudes_hz[::-1]))

    def sequence(self, waveform: Array, step: float) -> Sequence:
        """The pulse, rounded to six digits so that it is short to store."""
        fields_hz = waveform @ [1, 1j]
        decimals = _DECIMALS - math.floor(math.log10(self.peak_hz))
        amplitudes_hz = np.minimum(np.abs(fields_hz).round(decimals), self.peak_hz)
        return from_waveform(amplitudes_hz, np.angle(fields_hz).round(_DECIMALS), step)

    def waveform(self, sequence: Sequence, steps: int) -> Array:
        return to_waveform(sequence, steps).view(float).reshape(-1, 2)


def rf_within(peak_hz: float) -> RF:
    return RF(("x", "y"), middle_hz=np.zeros(2), span_hz=np.full(2, peak_hz), groups=np.zeros(2))


def _middle_and_span(label: str, limit: Any, controls: int) -> tuple[float, float]:
    if np.ndim(limit) == 0:
        return 0.0, check.positive(label, limit)
    if controls > 1:
        raise check.refuse(label, "one number, the largest length of the vector of these controls", limit)
    bounds = check.finite_tuple(label, limit)
    if len(bounds) == 2 and bounds[0] == bounds[1]:
        raise ValueError(
            f"{label} leaves no room between its lowest and highest; to hold a control fixed, add it to the drift"
        )
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise check.refuse(label, "the largest size, or a pair (lowest, highest) in that order", limit)
    return (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2


def controls_within(system: System, limits_hz: Any) -> Controls:
    """The controls that have a limit, in the order of the limits."""
    if not isinstance(limits_hz, Mapping) or not limits_hz:
        example = '{"J01": (0, 1e8), ("1H.x", "1H.y"): 1e4}'
        raise check.refuse(
            "limits_hz", f"a mapping from the controls to use to their limits, such as {example}", limits_hz
        )
    rows = {}
    for group, (key, limit) in enumerate(limits_hz.items()):
        names = controls_named(key if isinstance(key, tuple) else (key,), system.controls, "limits_hz")
        middle_hz, span_hz = _middle_and_span(f"limits_hz[{key!r}]", limit, len(names))
        for name in names:
            if name in rows:
                raise ValueError(f"limits_hz gives the control {name!r} two limits")
            rows[name] = (middle_hz, span_hz, group)
    return Controls(tuple(rows), *np.transpose(list(rows.values())))
