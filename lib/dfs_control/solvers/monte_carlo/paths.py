"""Ornstein-Uhlenbeck trajectories with their time integrals, exact for steps of any length."""

from __future__ import annotations

import math
from collections.abc import Callable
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


def sampled_paths(problem: Problem, count: int, seed: list[int]) -> Callable[[float], Array]:
    """Independent trajectories of each source, stationary from the start.

    The function that is returned advances them by some seconds, and gives the phases ∫ ω dt over that time on each
    coupling; shape (couplings, trajectories).
    """
    random = np.random.default_rng(seed)
    values = random.standard_normal((len(problem.sources), count))  # in standard deviations

    def integrate(time: float) -> Array:
        phases = np.zeros((len(problem.dynamics.couplings), count))
        for_ends, for_integrals = random.standard_normal((2, *values.shape))
        for i, (coupling, rms, rate, _) in enumerate(problem.sources):
            x = rate * time
            end = math.exp(-x) * values[i] + math.sqrt(-math.expm1(-2 * x)) * for_ends[i]
            end_weight, deviation = _bridge(x)
            phases[coupling] += rms * time * (end_weight * (values[i] + end) + deviation * for_integrals[i])
            values[i] = end
        return phases

    return integrate
