"""The search that both designers run: descents with a progress bar, a budget, and the best point kept at all times."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.threads import one_thread

Cost = Callable[[Array], Any]  # it gives a tuple that begins with the cost's value
Method = Callable[[Cost, Array], Iterator[tuple[Array, float]]]  # it yields each iteration's point and value

_TARGET_MARGIN = 0.9  # the cost only approximates the error, so aim for this share of the target above the cost's floor
_PLANNED_SHARE = 0.8  # of a time budget; the search plans for so much work, as a machine may be slower than the model
_BAR = "{l_bar}{bar}| {elapsed}{postfix}"


class _Stop(Exception):
    """Ends the search from within a descent. Its argument is the reason that the report gives."""


class _Point(NamedTuple):
    is_rough: bool  # whether the cost is only a surrogate for the true one
    value: float
    x: Array
    cost: Any


def progress_bar(total: int, label: str, shown: bool) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, disable=not shown, leave=False, mininterval=0.5, bar_format=_BAR)


class Search:
    """Descents that share one budget of iterations, work and time.

    Work is counted by a fixed model, in about the seconds that it takes on a typical computer. Every decision of a
    search rests on iterations and work, so it repeats itself however busy the machine is. The clock can only end it.
    """

    def __init__(
        self, iterations: int | None, time_budget: float | None, target_error: float | None, progress: bool
    ) -> None:
        self.max_work = math.inf  # the caller sets it, if it gives no iterations
        self.work = 0.0
        self.progress = progress
        self.max_iterations = math.inf if iterations is None else check.integer("iterations", iterations, 1)
        self.time_budget = math.inf if time_budget is None else check.positive("time_budget", time_budget)
        self.target = -math.inf if target_error is None else check.positive("target_error", target_error)
        self.settings = {
            "iterations": None if iterations is None else self.max_iterations,
            "time_budget": None if time_budget is None else self.time_budget,
            "target_error": None if target_error is None else self.target,
        }
        self.began = time.monotonic()
        self.iterations = 0
        self.stopped = "converged"  # why the search ended
        self.durations: set[float] = set()  # those that were compared, if the duration is free
        self.best = np.zeros(0)  # the best point seen
        self.lowest = math.inf  # its cost
        self.best_cost_function: Any = None  # the function that gave that cost
        self.finalists: list[tuple[Any, Array]] = []  # the cost function and last point of each descent that ended
        self._banked = _Point(is_rough=True, value=math.inf, x=self.best, cost=None)  # the best of the past descents
        self._leader = self._banked  # the better of that and the present descent's point

    @contextmanager
    def running(self, label: str, start: Array) -> Iterator[None]:
        """Show progress, and turn the end of the budget or an interrupt into a normal return."""
        self.best = start
        self.bar = progress_bar(100, label, self.progress)
        try:
            with one_thread():
                yield
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except _Stop as stop:
            self.stopped = str(stop)
        finally:
            self.bar.close()

    def descend(self, method: Method, cost: Cost, x: Array, give_up: Callable[[list[float]], bool]) -> None:
        """Run one descent from x, until it converges or `give_up`, which is shown its costs so far, ends it."""

        def recorded_cost(x: Array) -> Any:
            result = cost(x)
            self.offer(x, result[0], cost, is_rough=False)
            self.bank()
            if self.is_reached(result[0], cost):
                raise _Stop("target reached")
            return result

        costs = []
        self.spend()
        for _, value in method(recorded_cost, x):
            costs.append(value)
            if give_up(costs):
                return
            self.spend()

    def offer(self, x: Array, value: float, cost: Cost, is_rough: bool) -> None:
        """Tell where the present descent stands. This replaces its last offer, unless that was banked.

        A point on the true cost beats any on a rough one.
        """
        offered = _Point(is_rough, value, x, cost)
        self._leader = min(self._banked, offered, key=lambda point: (point.is_rough, point.value))
        if self._leader.cost is not None:
            _, self.lowest, self.best, self.best_cost_function = self._leader

    def bank(self) -> None:
        """Keep the last offer for good, if it is the best so far."""
        self._banked = self._leader

    def is_reached(self, value: float, cost: Cost) -> bool:
        """Whether this value of the cost is low enough for the exact error to meet the target."""
        floor = getattr(cost, "floor", 0.0)
        with_margin = floor + _TARGET_MARGIN * (self.target - floor)
        return bool(value <= min(self.target, with_margin))

    def continuation(self, method: Method, cost: Cost, x: Array, iterations: int) -> Array:
        """The point after some iterations on an easier problem, as a start for the true one.

        These iterations spend the budget, but their points cannot become the best one.
        """
        for point, _ in islice(method(cost, x), iterations):
            x = point
            self.spend()
        return x

    @property
    def spent(self) -> float:
        """The share of the budget that has gone, in iterations or in work, whichever is more."""
        planned_work = min(self.max_work, _PLANNED_SHARE * self.time_budget)
        return max(self.iterations / self.max_iterations, self.work / planned_work)

    def spend(self, work: float = 0.0) -> None:
        """Count one iteration and its work, or end the search if the budget has none left."""
        if time.monotonic() - self.began > self.time_budget:
            raise _Stop("time budget")
        if self.iterations >= self.max_iterations:
            raise _Stop("iteration limit")
        if self.work >= self.max_work:
            raise _Stop("work limit")
        self.iterations += 1
        self.work += work
        self.bar.set_postfix_str(f"cost {self.lowest:.2e}", refresh=False)
        self.bar.update(min(100, int(100 * self.spent)) - self.bar.n)
