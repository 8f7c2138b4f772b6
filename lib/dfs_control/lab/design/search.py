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

_TARGET_MARGIN = 0.9  # the cost only approximates the error, so aim for this share of the target above the cost's floor


class _Stop(Exception):
    """Ends the search from within a descent. Its argument is the reason that the report gives."""


def progress_bar(total: int, label: str, shown: bool) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, disable=not shown, leave=False, mininterval=0.5)


class Search:
    """Descents that share one budget of iterations and time."""

    def __init__(self, iterations: int, time_budget: float | None, target_error: float | None, progress: bool) -> None:
        self.progress = progress
        self.max_iterations = check.integer("iterations", iterations, 1)
        self.time_budget = math.inf if time_budget is None else check.positive("time_budget", time_budget)
        self.target = -math.inf if target_error is None else check.positive("target_error", target_error)
        self.settings = {
            "iterations": self.max_iterations,
            "time_budget": None if time_budget is None else self.time_budget,
            "target_error": None if target_error is None else self.target,
        }
        self.began = time.monotonic()
        self.iterations = 0
        self.stopped = "converged"  # why the search ended
        self.best = np.zeros(0)  # the best point seen
        self.lowest = math.inf  # its cost
        self.best_cost_function: Any = None  # the function that gave that cost
        self.last = (self.best, self.lowest)  # the point and cost at which the latest descent stands

    @contextmanager
    def running(self, label: str, start: Array) -> Iterator[None]:
        """Show progress, and turn the end of the budget or an interrupt into a normal return."""
        self.best = start
        self.bar = progress_bar(self.max_iterations, label, self.progress)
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
        give_up: Callable[[list[float]], bool] = lambda costs: False,
        *,
        surrogate: bool = False,
    ) -> bool:
        """Run one descent from x. Return False if `give_up`, which is shown its costs so far, ends it early.

        If the cost is only a `surrogate` for the true one, reaching the target does not end the search.
        """

        def recorded_cost(x: Array) -> Any:
            result = cost(x)
            value = result[0]
            if value < self.lowest:
                self.lowest = value
                self.best = x
                self.best_cost_function = cost
            if self.is_reached(value, cost) and not surrogate:
                raise _Stop("target reached")
            return result

        costs = []
        self._spend_iteration()
        self.last = (x, math.inf)
        for point, value in method(recorded_cost, x):
            self.last = (point, value)
            costs.append(value)
            if give_up(costs):
                return False
            self._spend_iteration()
        return True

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
            self._spend_iteration()
        return x

    @property
    def spent(self) -> float:
        """The share of the budget that has gone, in iterations or in time, whichever is more."""
        elapsed = time.monotonic() - self.began
        return max(self.iterations / self.max_iterations, elapsed / self.time_budget)

    def distrust_best(self) -> None:
        """Let any later point replace the best one."""
        self.lowest = math.inf

    def _spend_iteration(self) -> None:
        """Count one iteration, or end the search if the budget has none left."""
        if time.monotonic() - self.began > self.time_budget:
            raise _Stop("time budget")
        if self.iterations >= self.max_iterations:
            raise _Stop("iteration limit")
        self.iterations += 1
        self.bar.set_postfix_str(f"cost {self.lowest:.2e}", refresh=False)
        self.bar.update()
