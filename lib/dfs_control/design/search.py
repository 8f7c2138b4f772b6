"""The budget that all the descents of one design share, with its progress bar, and the points at which they ended."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.threads import one_thread

_PLANNED_SHARE = 0.8  # of a time budget; the search plans for so much work, as a machine may be slower than the model
_BAR = "{l_bar}{bar}| {elapsed}{postfix}"


class _Stop(Exception):
    """Ends the search from within a descent. Its argument is the reason that the report gives."""


class Point(NamedTuple):
    """Where a descent ended."""

    is_rough: bool  # whether the cost is only a surrogate for the true one
    value: float
    x: Array
    cost: Any


def progress_bar(total: int, label: str, shown: bool) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, disable=not shown, leave=False, mininterval=0.5, bar_format=_BAR)


class Search:
    """One budget of iterations, work and time.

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
        self.underestimate = 1.0  # the exact error over the cost, where a pulse has been found to miss the target
        self.stopped = "converged"  # why the search ended
        self.durations: set[float] = set()  # those that were compared, if the duration is free
        self.points: list[Point] = []  # of every descent on the true cost, or else the best on a surrogate

    def keep(self, point: Point) -> None:
        """A point on the true cost beats any on a rough one."""
        points = [*self.points, point]
        self.points = [each for each in points if not each.is_rough] or [min(points, key=lambda each: each.value)]

    @property
    def lowest(self) -> float:
        return min((point.value for point in self.points), default=math.inf)

    @contextmanager
    def running(self, label: str) -> Iterator[None]:
        """Show progress, and turn the end of the budget or an interrupt into a normal return."""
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

    @property
    def spent(self) -> float:
        """The share of the budget that has gone, in iterations or in work, whichever is more."""
        planned_work = min(self.max_work, _PLANNED_SHARE * self.time_budget)
        return max(self.iterations / self.max_iterations, self.work / planned_work)

    def spend(self, work: float, value: float) -> None:
        """Count one iteration of a descent that stands at this value, or end the search if the budget has none left."""
        if time.monotonic() - self.began > self.time_budget:
            raise _Stop("time budget")
        if self.iterations >= self.max_iterations:
            raise _Stop("iteration limit")
        if self.work >= self.max_work:
            raise _Stop("work limit")
        self.iterations += 1
        self.work += work
        self.bar.set_postfix_str(f"cost {min(value, self.lowest):.2e}", refresh=False)
        self.bar.update(min(100, int(100 * self.spent)) - self.bar.n)
