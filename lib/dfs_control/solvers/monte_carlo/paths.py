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
    """The distribution of the unit process's time average over x correlation times, given its values at both ends.

    It is Gaussian. Returns the weight of each end in its mean, and its standard deviation.
    """
    end_weight = float(mean_decay(np.array(x))) / (1 + math.exp(-x))
    deviation = math.sqrt(tanh_defect(np.array(x / 2)))
    return end_weight, deviation


class Paths:
    """Independent unit Ornstein-Uhlenbeck processes, one for each source and trajectory, stationary from the start."""

    def __init__(self, problem: Problem, count: int, random: np.random.Generator) -> None:
        self.random = random
        self.rates = [source.rate for source in problem.sources]
        one_operator = np.eye(len(problem.dynamics.couplings))
        # Each source's on each operator; shape (couplings, sources).
        self.strengths = np.transpose([source.rms * one_operator[source.coupling] for source in problem.sources])
        self.values = random.standard_normal((len(self.rates), count))

    def integrate(self, time: float) -> Array:
        """Advance by `time` seconds and return the phases ∫ ω dt over it; shape (couplings, trajectories)."""
        integrals = np.empty_like(self.values)
        draws = self.random.standard_normal((2, *self.values.shape))  # for the final values, and for the integrals
        for i, rate in enumerate(self.rates):
            x = rate * time
            start = self.values[i]
            end = math.exp(-x) * start + math.sqrt(-math.expm1(-2 * x)) * draws[0, i]
            end_weight, deviation = _bridge(x)
            integrals[i] = time * (end_weight * (start + end) + deviation * draws[1, i])
            self.values[i] = end
        return self.strengths @ integrals
