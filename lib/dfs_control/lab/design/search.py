"""The search that both designers run: descents with a progress bar, a budget, and the best point kept at all times."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.solvers.shared.threads import one_thread

Cost = Callable[[Array], Any]  # it gives a tuple that begins with the cost's value
Method = Callable[[Cost, Array], Iterator[tuple[Array, float]]]  # it yields each iteration's point and value

_TARGET_MARGIN = 0.9  # for the difference between the cost and the exact error, above any floor that the cost has


class _Stop(Exception):
    pass


def progress_bar(total: int, label: str, shown: bool) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, disable=not shown, leave=False, mininterval=0.5)


class Search:
    """Descents that share one budget. `best` is the best point seen, and `stopped` says why the search ended."""

    def __init__(self, iterations: int, time_budget: float | None, target_error: float | None, progress: bool) -> None:
        self.progress = progress
        self.allowed = check.integer("iterations", iterations, 1)
        self.budget = math.inf if time_budget is None else check.positive("time_budget", time_budget)
        self.target = -math.inf if target_error is None else check.positive("target_error", target_error)
        self.settings = {
            "iterations": self.allowed,
            "time_budget": time_budget and self.budget,
            "target_error": target_error and self.target,
        }
        self.began, self.iterations, self.stopped = time.monotonic(), 0, "converged"
        self.lowest, self.best = math.inf, np.zeros(0)
        self.last = self.best, self.lowest  # where the latest descent stands
        self.best_under: Any = None  # the cost that `best` is a point of

    @contextmanager
    def running(self, label: str, start: Array) -> Iterator[None]:
        """Show progress, and turn the end of the budget or an interrupt into a normal return."""
        self.best = start
        self.bar = progress_bar(self.allowed, label, self.progress)
        try:
            with one_thread():
                yield
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except _Stop as stop:
            self.stopped = str(stop)
        finally:
            self.bar.close()

    def descend(
        self,
        method: Method,
        cost: Cost,
        x: Array,
        trapped: Callable[[list[float]], bool] = lambda costs: False,
        *,
        sketch: bool = False,
    ) -> bool:
        """One descent. It returns False if it is given up because its costs so far look `trapped`.

        A `sketch` of the true cost cannot reach the target.
        """

        def watched(x: Array) -> Any:
            result = cost(x)
            if result[0] < self.lowest:
                self.lowest, self.best, self.best_under = result[0], x, cost
            if self.is_reached(result[0], cost) and not sketch:
                raise _Stop("target reached")
            return result

        costs = []
        self._count()
        self.last = x, math.inf
        for point, value in method(watched, x):
            self.last = point, value
            costs.append(value)
            if trapped(costs):
                return False
            self._count()
        return True

    def is_reached(self, value: float, cost: Cost) -> bool:
        floor = getattr(cost, "floor", 0.0)
        return bool(value <= min(self.target, floor + _TARGET_MARGIN * (self.target - floor)))

    def rehearse(self, method: Method, cost: Cost, x: Array, iterations: int) -> Array:
        """The point after some iterations on another cost. They spend the budget, but cannot be the best point."""
        for point, _ in islice(method(cost, x), iterations):
            x = point
            self._count()
        return x

    @property
    def spent(self) -> float:
        """The share of the budget that has gone."""
        return max(self.iterations / self.allowed, (time.monotonic() - self.began) / self.budget)

    def distrust_best(self) -> None:
        """Let any later point replace the best one."""
        self.lowest = math.inf

    def _count(self) -> None:
        if time.monotonic() - self.began > self.budget:
            raise _Stop("time budget")
        if self.iterations >= self.allowed:
            raise _Stop("iteration limit")
        self.iterations += 1
        self.bar.set_postfix_str(f"cost {self.lowest:.2e}", refresh=False)
        self.bar.update()
