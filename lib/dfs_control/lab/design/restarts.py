"""Descending from random pulses, and starting afresh for as long as a descent goes wrong early."""

from __future__ import annotations

import numpy as np

from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.gauss_newton import gauss_newton
from dfs_control.lab.design.search import Search
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model.checks import Array

_ATTEMPTS = 4  # how many descents may be given up
_EARLY = 50  # iterations within which a descent may be given up
_STALL_SPAN = 15  # iterations over which a stall is measured
_STALL_RATIO = 0.9  # a descent has stalled if it keeps this share of its cost over that span
_GOOD_COST = 5e-4  # a cost this close to the floor needs no fresh start
_LOOK_EVERY = 4  # iterations between checks of the error between the given RF scales and offsets
_WORSE_BETWEEN = 3.0  # a pulse is overfitted if that error is this many times the cost, plus _BAD_BETWEEN
_BAD_BETWEEN = 0.1  # the least error between the given values that counts as overfitting
_SURROGATE_SHARE = 0.4  # of the remaining budget, for the descent on the surrogate
_SETTLING = 50  # iterations over which settling is measured
_SETTLED = 0.01  # a descent has settled when it gains less than this share in those iterations
_FRESH_STARTS = 12  # the most random starts after the descent from the surrogate's result
_NARROWING = 0.25  # the share of the spread in RF and carrier with which a continuation begins
_CONTINUATION_ITERATIONS = 8  # on that narrower spread


class _Watch:
    """Tells from a descent's costs whether it has stalled, or is right at the given values but wrong between them."""

    def __init__(self, search: Search, task: Task, shaper: Shaping, floor: float) -> None:
        self.search = search
        self.shaper = shaper
        self.floor = floor
        self.overfitted = False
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
    share = search.spent + _SURROGATE_SHARE * (1 - search.spent)

    def enough(costs: list[float]) -> bool:
        return _has_settled(costs) or search.spent > share or search.is_reached(costs[-1], sketch)

    search.descend(gauss_newton, sketch, x, enough, surrogate=True)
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
            x = search.continuation(gauss_newton, narrow, x, _CONTINUATION_ITERATIONS)
    search.descend(gauss_newton, cost, x if watch.overfitted else search.best)
