"""The cost of a pulse's free parameters, averaged over the cases of its conditions."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfs_control.lab.design.gate_cost import Evolution, GateCost
from dfs_control.lab.design.gauss_newton import Trial
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.model.conditions import Case
from dfs_control.solvers.shared.threads import on_all_cores

_WORTH_THREADS = 50_000  # steps × d²; less work than this is mostly Python's, which threads cannot share


class EnsembleCost:
    """Single precision is twice as fast, and leaves a noise of about 1e-6 of the cost. Reports do not use it."""

    def __init__(self, task: Task, cases: list[Case], shaper: Shaping, dtype: type = np.complex64) -> None:
        encoding, self.cases, self.shaper = task.encoding, cases, shaper
        self.each = on_all_cores if shaper.steps * len(encoding.states) ** 2 >= _WORTH_THREADS else map
        self.costs = [GateCost(case, encoding, task.target, shaper, dtype) for case in cases]
        exposed = 1 - math.log2(encoding.gauge) / task.system.spins  # the share of the spins that are not gauge
        self.floor = exposed * max((cost.relaxation for cost in self.costs), default=0.0)  # roughly, for any pulse

    def evolutions(self, waveform: Array) -> list[Evolution]:
        return list(self.each(partial(Evolution, waveform=waveform), self.costs))

    def __call__(self, x: Array) -> Trial:
        waveform, weights = self.shaper.waveform(x), [case.weight for case in self.cases]
        factor, factor_slope = self.shaper.barrier(x)
        evolutions = self.evolutions(waveform)
        error = math.fsum(weight * evolution.error for weight, evolution in zip(weights, evolutions, strict=True))
        residual = np.concatenate([math.sqrt(w) * e.residual for w, e in zip(weights, evolutions, strict=True)])

        def slopes_of(member: tuple[float, Evolution]) -> tuple[Array, Array]:
            weight, evolution = member
            gradient, jacobian = evolution.slopes()
            return weight * gradient, self.shaper.pull_back(x, math.sqrt(weight) * jacobian)

        def slopes() -> tuple[Array, Array]:
            gradients, jacobians = zip(*self.each(slopes_of, zip(weights, evolutions, strict=True)), strict=True)
            by_waveform = factor * np.sum(gradients, axis=0, dtype=float)
            gradient = self.shaper.pull_back(x, by_waveform[:, :, None])[:, 0] + error * factor_slope
            return gradient, np.concatenate(jacobians, axis=1)

        return Trial(error * factor if factor < math.inf else math.inf, residual, slopes)
