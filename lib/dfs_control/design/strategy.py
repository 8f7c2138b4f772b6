"""How a gate is searched for. One policy serves every system and every duration, given or free.

An attempt descends on the surrogate, first from the textbook's sequence and then from random pulses. If the
duration is free, a line search over it follows: cut a few steps out of the pulse or repeat a few, converge again, and
keep what is better. Last, it descends on the whole spread of RF. A pulse that misses the gate is tried again at twice
the duration. Small problems settle early, in one of many local minima, so attempts are repeated while the budget
allows. The best one gets what is left.
"""

from __future__ import annotations

import math

import numpy as np

from dfs_control.design.descent import GateDescent
from dfs_control.design.durations import another_duration, first_duration, usable
from dfs_control.design.ensemble import EnsembleCost
from dfs_control.design.grid import Gridding
from dfs_control.design.search import Search
from dfs_control.design.shaper import Shaper
from dfs_control.design.task import Task
from dfs_control.design.textbook import NEARLY_THE_GATE, Textbook, as_a_start

_WORK = (10.0, 240.0)  # the least and the most of a default search
_NOMINAL_ITERATIONS = 1500  # a default search between those limits could pay for so many at a single RF scale
_SURROGATE_SHARE = 0.65  # of the remaining budget, for all the work on the surrogate
_STRIDES = (0.012, 0.08)  # the least and the first of the line search, in the logarithm of the duration
_GROWTH = 1.3  # of a stride that paid; a pulse survives small cuts better than large ones
_CUTS = np.linspace(0.25, 0.75, 7)  # the places in a pulse at which steps may be cut out or repeated
_SETTLED = 0.03  # a descent has settled when it gains less than this share of its cost in `descent.SPAN` iterations
_POLISHED = 2e-4  # the same for the last descent
_GOOD_COST = 1e-6  # a pulse with so small a cost needs no further attempt
_PROMISING = 1.25  # an attempt is dropped before its line search if its cost is over so many times the best so far
_JITTER = 0.03  # of a random pulse, is added to a start that has a symmetry or lies on a limit, where nothing slopes


def default_work(task: Task, shaper: Shaper) -> float:
    """The work of a search whose iterations are not given. It grows for problems whose iterations are very costly."""
    one_iteration = EnsembleCost(task, task.conditions.nominal(task.system), shaper).work
    return float(np.clip(_NOMINAL_ITERATIONS * one_iteration, *_WORK))


def _resized(old: GateDescent, duration: float, gridding: Gridding) -> GateDescent:
    """A descent at another duration, which starts from the old pulse with a stretch of it cut out or repeated.

    Stretching the pulse in time would take it off resonance everywhere. A cut spoils it in one place only, and a few
    iterations mend that.
    """
    shaper = gridding.shaper(duration)
    starts = [shaper.spliced(old.shaper, old.x, cut) for cut in _CUTS]
    return GateDescent(old.search, old.task, shaper, duration, starts, surrogate=True)


def _line_search(best: GateDescent, gridding: Gridding, until: float) -> GateDescent:
    """Bracket the best duration in growing strides, the shorter side first, and then bisect the wider side."""
    search = best.search
    least_stride, stride = _STRIDES
    worse = [0.0, math.inf]  # the nearest durations on either side that did worse
    while search.spent < until and not best.is_on_target:
        room = [math.log(best.duration / worse[0]) if worse[0] else math.inf, math.log(worse[1] / best.duration)]
        side = int(room[1] > room[0])
        if room[side] < 2 * least_stride:
            break
        duration = usable(best.duration * math.exp((2 * side - 1) * min(stride, room[side] / 2)), gridding)
        trial = best
        if worse[0] < duration < worse[1] and duration != best.duration:
            trial = _resized(best, duration, gridding).run(_SETTLED, until=until, to_beat=best.value)
        if search.spent <= until:  # or else the trial was cut short, and its failure would show nothing
            search.durations.add(duration)
        if trial.value < best.value:
            worse[1 - side] = best.duration
            best = trial
            stride *= _GROWTH
        else:
            worse[side] = best.duration if trial is best else duration
    return best


def _misses_the_gate(descent: GateDescent) -> bool:
    """Whether most of the cost is a coherent error that is not small, as when the gate needs more time."""
    return descent.coherent_error > max(NEARLY_THE_GATE / 10, descent.value / 2)


def _attempt(start: GateDescent, gridding: Gridding, is_free: bool, to_beat: float) -> GateDescent:
    """Take a pulse through the surrogate to the true cost, unless it needs more time or cannot beat the best so far."""
    search = start.search
    search.durations.add(start.duration)
    surrogate_until = search.spent + _SURROGATE_SHARE * (1 - search.spent)
    descent = start.run(_SETTLED, until=surrogate_until, to_beat=_PROMISING * to_beat)
    if is_free and _misses_the_gate(descent) and descent.coherent_error > NEARLY_THE_GATE:
        return descent
    if is_free and descent.value < _PROMISING * to_beat:
        descent = _line_search(descent, gridding, surrogate_until)
    return _on_the_true_cost(descent).run(_SETTLED) if descent.value < to_beat else descent


def _on_the_true_cost(descent: GateDescent) -> GateDescent:
    if not descent.is_rough:
        return descent
    return GateDescent(descent.search, descent.task, descent.shaper, descent.duration, [descent.x], surrogate=False)


def _polish(descent: GateDescent) -> None:
    """Spend the rest of the budget on this pulse, unless it converges first."""
    if not descent.is_on_target:
        descent.run(_POLISHED)
    if descent.is_on_target:
        descent.search.stopped = "target reached"


def search_from(search: Search, gridding: Gridding, duration: float, random: np.random.Generator) -> None:
    """Improve the pulse that the user gave."""
    assert gridding.first
    shaper = gridding.shaper(duration)
    x = shaper.fit(gridding.first)
    if not gridding.task.is_on_molecule:  # a drive that is off is often on a limit
        x = x + _JITTER * shaper.random(random)
    _polish(GateDescent(search, gridding.task, shaper, duration, [x], surrogate=False))


def search_from_scratch(
    search: Search, gridding: Gridding, duration: float | None, textbook: Textbook | None, random: np.random.Generator
) -> None:
    """Make attempts at this duration, or at free ones. The search keeps the best pulse."""

    def attempt(time: float, to_beat: float = math.inf, guide: Textbook | None = None) -> GateDescent:
        shaper = gridding.shaper(time)
        x = shaper.random(random)
        if guide:
            x = shaper.fit(as_a_start(guide, shaper)) + _JITTER * x
        start = GateDescent(search, gridding.task, shaper, time, [x], surrogate=True)
        return _attempt(start, gridding, duration is None, to_beat)

    time = 0.0  # of the last random pulse
    if textbook and textbook.coherent_error < NEARLY_THE_GATE:
        best = attempt(duration or max(textbook.sequence.duration, usable(0, gridding)), guide=textbook)
    else:
        time = duration or first_duration(gridding)
        best = attempt(time)
    costliest = search.spent  # of the attempts; one that is dropped early says little about one that wins
    while True:
        longer = usable(2 * time, gridding) if time else first_duration(gridding)
        needs_time = not duration and longer > time and search.spent < _SURROGATE_SHARE and _misses_the_gate(best)
        can_afford_another = not time or costliest < _SURROGATE_SHARE * (1 - search.spent)  # a random one always is
        if best.is_on_target or best.value < _GOOD_COST or not (can_afford_another or needs_time):
            break
        to_beat = best.value if time else math.inf  # the first random pulse has yet to find its own duration
        time = duration or (longer if needs_time or not time else another_duration(best.duration, gridding, random))
        spent = search.spent
        best = min(best, attempt(time, to_beat), key=lambda descent: descent.value)
        costliest = max(costliest, search.spent - spent)
    _polish(_on_the_true_cost(best))
    tried = search.durations
    if duration is None and search.stopped == "converged" and not min(tried) < best.duration < max(tried):
        search.stopped = f"converged, at an end of the durations tried ({min(tried):.3g} to {max(tried):.3g} s)"
