"""How a gate is searched for. One policy serves every duration, given or free.

An attempt descends from a random pulse on the surrogate. If the duration is free, it then walks: it cuts a few steps
out of the pulse or repeats a few, converges again, and keeps what is better. Last, it descends on the whole spread of
RF. Small problems settle early, in one of many local minima, so attempts are repeated while the budget allows.
The best one gets what is left.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.lab.design.descent import Descent
from dfs_control.lab.design.durations import another_duration, first_duration, resized, usable
from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task

_LEAST_WORK = 32.0  # of a default search; it is enough for one attempt on four spins, and for many on two
_MOST_WORK = 240.0  # of a default search, however large the problem
_NOMINAL_ITERATIONS = 1000  # a default search between those limits could pay for so many at a single RF scale
_SURROGATE_SHARE = 0.65  # of the remaining budget, for all the work on the surrogate
_FIRST_STRIDE = 0.08  # of the walk, in the logarithm of the duration
_LEAST_STRIDE = 0.012  # the walk ends when its stride has been halved to less than this
_SETTLED = 0.01  # a descent has settled when it gains less than this share of its cost in `descent.SPAN` iterations
_POLISHED = 2e-4  # the same for the last descent
_GOOD_COST = 1e-4  # a pulse with so small a cost needs no further attempt
_ANOTHER_ATTEMPT = 0.5  # there is one if the others took on average less than this share of the budget that is left
_PROMISING = 1.25  # an attempt is dropped before its walk if its cost is over so many times the best so far
_ATTEMPTS = 24  # the most in one search


def default_work(task: Task, shaper: Shaping) -> float:
    """The work of a search whose iterations are not given. It grows for problems whose iterations are very costly."""
    one_iteration = EnsembleCost(task, task.conditions.nominal(task.system), shaper).work
    return float(np.clip(_NOMINAL_ITERATIONS * one_iteration, _LEAST_WORK, _MOST_WORK))


def _walk(best: Descent, gridding: Gridding, until: float) -> Descent:
    """Change the duration in strides. One that pays is doubled, and one that fails is halved and reversed."""
    search = best.search
    search.durations.add(best.duration)
    stride = -_FIRST_STRIDE
    while abs(stride) > _LEAST_STRIDE and search.spent < until and not best.is_on_target:
        duration = usable(best.duration * math.exp(stride), gridding)
        trial = best
        if duration != best.duration:
            trial = resized(best, duration, gridding).run(until, _SETTLED, to_beat=best.value)
        if search.spent <= until:  # or else the trial was cut short, and its failure would show nothing
            search.durations.add(duration)
        if trial.value < best.value:
            best = trial
            stride *= 2
        else:
            stride /= -2
    return best


def _attempt(start: Descent, gridding: Gridding, is_free: bool, to_beat: float) -> Descent | None:
    """Take a random pulse through the surrogate to the true cost. Returns None once it cannot beat the best so far."""
    search = start.search
    surrogate_until = search.spent + _SURROGATE_SHARE * (1 - search.spent)
    descent = start.run(surrogate_until, _SETTLED, _PROMISING * to_beat)
    if is_free and descent.value < _PROMISING * to_beat:
        descent = _walk(descent, gridding, surrogate_until)
    if descent.value >= to_beat:
        return None
    if descent.is_surrogate:
        descent = Descent(search, start.task, descent.shaper, descent.duration, descent.x, surrogate=False)
    return descent.run(math.inf, _SETTLED)


def polish(descent: Descent) -> None:
    """Spend the rest of the budget on this pulse, unless it converges first."""
    if not descent.values or not descent.is_on_target:
        descent.run(math.inf, _POLISHED)
    if descent.is_on_target:
        descent.search.stopped = "target reached"


def search_from_scratch(
    search: Search, gridding: Gridding, duration: float | None, random: np.random.Generator
) -> None:
    """Make attempts from random pulses, at this duration or at free ones. The search keeps the best pulse."""
    best: Descent | None = None
    next_duration = duration or first_duration(gridding)
    for attempts in range(1, _ATTEMPTS + 1):
        shaper = gridding.shaper(next_duration)
        start = Descent(search, gridding.task, shaper, next_duration, shaper.random(random), surrogate=True)
        result = _attempt(start, gridding, is_free=duration is None, to_beat=best.value if best else math.inf)
        best = min(filter(None, [best, result]), key=lambda descent: descent.value, default=start)
        is_good = best.is_on_target or best.value < _GOOD_COST
        can_afford_another = search.spent / attempts < _ANOTHER_ATTEMPT * (1 - search.spent)
        if is_good or not can_afford_another:
            break
        next_duration = duration or another_duration(best.duration, gridding, random)
    assert best
    polish(best)
    tried = search.durations | {best.duration}
    if duration is None and search.stopped == "converged" and best.duration in (min(tried), max(tried)):
        search.stopped = f"converged, at an end of the durations tried ({min(tried):.3g} to {max(tried):.3g} s)"
