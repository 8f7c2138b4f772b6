"""Ornstein-Uhlenbeck trajectories with their time integrals, exact for steps of any length."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import mean_decay, tanh_defect
from dfs_control.solvers.shared.problem import Problem


@lru_cache(maxsize=256)
def _bridge(x: float) -> tuple[float, float]:
    """The mean of the unit process over x correlation times: its weight on either end, and its scatter given both."""
    return float(mean_decay(np.array(x))) / (1 + math.exp(-x)), math.sqrt(tanh_defect(np.array(x / 2)))


class Paths:
    """Independent unit Ornstein-Uhlenbeck processes, one for each source and trajectory, stationary from the start."""

    def __init__(self, problem: Problem, count: int, random: np.random.Generator) -> None:
        self.random, self.rates = random, [s.rate for s in problem.sources]
        self.values = random.standard_normal((len(self.rates), count))

    def integrate(self, time: float) -> Array:
        """Move on by `time` and return the integrals over it."""
        integrals, draws = np.empty_like(self.values), self.random.standard_normal((2, *self.values.shape))
        for i, rate in enumerate(self.rates):
            x, start = rate * time, self.values[i].copy()
            self.values[i] = math.exp(-x) * start + math.sqrt(-math.expm1(-2 * x)) * draws[0, i]
            of_ends, scatter = _bridge(x)
            integrals[i] = time * (of_ends * (start + self.values[i]) + scatter * draws[1, i])
        return integrals
