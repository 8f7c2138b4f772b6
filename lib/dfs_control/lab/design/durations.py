"""The durations that a search tries: a longer gate is easier to make, but relaxes more and has less RF power."""

from __future__ import annotations

import math

import numpy as np

from dfs_control.lab.design.descent import Descent
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.limits import least_duration

_OVER_LEAST = 2.8  # the first duration, over the least that the gate needs; a good pulse is easy to find there
_AROUND_THE_BEST = (0.25, 1.2)  # later attempts start between these multiples of the best duration so far
_UNDER_LEAST = 0.85  # draws reach so far under the least duration, which suits a gate that free evolution makes
_BEATS = 0.5  # of the two closest shifts, which tells those spins apart: the least for a gate that needs no coupling
_MOST_TURNS = 2000  # at the peak amplitude; a longer gate is not tried
_CUTS = np.linspace(0.25, 0.75, 7)  # the places in a pulse at which steps may be cut out or repeated


def first_duration(gridding: Gridding) -> float:
    """The duration at which the first attempt starts."""
    system = gridding.task.system
    gaps_hz = np.diff(np.unique([system.shifts_hz[k] for k in system.driven_spins]))
    from_shifts = _BEATS / min(gridding.peak_hz, gaps_hz.min(initial=math.inf))
    return usable(_OVER_LEAST * (least_duration(gridding.task) or from_shifts), gridding)


def another_duration(best: float, gridding: Gridding, random: np.random.Generator) -> float:
    """A random duration around the best so far. A draw too short for the couplings becomes the least they need."""
    least = min(best, least_duration(gridding.task))
    shortest = max(_AROUND_THE_BEST[0] * best, _UNDER_LEAST * least)
    drawn = math.exp(random.uniform(math.log(shortest), math.log(_AROUND_THE_BEST[1] * best)))
    return usable(max(drawn, least), gridding)


def usable(duration: float, gridding: Gridding) -> float:
    """The nearest duration of three digits that has room for the steps and for any bandwidth, and is not too long."""
    longest = min(_MOST_TURNS / gridding.peak_hz, 0.99 * gridding.longest())
    for_bandwidth = 16 / gridding.bandwidth_hz if gridding.bandwidth_hz else 0.0
    rounded = float(f"{min(duration, longest):.3g}")
    return max(rounded, 2 * gridding.shortest(), for_bandwidth)


def resized(old: Descent, duration: float, gridding: Gridding) -> Descent:
    """A descent at another duration, which starts from the old pulse with a stretch of it cut out or repeated.

    Stretching the pulse in time would take it off resonance everywhere. A cut spoils it in one place only, and a few
    iterations mend that. Several places are tried.
    """
    shaper = gridding.shaper(duration)
    starts = [shaper.spliced(old.shaper, old.x, cut) for cut in _CUTS]
    descent = Descent(old.search, old.task, shaper, duration, starts[0], surrogate=True)
    descent.start_from_the_best_of(starts)
    return descent
