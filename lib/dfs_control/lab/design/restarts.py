"""Descending from random pulses, and starting afresh for as long as a descent goes wrong early."""

from __future__ import annotations

import numpy as np

from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.gauss_newton import gauss_newton
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model.checks import Array

_ATTEMPTS, _EARLY = 4, 50  # how many descents may be given up, each within so many iterations
_STALL_SPAN, _STALL_RATIO, _GOOD_COST = 15, 0.9, 5e-4  # a stall keeps this much of a cost above that, over the span
_LOOK_EVERY, _WORSE_BETWEEN, _BAD_BETWEEN = 4, 3.0, 0.1  # iterations; a factor on the cost, and an error on top
_SKETCHING = 0.4  # of the budget that is left
_SETTLING, _SETTLED = 50, 0.01  # a descent has settled when it gains less than this share in so many iterations
_FRESH_STARTS = 12
_NARROWING, _REHEARSAL = 0.25, 8  # the share of the spread that a rehearsal has, and its iterations


class _Watch:
    """Tells from a descent's costs whether it has stalled, or is right at the given values but wrong between them."""

    def __init__(self, search: Search, task: Task, shaper: Shaping, floor: float) -> None:
        self.search, self.shaper, self.floor, self.overfitted = search, shaper, floor, False
        self.between = EnsembleCost(task, task.conditions.between(task.system), shaper)

    def __call__(self, costs: list[float]) -> bool:
        if len(costs) >= _EARLY:
            return False
        if len(costs) % _LOOK_EVERY == 0 and costs[-1] == self.search.lowest:
            evolutions = self.between.evolutions(self.shaper.waveform(self.search.best))
            if any(evolution.error > _WORSE_BETWEEN * costs[-1] + _BAD_BETWEEN for evolution in evolutions):
                self.overfitted = True
                self.search.distrust_best()
                return True
        return len(costs) > _STALL_SPAN and costs[-1] - self.floor > max(
            _GOOD_COST, self.floor, _STALL_RATIO * (costs[-_STALL_SPAN] - self.floor)
        )


def _has_settled(costs: list[float]) -> bool:
    return len(costs) > _SETTLING and costs[-1] > (1 - _SETTLED) * costs[-_SETTLING]


def by_way_of_a_sketch(search: Search, task: Task, sketch: EnsembleCost, x: Array, random: np.random.Generator) -> None:
    """A pulse that is good at two nearby RF scales is cheap to find, and soon adapts to a whole profile."""
    share = search.spent + _SKETCHING * (1 - search.spent)

    def enough(costs: list[float]) -> bool:
        return _has_settled(costs) or search.spent > share or search.is_reached(costs[-1], sketch)

    search.descend(gauss_newton, sketch, x, enough, sketch=True)
    search.distrust_best()
    cost = EnsembleCost(task, task.conditions.cases(task.system), sketch.shaper)
    search.descend(gauss_newton, cost, search.last[0])
    for _ in range(_FRESH_STARTS):  # A short pulse converges early, in one of many local minima.
        if search.lowest > cost.floor + _GOOD_COST:
            search.descend(
                gauss_newton,
                cost,
                cost.shaper.random(random),
                lambda costs: _has_settled(costs) and costs[-1] > search.lowest,
            )


def from_scratch(search: Search, task: Task, shaper: Shaping, x: Array, random: np.random.Generator) -> None:
    cost = EnsembleCost(task, task.conditions.cases(task.system), shaper)
    watch = _Watch(search, task, shaper, cost.floor)
    for _ in range(_ATTEMPTS):
        if search.descend(gauss_newton, cost, x, watch) and search.lowest < _GOOD_COST + 2 * cost.floor:
            return
        x = shaper.random(random)
        if watch.overfitted:  # On a narrow spread, the only way to be right at every value is to be right between them.
            narrow = EnsembleCost(task, task.conditions.narrowed(_NARROWING).cases(task.system), shaper)
            x = search.rehearse(gauss_newton, narrow, x, _REHEARSAL)
    search.descend(gauss_newton, cost, x if watch.overfitted else search.best)
