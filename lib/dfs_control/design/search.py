"""The search that both designers run: BFGS with a progress bar, a budget, and the best point kept at all times."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array

Cost = Callable[[Array], tuple[float, Array]]


class _Stop(Exception):
    pass


def bfgs(cost: Cost, x: Array, reach: float) -> Iterator[tuple[Array, float]]:
    """Descend from x, yielding the point and its cost after each iteration until no step lowers it.

    `reach` is the first guess of the inverse curvature. The full inverse Hessian is kept, because on pulse
    problems it reaches a third of the error that the limited-memory form does in the same time.
    """
    from scipy.linalg.blas import dsymv, dsyr2

    inverse = np.zeros((len(x), len(x)), order="F")
    np.fill_diagonal(inverse, reach)
    value, gradient = cost(x)
    while True:
        direction = -dsymv(1.0, inverse, gradient)
        slope = direction @ gradient
        if not slope < -1e-16:
            return
        length = min(1.0, 1 / np.abs(direction).max())
        for _ in range(20):
            new_value, new_gradient = cost(x + length * direction)
            if new_value <= value + 1e-4 * length * slope:
                break
            length *= 0.4
        else:
            return
        while direction @ new_gradient < 0.95 * slope and length * np.abs(direction).max() < 0.3:
            further = cost(x + 3 * length * direction)
            if further[0] >= new_value:
                break
            length, (new_value, new_gradient) = 3 * length, further
        step, change = length * direction, new_gradient - gradient
        if (curvature := step @ change) > 0:
            image = dsymv(1.0, inverse, change)
            other = ((1 + change @ image / curvature) / 2 * step - image) / curvature
            inverse = dsyr2(1.0, step, other, a=inverse, overwrite_a=True)
        x, value, gradient = x + step, new_value, new_gradient
        yield x, value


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

    @contextmanager
    def running(self, label: str) -> Iterator[None]:
        """Show progress, and turn the end of the budget or an interrupt into a normal return."""
        self.bar = progress_bar(self.allowed, label, self.progress)
        try:
            yield
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except _Stop as stop:
            self.stopped = str(stop)
        finally:
            self.bar.close()

    def descend(
        self, cost: Cost, x: Array, reach: float, trapped: Callable[[list[float]], bool] = lambda costs: False
    ) -> bool:
        """One descent. It returns False if it is given up because its costs so far look `trapped`."""

        def watched(x: Array) -> tuple[float, Array]:
            value, gradient = cost(x)
            if value < self.lowest:
                self.lowest, self.best = value, x
            if self.lowest <= 0.9 * self.target:  # the margin is for the difference between cost and exact error
                raise _Stop("target reached")
            return value, gradient

        costs = []
        self._count()
        for _, value in bfgs(watched, x, reach):
            costs.append(value)
            if trapped(costs):
                return False
            self._count()
        return True

    def rehearse(self, cost: Cost, x: Array, reach: float, iterations: int) -> Array:
        """The point after some iterations on another cost. They spend the budget, but cannot be the best point."""
        for point, _ in islice(bfgs(cost, x, reach), iterations):
            x = point
            self._count()
        return x

    def _count(self) -> None:
        if time.monotonic() - self.began > self.budget:
            raise _Stop("time budget")
        if self.iterations >= self.allowed:
            raise _Stop("iteration limit")
        self.iterations += 1
        self.bar.set_postfix_str(f"cost {self.lowest:.2e}", refresh=False)
        self.bar.update()
