"""The durations that a search tries: a longer gate is easier to make, but relaxes more and has less RF power."""

from __future__ import annotations

import math

import numpy as np

from dfs_control.design.grid import Gridding
from dfs_control.design.limits import least_duration
from dfs_control.model.quantities import rounded

_OVER_LEAST = 2.8  # the first duration, over the least that the gate needs; a good pulse is easy to find there
_TURNS = 3  # of the weakest control of a System; composite pulses need about so many
_AROUND_THE_BEST = (0.25, 1.2)  # later attempts start between these multiples of the best duration so far


def _least_useful(gridding: Gridding) -> float:
    """What a molecule's couplings or shifts need, or a System's drift and its weakest control."""
    task = gridding.task
    if not task.is_on_molecule:
        drift_hz, *controls_hz = gridding.ranges_hz
        return max(0.5 / (drift_hz or math.inf), _TURNS / min(filter(None, controls_hz), default=math.inf))
    gaps_hz = np.diff(np.unique([task.system.shifts_hz[k] for k in task.system.driven_spins]))
    from_shifts = 0.5 / min(gridding.peak_hz, gaps_hz.min(initial=math.inf))
    least = least_duration(task)  # for a subsystem, it is only a guide
    return least if 0 < least < math.inf else from_shifts


def first_duration(gridding: Gridding) -> float:
    """The duration at which the first random pulse starts."""
    return usable(_OVER_LEAST * _least_useful(gridding), gridding)


def another_duration(best: float, gridding: Gridding, random: np.random.Generator) -> float:
    """A random duration around the best so far, but none that is too short for the couplings."""
    least = min(best, least_duration(gridding.task)) if gridding.task.is_on_molecule else 0.0
    shortest = max(_AROUND_THE_BEST[0] * best, least)
    return usable(math.exp(random.uniform(math.log(shortest), math.log(_AROUND_THE_BEST[1] * best))), gridding)


def usable(duration: float, gridding: Gridding) -> float:
    """The nearest duration of three digits that has room for the steps and for any bandwidth, and is not too long."""
    for_bandwidth = 16 / gridding.bandwidth_hz if gridding.bandwidth_hz else 0.0
    return max(rounded(min(duration, 0.99 * gridding.longest()), 3), 2 * gridding.shortest(), for_bandwidth)
