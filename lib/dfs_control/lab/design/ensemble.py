"""The cost of a pulse's free parameters, averaged over the cases of its conditions."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfs_control.lab.design.gate_cost import Evolution, GateCost
from dfs_control.lab.design.gauss_newton import Trial
from dfs_control.lab.design.lab_shaper import LabShaper
from dfs_control.lab.design.shaper import Shaping
from dfs_control.lab.design.task import Task
from dfs_control.model.checks import Array
from dfs_control.nmr.conditions import Case
from dfs_control.solvers.shared.threads import on_all_cores

_WORTH_THREADS = 50_000  # steps × d²; a smaller problem spends its time in the interpreter, which threads cannot share
# The parts of an iteration's work, fitted to timings on two to four spins.
_FOR_A_CASE = 1.6e-3
_FOR_AN_ENTRY = 3.5e-8  # of the propagators and states, in each step of each case
_FOR_THE_BASIS = 1.8e-8  # for each parameter in each step


def _work(cases: int, shaper: Shaping, d: int, m: int) -> float:
    """The work of one iteration, in about the seconds that it takes on a typical computer. It is the same on all."""
    entries = shaper.steps * d * (d + 2 * m)
    return cases * (_FOR_A_CASE + _FOR_AN_ENTRY * entries) + _FOR_THE_BASIS * shaper.parameters * shaper.steps


class EnsembleCost:
    """The weighted mean of `GateCost` over the cases, times the shaper's barrier, as a function of the parameters x.

    Single precision is twice as fast, and leaves a noise of about 1e-6 of the cost. Reports do not use it.
    `floor` is roughly the relaxation error that no pulse of this duration can avoid.
    """

    def __init__(self, task: Task, cases: list[Case], shaper: Shaping, dtype: type = np.complex64) -> None:
        encoding = task.encoding
        self.weights = [case.weight for case in cases]
        self.shaper = shaper
        size = shaper.steps * len(encoding.states) ** 2
        self.map = on_all_cores if size >= _WORTH_THREADS else map
        self.work = _work(len(cases), shaper, *encoding.states.shape)
        self.costs = [GateCost(case, encoding, task.target, shaper, dtype) for case in cases]
        share_not_gauge = 1 - math.log2(encoding.gauge) / task.system.spins  # of the spins
        self.floor = share_not_gauge * max((cost.relaxation for cost in self.costs), default=0.0)

    def evolutions(self, waveform: Array) -> list[Evolution]:
        """The evolution under the waveform in each case."""
        return list(self.map(partial(Evolution, waveform=waveform), self.costs))

    def once_rounded(self, x: Array) -> float:
        """The cost of the pulse as a spectrometer rounds it. That adds a random part, of which a descent is unaware."""
        waveform = self.shaper.rounded_waveform(x) if isinstance(self.shaper, LabShaper) else self.shaper.waveform(x)
        barrier, _ = self.shaper.barrier(x)
        members = zip(self.weights, self.evolutions(waveform), strict=True)
        return barrier * math.fsum(weight * evolution.error for weight, evolution in members)

    def __call__(self, x: Array) -> Trial:
        waveform = self.shaper.waveform(x)
        barrier, barrier_gradient = self.shaper.barrier(x)
        members = list(zip(self.weights, self.evolutions(waveform), strict=True))
        error = math.fsum(weight * evolution.error for weight, evolution in members)
        residual = np.concatenate([math.sqrt(weight) * evolution.residual for weight, evolution in members])

        def slopes_of(member: tuple[float, Evolution]) -> tuple[Array, Array]:
            """One case's part of the gradient by the waveform, and of the Jacobian by x."""
            weight, evolution = member
            gradient, jacobian = evolution.slopes()
            return weight * gradient, self.shaper.pull_back(x, math.sqrt(weight) * jacobian)

        def slopes() -> tuple[Array, Array]:
            gradients, jacobians = zip(*self.map(slopes_of, members), strict=True)
            by_waveform = barrier * np.sum(gradients, axis=0, dtype=float)
            by_x = self.shaper.pull_back(x, by_waveform[:, :, None])[:, 0]
            return by_x + error * barrier_gradient, np.concatenate(jacobians, axis=1)

        value = error * barrier if barrier < math.inf else math.inf
        return Trial(value, residual, slopes)
