"""Choosing how long a gate lasts: a longer one is easier to make, but relaxes more and has less RF power.

Short descents from random pulses try one duration after another, in ever smaller factors from the best so far.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.lab.design.ensemble import EnsembleCost
from dfs_control.lab.design.gauss_newton import gauss_newton
from dfs_control.lab.design.grid import Gridding
from dfs_control.lab.design.limits import least_duration
from dfs_control.lab.design.restarts import by_way_of_a_sketch
from dfs_control.lab.design.search import Search
from dfs_control.model.checks import Array

_OVER_LEAST = 2.0  # the first guess, over the bound from the couplings
_BEATS = 4.0  # of the two closest shifts; the first guess for a gate that needs no coupling
_FACTORS = (2.0, 2**0.5, 2**0.25, 2**0.125)  # between the best duration and the next ones tried, from coarse to fine
_WIDEST = 64.0  # the factor from the first guess within which durations are tried
_TRIAL = 0.04  # the share of the budget for one duration
_EXPLORING = 0.5  # the share of the budget for all durations
_TRIAL_ITERATIONS = 80  # the most for one duration
_FEWEST_ITERATIONS = 15  # for one duration, even when its share of the budget is spent
_DOUBLINGS = 3  # a full descent is taken to repeat the gain of a trial's second half so often,
_LEAST_LEFT = 0.15  # but to leave at least this share of the cost above the floor
_LONGER_PAYS = 0.2  # the least relative gain for a doubling of the duration, above the floor
_MOST_TURNS = 2000  # at the peak amplitude; a longer gate is not tried


def first_guess(gridding: Gridding) -> float:
    gaps_hz = np.diff(np.unique(gridding.task.system.shifts_hz))
    from_shifts = _BEATS / min(gridding.peak_hz, gaps_hz.min(initial=math.inf))
    return _rounded(min(_OVER_LEAST * least_duration(gridding.task) or from_shifts, _longest(gridding)), gridding)


def _longest(gridding: Gridding) -> float:
    return min(_MOST_TURNS / gridding.peak_hz, gridding.longest())


def _rounded(duration: float, gridding: Gridding) -> float:
    """To two digits and a half, with room for the steps and within any bandwidth."""
    unit = 5 * 10.0 ** (math.floor(math.log10(duration)) - 2)
    for_bandwidth = 16 / gridding.bandwidth_hz if gridding.bandwidth_hz else 0.0
    rounded = float(f"{unit * min(round(duration / unit), math.floor(_longest(gridding) / unit)):.6g}")
    return max(rounded, 2 * gridding.shortest(), for_bandwidth)


class _Trials:
    def __init__(self, search: Search, gridding: Gridding, random: np.random.Generator) -> None:
        self.search = search
        self.gridding = gridding
        self.random = random
        self.least = min(least_duration(gridding.task), first_guess(gridding))
        self.made: dict[float, tuple[float, EnsembleCost, Array]] = {}  # the outlook, the cost and the point reached

    @property
    def best(self) -> float:
        return min(self.made, key=lambda duration: self.made[duration][0])

    def run(self, duration: float) -> None:
        task = self.gridding.task
        search = self.search
        shaper = self.gridding.shaper(duration)
        cost = EnsembleCost(task, task.conditions.surrogate().cases(task.system), shaper)
        began = search.spent

        history: list[float] = []

        def enough(costs: list[float]) -> bool:
            history.append(costs[-1] - cost.floor)
            return len(costs) >= (_FEWEST_ITERATIONS if search.spent > began + _TRIAL else _TRIAL_ITERATIONS)

        search.descend(gauss_newton, cost, shaper.random(self.random), enough, surrogate=True)
        x, value = search.last
        handicap = (1 + _LONGER_PAYS) ** math.log2(duration / next(iter(self.made), duration))
        trend = history[-1] / history[len(history) // 2] if history and history[-1] > 0 else 1.0
        above = max(0.0, value - cost.floor) * max(_LEAST_LEFT, trend**_DOUBLINGS) * handicap
        self.made[duration] = min(value, cost.floor) + above, cost, x

    def is_worth_trying(self, duration: float) -> bool:
        outlook, cost, _ = self.made[self.best]
        first = next(iter(self.made))
        in_range = first / _WIDEST <= duration <= min(_WIDEST * first, _longest(self.gridding))
        may_win = cost.floor * duration / self.best < outlook and _OVER_LEAST * duration >= self.least
        is_new = all(abs(math.log(duration / tried)) > math.log(_FACTORS[-1]) / 2 for tried in self.made)
        done = self.search.spent > _EXPLORING or self.search.is_reached(
            self.search.lowest, self.search.best_cost_function
        )
        return in_range and may_win and is_new and not done


def choose_duration(search: Search, gridding: Gridding, random: np.random.Generator) -> None:
    """Find the most promising duration, and spend the rest of the search on it."""
    trials = _Trials(search, gridding, random)
    trials.run(first_guess(gridding))
    for factor in _FACTORS:
        while True:
            neighbours = (_rounded(trials.best * change, gridding) for change in (1 / factor, factor))
            duration = next(filter(trials.is_worth_trying, neighbours), None)
            if duration is None:
                break
            trials.run(duration)
    _, cost, x = trials.made[trials.best]
    by_way_of_a_sketch(search, gridding.task, cost, x, random)
